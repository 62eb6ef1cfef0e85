"""Matrices computed from others as they are read."""

from dataclasses import replace

import numpy as np

from .matrix import Array, Matrix, Storage, split


class View(Matrix):
    def __init__(self, source: Matrix, shape: tuple[int, int] | None = None, storage: Storage | None = None) -> None:
        super().__init__(source.name, shape or source.shape, source.dtype, storage or source.storage)
        self.source = source
        self.precision = source.precision
        self.is_coarse = source.is_coarse

    def read(self, rows: slice, columns: slice) -> Array:
        return self.source.read(rows, columns)

    def locate(self, row: int, column: int) -> str:
        return self.source.locate(row, column)


class Rearranged(View):
    """A view that only moves its source's values about, so that they can stay in their stored precision."""

    def __init__(self, source: Matrix, shape: tuple[int, int] | None = None, storage: Storage | None = None) -> None:
        super().__init__(source, shape, storage)
        self.stored_dtype = source.stored_dtype

    def read(self, rows: slice, columns: slice) -> Array:
        return self.read_stored(rows, columns).astype(self.dtype, copy=False)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        return self.source.read_stored(rows, columns)


class Leading(Rearranged):
    def take(self, rows: Array) -> Array:
        return self.source.take(rows)[:, : self.shape[1]]


def leading_columns(source: Matrix, count: int) -> Matrix:
    return source if count == source.shape[1] else Leading(source, (source.shape[0], count))


class Scaled(View):
    def __init__(self, source: Matrix, factor: float) -> None:
        super().__init__(source)
        self.factor = factor

    def read(self, rows: slice, columns: slice) -> Array:
        return self.source.read(rows, columns) * self.factor

    def take(self, rows: Array) -> Array:
        return self.source.take(rows) * self.factor


def scaled(source: Matrix, factor: float) -> Matrix:
    return source if factor == 1 else Scaled(source, factor)


class Product(View):
    """The source times a small matrix."""

    def __init__(self, source: Matrix, factor: Array) -> None:
        super().__init__(source, (source.shape[0], factor.shape[1]))
        self.factor = factor

    def read(self, rows: slice, columns: slice) -> Array:
        pieces = split(rows, 1 + (1 << 20) // self.source.row_bytes)
        return np.concatenate([self.source.read_rows(piece) @ self.factor[:, columns] for piece in pieces])


class Transposed(Rearranged):
    """The plain transpose, without conjugation."""

    def __init__(self, source: Matrix) -> None:
        storage = source.storage
        turned = replace(
            storage, chunk_rows=storage.chunk_columns, chunk_columns=storage.chunk_rows, by_column=not storage.by_column
        )
        super().__init__(source, (source.shape[1], source.shape[0]), turned)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        return self.source.read_stored(columns, rows).T

    def locate(self, row: int, column: int) -> str:
        return self.source.locate(column, row)


class WithGaps(Rearranged):
    """The source, for sweeps that deal with NaN themselves. Their blocks come unchecked, and with no row masked."""

    def __init__(self, source: Matrix) -> None:
        super().__init__(source)
        self.known_finite = True

    def take(self, rows: Array) -> Array:
        return self.source.take(rows)
