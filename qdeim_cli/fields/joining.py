"""Several matrices as one, side by side or one above the other."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from ..engine.matrix import Array, Matrix, Storage, double, length, shifted
from ..errors import QdeimError
from .axes import require_within_limits

# The axis along which parts are joined.
ROWS = 0
COLUMNS = 1

_FEW_PARTS = 16


def joined(parts: Sequence[Matrix], axis: int) -> Matrix:
    """Join matrices along `ROWS` or `COLUMNS`. If they do not fit, blame the first that differs from most."""
    if len(parts) == 1:
        return parts[0]
    extents = [part.shape[1 - axis] for part in parts]
    usual, _ = Counter(extents).most_common(1)[0]
    for part, extent in zip(parts, extents, strict=True):
        if extent != usual:
            example = parts[extents.index(usual)]
            unit = "rows" if axis == COLUMNS else "snapshots"
            raise QdeimError(f"{part.name}: has {extent} {unit}, but {example.name} has {usual}; they cannot be joined")
    return Joined(parts, axis)


def _join_storage(parts: Sequence[Matrix], axis: int) -> Storage:
    """Describe the storage of joined parts. Many of them side by side are read like chunks of columns."""
    storages = [part.storage for part in parts]
    are_many = axis == COLUMNS and len(parts) > _FEW_PARTS
    chunk_widths = []
    for part in parts:
        is_read_whole = are_many and not (part.storage.by_column or part.storage.costly)
        chunk_widths.append(part.shape[1] if is_read_whole else part.storage.chunk_columns)
    return Storage(
        chunk_rows=max(storage.chunk_rows for storage in storages),
        chunk_columns=max(chunk_widths),
        chunk_bytes=max(storage.chunk_bytes for storage in storages),
        by_column=are_many or any(storage.by_column for storage in storages),
        costly=are_many or any(storage.costly for storage in storages),
    )


class Joined(Matrix):
    """Parts that follow each other along one axis, and have the same length along the other."""

    def __init__(self, parts: Sequence[Matrix], axis: int) -> None:
        self._parts = parts
        self._axis = axis
        self._starts = [0, *accumulate(part.shape[axis] for part in parts)]
        rows, columns = parts[0].shape
        shape = (rows, self._starts[-1]) if axis == COLUMNS else (self._starts[-1], columns)
        name = f"{parts[0].name} (and {len(parts) - 1} more)"
        require_within_limits(name, shape)
        super().__init__(name, shape, double(*{part.dtype for part in parts}), _join_storage(parts, axis))
        self.stored_dtype = np.result_type(*{part.stored_dtype for part in parts})
        self.is_coarse = all(part.is_coarse for part in parts)

    def read(self, rows: slice, columns: slice) -> Array:
        return self._assemble(rows, columns, self.dtype)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        return self._assemble(rows, columns, self.stored_dtype)

    def _part_at(self, position: int) -> int:
        """Find the number of the part that holds this row or column."""
        return bisect_right(self._starts, position) - 1

    def _assemble(self, rows: slice, columns: slice, dtype: np.dtype) -> Array:
        """Copy a tile together from the parts that it touches."""
        values = np.empty((length(rows), length(columns)), dtype, "F" if self.storage.by_column else "C")
        span = columns if self._axis == COLUMNS else rows
        for index in range(self._part_at(span.start), self._part_at(span.stop - 1) + 1):
            start = self._starts[index]
            shared = slice(max(span.start, start), min(span.stop, self._starts[index + 1]))
            in_part = shifted(shared, -start)
            in_tile = shifted(shared, -span.start)
            if self._axis == COLUMNS:
                values[:, in_tile] = self._parts[index].read_stored(rows, in_part)
            else:
                values[in_tile] = self._parts[index].read_stored(in_part, columns)
        return values

    def take(self, rows: Array) -> Array:
        if self._axis == COLUMNS:
            return super().take(rows)
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        part_of_row = np.searchsorted(self._starts, rows, "right") - 1
        for index in np.unique(part_of_row):
            is_in_part = part_of_row == index
            values[is_in_part] = self._parts[index].take(rows[is_in_part] - self._starts[index])
        return values

    def locate(self, row: int, column: int) -> str:
        if self._axis == COLUMNS:
            index = self._part_at(column)
            in_part = self._parts[index].locate(row, column - self._starts[index])
            return f"{in_part} (snapshot {column} of the whole)"
        index = self._part_at(row)
        in_part = self._parts[index].locate(row - self._starts[index], column)
        return f"{in_part} (row {row} of the whole)"
