"""A known offset, such as a model's mean. Snapshots minus the offset are their *anomalies*.

A model with a cycle has P means, and each snapshot's *phase* is the number of its own. Any other has one for all.
Only this module and `centring.py` subtract a mean, or add it back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, double
from ..engine.views import View

CYCLES = ("month", "hour")


class Cycle(NamedTuple):
    """What the P means of an offset stand for."""

    unit: str  # month or hour
    labels: Array  # the month or the hour of each mean


class OffsetRows(NamedTuple):
    """Some rows of an offset, in memory. Without `means` it is zero."""

    means: Array | None = None  # k x P
    phases: Array | None = None  # of the N snapshots; None if one mean serves them all

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float) if self.means is None else self.means.dtype

    def part(self, rows: slice | Array, columns: slice | Array = slice(None)) -> "OffsetRows":
        """Return the offset for some of the rows and snapshots."""
        if self.means is None:
            return self
        return OffsetRows(self.means[rows], None if self.phases is None else self.phases[columns])

    def _spread_like(self, values: Array) -> Array:
        """Give each of k x N values its own mean, in their memory order. A single mean stays a column."""
        assert self.means is not None
        if self.phases is None:
            return self.means
        if values.strides[0] < values.strides[1]:
            return np.asarray(np.ascontiguousarray(self.means.T)[self.phases].T)
        return np.take(self.means, self.phases, axis=1)

    def remove(self, values: Array) -> Array:
        """Return the anomalies of k x N values."""
        if self.means is None:
            return values
        return np.asarray(values - self._spread_like(values))

    def restore(self, anomalies: Array) -> None:
        """Turn k x N anomalies back into values, in place."""
        if self.means is not None:
            anomalies += self._spread_like(anomalies)

    def with_blanks(self, masked: Array) -> "OffsetRows":
        """Return the offset with NaN in the masked rows, so that restoring it blanks them."""
        if not masked.any():
            return self
        means = 0.0 if self.means is None else self.means
        return OffsetRows(np.where(masked[:, None], np.nan, means), self.phases)


@dataclass(frozen=True)
class Offset:
    """What is taken from each snapshot. Without `means` it is zero."""

    means: Matrix | None = None  # n x P
    phases: Array | None = None  # of the N snapshots at hand; None if one mean serves them all
    cycle: Cycle | None = None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float) if self.means is None else self.means.dtype

    def anomalies(self, snapshots: Matrix) -> Matrix:
        """Return a lazy view of the n x N snapshots minus the offset."""
        if self.means is None:
            return snapshots
        return _Anomalies(snapshots, self.means, self.phases)

    def in_block(self, means: Block | None, columns: slice = slice(None)) -> OffsetRows:
        """Return the offset of these snapshots in a block of `means`, which a sweep has read."""
        return OffsetRows(None if means is None else means.values, self.phases_of(columns))

    def phases_of(self, columns: slice) -> Array | None:
        return None if self.phases is None else self.phases[columns]


NO_OFFSET = Offset()


class _Anomalies(View):
    def __init__(self, snapshots: Matrix, means: Matrix, phases: Array | None) -> None:
        super().__init__(snapshots)
        self.dtype = double(snapshots.dtype, means.dtype)
        self._means = means
        self._phases = phases

    def read(self, rows: slice, columns: slice) -> Array:
        offset = OffsetRows(self._means.read_rows(rows), self._phases).part(slice(None), columns)
        return offset.remove(self.source.read(rows, columns))
