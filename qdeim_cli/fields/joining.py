"""Several matrices as one, side by side or one above the other."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..engine.matrix import Array, Matrix, Storage, double, length, shifted
from ..errors import QdeimError
from .axes import require_within_limits

ROWS, COLUMNS = 0, 1
_FEW_PARTS = 16


def joined(parts: Sequence[Matrix], axis: int) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    counts = Counter(part.shape[1 - axis] for part in parts)
    usual = counts.most_common(1)[0][0]
    for part in parts:
        if part.shape[1 - axis] != usual:
            other = next(other for other in parts if other.shape[1 - axis] == usual)
            unit = "rows" if axis == COLUMNS else "snapshots"
            raise QdeimError(
                f"{part.name}: has {part.shape[1 - axis]} {unit}, but {other.name} has {usual}; they cannot be joined"
            )
    return Joined(parts, axis)


class Joined(Matrix):
    def __init__(self, parts: Sequence[Matrix], axis: int) -> None:
        self._parts, self._axis = parts, axis
        self._starts = [0, *accumulate(part.shape[axis] for part in parts)]
        shape = (parts[0].shape[0], self._starts[-1]) if axis == COLUMNS else (self._starts[-1], parts[0].shape[1])
        name = f"{parts[0].name} (and {len(parts) - 1} more)"
        require_within_limits(name, shape)
        storages = [part.storage for part in parts]
        many = axis == COLUMNS and len(parts) > _FEW_PARTS
        storage = Storage(
            chunk_rows=max(storage.chunk_rows for storage in storages),
            chunk_columns=max(
                part.shape[1]
                if many and not (part.storage.by_column or part.storage.costly)
                else part.storage.chunk_columns
                for part in parts
            ),
            chunk_bytes=max(storage.chunk_bytes for storage in storages),
            by_column=many or any(storage.by_column for storage in storages),
            costly=many or any(storage.costly for storage in storages),
        )
        super().__init__(name, shape, double(*{part.dtype for part in parts}), storage)
        self.stored_dtype = np.result_type(*{part.stored_dtype for part in parts})
        self.is_coarse = all(part.is_coarse for part in parts)

    def read(self, rows: slice, columns: slice) -> Array:
        return self._assemble(rows, columns, self.dtype)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        return self._assemble(rows, columns, self.stored_dtype)

    def _assemble(self, rows: slice, columns: slice, dtype: np.dtype) -> Array:
        values = np.empty((length(rows), length(columns)), dtype, "F" if self.storage.by_column else "C")
        span = (rows, columns)[self._axis]
        for index in range(bisect_right(self._starts, span.start) - 1, bisect_right(self._starts, span.stop - 1)):
            start = self._starts[index]
            shared = slice(max(span.start, start), min(span.stop, self._starts[index + 1]))
            within, place = shifted(shared, -start), shifted(shared, -span.start)
            if self._axis == COLUMNS:
                values[:, place] = self._parts[index].read_stored(rows, within)
            else:
                values[place] = self._parts[index].read_stored(within, columns)
        return values

    def take(self, rows: Array) -> Array:
        if self._axis == COLUMNS:
            return super().take(rows)
        values, which = (
            np.empty((len(rows), self.shape[1]), self.dtype),
            np.searchsorted(self._starts, rows, "right") - 1,
        )
        for index in np.unique(which):
            values[which == index] = self._parts[index].take(rows[which == index] - self._starts[index])
        return values

    def locate(self, row: int, column: int) -> str:
        place = [row, column]
        index = bisect_right(self._starts, place[self._axis]) - 1
        overall = f"{('row', 'snapshot')[self._axis]} {place[self._axis]} of the whole"
        place[self._axis] -= self._starts[index]
        return f"{self._parts[index].locate(*place)} ({overall})"
