"""Carries each snapshot's residuals from its given sites into its gaps, since neighbouring sites resemble each other.

The spread values solve (L + kappa) x = 0 in the gaps, where L is the Laplacian of the neighbours' graph. So they are
smooth, and fade with the distance from any given site.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array, Dense, Matrix, length, split
from ..engine.resources import MIB
from ..engine.store import PanelStore
from ..engine.sweep import concatenate
from ..linalg.dense import column_squares
from .factors import Factors
from .record import Record, RecordRows

FindNeighbours = Callable[[], Any]  # gives the symmetric n x n SciPy array that has 1 for each pair of neighbours

_FADING = 0.03  # kappa: on a grid, a residual fades over about six cells
_ITERATIONS = 20
_GRAPH_BYTES = 300  # for each row: the graph as it is built, and one snapshot's work
_WORK_BYTES = 60  # for each entry of a panel
_PANEL_ENTRIES = MIB // 4
_STORE_HEIGHT = 1024


class Spread(NamedTuple):
    """Two n x N matrices in single precision."""

    residuals: Matrix  # as they are where a value is given, and spread into the gaps
    support: Matrix  # what spreading makes of ones: 1 where a value is given, and 0 far from any


def spread_residuals(record: Record, factors: Factors, find_neighbours: FindNeighbours) -> Spread:
    """Store the fit's residuals, and spread them. A graph that does not fit the budget counts as having no edges."""
    engine = record.engine
    rows, count = record.snapshots.shape
    residuals = _create_store(record)
    support = _create_store(record)

    def visit(block: RecordRows) -> tuple[Array]:
        values = np.where(block.given, block.anomalies - factors.predict_means(block), 0)
        residuals.write(block.block.start, values)
        support.write(block.block.start, block.given)
        return (np.flatnonzero(block.given.any(axis=1)) + block.block.start,) if has_room else (np.empty(0, int),)

    has_room = rows * _GRAPH_BYTES <= engine.memory // 2
    (present_rows,) = record.sweep("Filling: residuals", visit, concatenate, factors.row_bytes)
    if not has_room:
        return Spread(residuals, support)
    operator = _build_operator(find_neighbours(), present_rows)

    # Each rank stores its own rows, but a snapshot's solution needs them all.
    def gather(columns: slice) -> tuple[slice, Array, Array]:
        own = tuple(store.read_stored(residuals.slab, columns) for store in (residuals, support))
        return columns, *engine.team.combine(own, concatenate)  # type: ignore[return-value]

    def spread_panel(panel: tuple[slice, Array, Array]) -> int:
        columns, values, given = panel
        solved = _solve(operator, np.hstack([values, given]), np.tile(given == 0, 2))[residuals.slab]
        residuals.write(residuals.slab.start, solved[:, : length(columns)], columns.start)
        support.write(residuals.slab.start, solved[:, length(columns) :], columns.start)
        return length(columns)

    width = max(1, min(_PANEL_ENTRIES, engine.memory // (8 * _WORK_BYTES)) // rows)
    panels = map(gather, split(slice(0, count), width))
    with engine.progress("Filling: neighbours", count) as advance:
        for done in engine.map(spread_panel, panels, _WORK_BYTES * rows * width):
            advance(done)
    return Spread(residuals, support)


def _create_store(record: Record) -> PanelStore:
    """Make room for n x N numbers in single precision, which can be read by rows and by snapshots."""
    like = Dense(np.broadcast_to(np.float32(0), record.snapshots.shape), record.snapshots.name)
    like.stored_dtype = np.dtype(np.float32)
    return PanelStore(record.engine, like, min(_STORE_HEIGHT, like.shape[0]))


def _build_operator(neighbours: Any, present_rows: Array) -> Any:
    """Return L + kappa for the graph without its masked rows, so that nothing spreads across land."""
    from scipy.sparse import diags_array

    is_present = np.zeros(neighbours.shape[0], np.float32)
    is_present[present_rows] = 1
    edges = diags_array(is_present) @ neighbours.astype(np.float32) @ diags_array(is_present)
    return (diags_array(edges.sum(axis=1) + np.float32(_FADING)) - edges).tocsr().astype(np.float32)


def _solve(operator: Any, values: Array, is_free: Array) -> Array:
    """Make the operator's product vanish in the free entries of each column, by a few conjugate gradient steps."""
    solution = np.array(values, np.float32, order="C")
    free = is_free.astype(np.float32, order="C")
    remainder = -(operator @ solution) * free
    direction = remainder.copy()
    squares = column_squares(remainder)
    for _ in range(_ITERATIONS):
        image = operator @ direction
        image *= free
        step = _divide(squares, np.einsum("ij,ij->j", direction, image))
        solution += step * direction
        remainder -= step * image
        new_squares = column_squares(remainder)
        direction *= _divide(new_squares, squares)
        direction += remainder
        squares = new_squares
    return solution


def _divide(numerators: Array, denominators: Array) -> Array:
    """Divide, with 0 for a column that is solved already."""
    return np.asarray(np.divide(numerators, denominators, out=np.zeros_like(numerators), where=denominators > 1e-30))
