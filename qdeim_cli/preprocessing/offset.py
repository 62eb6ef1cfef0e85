"""A known offset, such as a model's mean. Snapshots minus the offset are their *anomalies*.

Only this module and `centring.py` subtract a mean, or add it back.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, double
from ..engine.views import View


class OffsetRows(NamedTuple):
    """Some rows of an offset, in memory. Without `means` it is zero."""

    means: Array | None = None  # k x 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float) if self.means is None else self.means.dtype

    def part(self, rows: slice) -> "OffsetRows":
        return self if self.means is None else OffsetRows(self.means[rows])

    def remove(self, values: Array) -> Array:
        """Return the anomalies of k x N values."""
        if self.means is None:
            return values
        return np.asarray(values - self.means)

    def restore(self, anomalies: Array) -> None:
        """Turn k x N anomalies back into values, in place."""
        if self.means is not None:
            anomalies += self.means

    def with_blanks(self, masked: Array) -> "OffsetRows":
        """Return the offset with NaN in the masked rows, so that restoring it blanks them."""
        if not masked.any():
            return self
        means = 0.0 if self.means is None else self.means
        return OffsetRows(np.where(masked[:, None], np.nan, means))


@dataclass(frozen=True)
class Offset:
    """What is taken from each snapshot. Without `means` it is zero."""

    means: Matrix | None = None  # n x 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(float) if self.means is None else self.means.dtype

    def anomalies(self, snapshots: Matrix) -> Matrix:
        """Return a lazy view of the n x N snapshots minus the offset."""
        if self.means is None:
            return snapshots
        return _Anomalies(snapshots, self.means)

    def in_block(self, means: Block | None) -> OffsetRows:
        """Return the rows for a block of `means`, which a sweep has read."""
        return OffsetRows(None if means is None else means.values)


NO_OFFSET = Offset()


class _Anomalies(View):
    def __init__(self, snapshots: Matrix, means: Matrix) -> None:
        super().__init__(snapshots)
        self.dtype = double(snapshots.dtype, means.dtype)
        self._means = means

    def read(self, rows: slice, columns: slice) -> Array:
        return OffsetRows(self._means.read_rows(rows)).remove(self.source.read(rows, columns))
