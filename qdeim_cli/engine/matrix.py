"""The one interface through which algorithms see data.

A *span* is a slice with explicit bounds and no step. A *tile* is a span of rows by a span of columns. A *chunk* is
a tile that a file stores, and perhaps compresses, as one unit.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# Reading through a gap this small is cheaper than asking twice.
READ_THROUGH_BYTES = 8 << 10
_TAKE_BYTES = 1 << 20  # the size of one read in `take`
_DOUBLE_ROUNDING = 2.0**-53


@dataclass(frozen=True)
class Storage:
    """What makes reads of a matrix cheap."""

    chunk_rows: int = 1  # reading one row of a chunk decodes all of it
    chunk_columns: int = 1
    chunk_bytes: int = 0
    by_column: bool = False  # neighbouring rows lie side by side, so a short range of rows is many small reads
    costly: bool = False  # reads decode chunks or open many files, so a plain copy pays off

    @property
    def is_plain_by_column(self) -> bool:
        """Whether each column is one run of bytes, so that taller reads are cheaper."""
        return self.by_column and not self.chunk_bytes


def double(*dtypes: DTypeLike) -> np.dtype[Any]:
    """Return the double-precision type for data of these types: complex if any of them is."""
    is_complex = any(np.dtype(dtype).kind == "c" for dtype in dtypes)
    return np.dtype(np.complex128 if is_complex else np.float64)


def single(dtype: DTypeLike) -> np.dtype[Any]:
    """Return the single-precision type, real or complex, for data of this type."""
    return np.dtype(np.complex64 if np.dtype(dtype).kind == "c" else np.float32)


def precision_of(dtype: np.dtype) -> float:
    """Return the relative rounding of numbers that are stored in this type, and then read in double precision."""
    if dtype.names:  # a pair of real and imaginary parts
        dtype = dtype[0]
    if dtype.kind not in "fc":
        return _DOUBLE_ROUNDING
    return max(_DOUBLE_ROUNDING, float(np.finfo(dtype).eps) / 2)


def length(span: slice) -> int:
    return int(span.stop - span.start)


def split(span: slice, step: int) -> Iterator[slice]:
    """Cut a span at the multiples of `step`."""
    if not length(span):
        return
    first_multiple = span.start - span.start % step
    for start in range(first_multiple, span.stop, step):
        yield slice(max(start, span.start), min(start + step, span.stop))


def shifted(span: slice, by: int) -> slice:
    return slice(span.start + by, span.stop + by)


def whole_units(count: int, unit: int) -> int:
    """Round `count` down to a multiple of `unit`, but not below one unit."""
    return unit * max(1, count // unit)


def divide_up(count: int, unit: int) -> int:
    """Count the units that it takes to cover `count`."""
    return (count + unit - 1) // unit


class Matrix(ABC):
    """A float64 or complex128 matrix, with NaN for what is missing. Reads are thread-safe; results are read-only."""

    def __init__(self, name: str, shape: tuple[int, int], dtype: DTypeLike, storage: Storage | None = None) -> None:
        self.name = name
        self.shape = shape
        self.dtype = double(dtype)
        self.storage = storage or Storage()
        self.precision = _DOUBLE_ROUNDING  # the relative rounding of the values as they were stored
        self.is_coarse = False  # the values were stored in single precision or less, or packed
        self.known_finite = False  # a sweep found no NaN at all
        self.known_sound = False  # a sweep found NaN only in rows that have nothing else

    @cached_property
    def stored_dtype(self) -> np.dtype[Any]:
        """The type that `read_stored` gives. A matrix sets it to single precision where that holds every value."""
        return self.dtype

    @property
    def row_bytes(self) -> int:
        return self.shape[1] * self.dtype.itemsize

    @property
    def stored_row_bytes(self) -> int:
        return self.shape[1] * self.stored_dtype.itemsize

    @abstractmethod
    def read(self, rows: slice, columns: slice) -> Array:
        """Read a tile. Both slices have explicit bounds."""

    def read_stored(self, rows: slice, columns: slice) -> Array:
        """Read the same values as `read` does, but in the type `stored_dtype`."""
        return self.read(rows, columns)

    def read_rows(self, rows: slice) -> Array:
        """Read all columns of a span of rows."""
        return self.read(rows, slice(0, self.shape[1]))

    def take(self, rows: Array) -> Array:
        """Read the listed rows, in the order given. Neighbours share a read."""
        values = np.empty((len(rows), self.shape[1]), self.dtype)
        if not len(rows):
            return values
        order = np.argsort(rows, kind="stable")
        wanted = rows[order]
        for group in self._neighbours(wanted):
            ids = wanted[group]
            span = slice(int(ids[0]), int(ids[-1]) + 1)
            column_bytes = length(span) * self.dtype.itemsize
            width = whole_units(_TAKE_BYTES // column_bytes, self.storage.chunk_columns)
            for columns in split(slice(0, self.shape[1]), width):
                tile = self.read_stored(span, columns)
                values[order[group], columns] = tile[ids - span.start]
        return values

    def _neighbours(self, rows: Array) -> list[slice]:
        """Cut a list of ascending rows into the groups that are cheaper to read together."""
        chunk = self.storage.chunk_rows
        bytes_between_rows = self.dtype.itemsize if self.storage.by_column else self.row_bytes
        widest_gap = max(chunk, READ_THROUGH_BYTES // bytes_between_rows)
        window = whole_units(_TAKE_BYTES // self.row_bytes, chunk)  # no read crosses a multiple of this
        is_far = np.diff(rows) > widest_gap
        is_in_next_window = np.diff(rows // window) > 0
        breaks = np.flatnonzero(is_far | is_in_next_window) + 1
        return [slice(start, stop) for start, stop in pairwise([0, *breaks.tolist(), len(rows)])]

    def locate(self, row: int, column: int) -> str:
        """Describe an entry's place in the user's terms."""
        return f"{self.name}: row {row}, snapshot {column}"


class Dense(Matrix):
    """An array in memory."""

    def __init__(self, values: Array, name: str = "array") -> None:
        super().__init__(name, (values.shape[0], values.shape[1]), values.dtype)
        self.values = values

    def read(self, rows: slice, columns: slice) -> Array:
        return self.values[rows, columns]

    def take(self, rows: Array) -> Array:
        return self.values[rows]


class Sparse(Matrix):
    """A SciPy sparse array in memory."""

    def __init__(self, values: Any, name: str) -> None:
        super().__init__(name, (int(values.shape[0]), int(values.shape[1])), values.dtype)
        self.values = values.tocsr().astype(self.dtype, copy=False)
        self.precision = precision_of(values.dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.values[rows, columns].toarray())
