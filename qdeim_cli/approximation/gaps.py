"""Snapshots with *gaps*: values that are missing in some snapshots, and given in others."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block, not_a_number
from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine
from ..engine.views import View, WithGaps


class GivenValues(NamedTuple):
    """A block of snapshots, apart from its gaps."""

    block: Block  # zero where a value is missing
    missing: Array  # True there


def separate_gaps(snapshots: Matrix, unchecked: Block, basis: Block, has_mean: bool) -> GivenValues:
    """Zero the missing values in a block of the snapshots, and refuse infinities.

    A bare basis has zeros for its masked rows. So without a mean, a row is masked if it has no value and no mode.
    """
    _refuse_infinities(snapshots, unchecked.ids, unchecked.values)
    missing = np.isnan(unchecked.values)
    masked = None if has_mean else np.asarray(missing.all(axis=1) & ~basis.values.any(axis=1))
    return GivenValues(Block(unchecked.start, np.where(missing, 0, unchecked.values), masked), missing)


def gather_readings(engine: Engine, snapshots: Matrix, ids: Array) -> Array:
    """Read K rows of the snapshots, with NaN in their gaps."""
    engine.require(6 * len(ids) * snapshots.row_bytes, f"{snapshots.name}: holding {len(ids)} rows")
    readings, _ = engine.gather(WithGaps(snapshots), ids)
    _refuse_infinities(snapshots, ids, readings)
    return readings


def _refuse_infinities(snapshots: Matrix, ids: Sequence[int] | Array, values: Array) -> None:
    is_infinite = np.isinf(values)
    if is_infinite.any():
        row, column = np.argwhere(is_infinite)[0]
        raise not_a_number(snapshots, ids[row], column, np.inf)


class ZeroFilled(View):
    """The source, with zeros in its gaps."""

    def read(self, rows: slice, columns: slice) -> Array:
        values = self.source.read(rows, columns)
        return np.where(np.isnan(values), 0, values)
