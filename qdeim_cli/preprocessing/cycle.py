"""Cycles: a mean for each calendar month, or for each hour of the day.

A snapshot's *label* is its month, from 1, or its hour, from 0. Its *phase* is that label's place in the cycle.
"""

import math
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block, not_a_number
from ..engine.matrix import Array, Dense, Matrix
from ..engine.staging import copy_to_every_rank, stage
from ..engine.store import Store
from ..engine.sweep import Engine, may_overflow
from ..engine.views import Transposed, WithGaps
from ..errors import QdeimError
from ..linalg.inner_product import InnerProduct
from .offset import Cycle, Offset, OffsetRows
from .standardizing import norm_at_any_scale

_COPIES_OF_SUMS = 6


class CycleFit(NamedTuple):
    snapshots: Matrix  # the same values, in a form fit for further sweeps
    offset: Offset


def fit_cycle(engine: Engine, snapshots: Matrix, unit: str, labels: Array) -> CycleFit:
    """Find the mean of the n x N snapshots of each label, in one sweep along their longer side.

    What is averaged is each snapshot's difference from the first of its phase. So a large mean costs no accuracy,
    and a row that only repeats itself has anomalies of exactly 0.
    """
    seen, firsts, phases = np.unique(labels, return_index=True, return_inverse=True)
    rows, count = snapshots.shape
    if len(seen) == count:
        raise QdeimError(f"{snapshots.name}: has only one snapshot of each {unit}, so --cycle {unit} leaves nothing")
    if rows >= count:
        snapshots = stage(engine, snapshots)
        means = _average_by_rows(engine, snapshots, phases, firsts)
    else:
        transposed = stage(engine, Transposed(snapshots))
        snapshots = Transposed(transposed)
        means = _average_by_snapshots(engine, transposed, phases, firsts)
    return CycleFit(snapshots, Offset(means, phases, Cycle(unit, seen)))


def _averaging_matrix(phases: Array, counts: Array) -> Array:
    """Return the matrix that takes these snapshots, as columns, to their share of each phase's mean."""
    return np.asarray((phases[:, None] == np.arange(len(counts))) / counts)


def _average_by_rows(engine: Engine, snapshots: Matrix, phases: Array, firsts: Array) -> Matrix:
    averaging = _averaging_matrix(phases, np.bincount(phases))
    store = Store(engine, snapshots, len(firsts), snapshots.dtype)

    def visit(block: Block) -> int:
        rough = block.values[:, firsts]
        means = rough + OffsetRows(rough, phases).remove(block.values) @ averaging
        if block.masked is not None:
            means[block.masked] = np.nan
        store.write(block.start, means)
        return 0

    engine.sweep("Means", [snapshots], visit)
    return copy_to_every_rank(engine, store)


def _average_by_snapshots(engine: Engine, transposed: Matrix, phases: Array, firsts: Array) -> Matrix:
    sum_bytes = len(firsts) * transposed.row_bytes
    engine.require(_COPIES_OF_SUMS * sum_bytes, f"holding the {len(firsts)} means of --cycle")
    counts = np.bincount(phases)
    rough = transposed.take(firsts)
    is_masked = np.isnan(rough[phases[0]])

    @may_overflow
    def visit(block: Block) -> Array:
        _require_no_gaps(transposed, block, is_masked)
        own = phases[block.rows]
        return np.asarray(_averaging_matrix(own, counts).T @ (block.values - rough[own]))

    correction = engine.sweep("Means", [WithGaps(transposed)], visit, result_bytes=sum_bytes)
    return Dense((rough + correction).T, transposed.name)


def _require_no_gaps(transposed: Matrix, block: Block, is_masked: Array) -> None:
    """Refuse a gap in a block of snapshots. It would spread to all of its phase, and might then pass for a mask."""
    is_wrong = ~(np.isfinite(block.values) | is_masked)
    if is_wrong.any():
        snapshot, row = np.argwhere(is_wrong)[0]
        raise not_a_number(transposed, block.start + snapshot, row, block.values[snapshot, row])
    has_value = ~np.isnan(block.values[:, is_masked]).all(axis=0)
    if has_value.any():  # so it was a gap in the first snapshot that passed for a mask
        raise not_a_number(transposed, 0, np.flatnonzero(is_masked)[has_value.argmax()], np.nan)


def measure_means(engine: Engine, means: Matrix, inner: InnerProduct) -> float:
    """Find the root mean square of the W-norms of n x P means. A mass matrix counts by its diagonal."""

    def visit(block: Block) -> float:
        roots = np.sqrt(abs(inner.diagonal(block.ids)))
        return norm_at_any_scale((abs(block.values) * roots[:, None]).ravel())

    return engine.sweep("Size of the means", [means], visit, math.hypot) / math.sqrt(means.shape[1])
