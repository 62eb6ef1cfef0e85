"""Matrices computed from others as they are read."""

from dataclasses import replace

import numpy as np

from ..errors import QdeimError
from .matrix import Array, Matrix, Storage, double, split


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


class Weighted(View):
    """W^(1/2) times the source, for a column of weights."""

    def __init__(self, source: Matrix, weights: Matrix) -> None:
        super().__init__(source)
        self.weights = weights

    def read(self, rows: slice, columns: slice) -> Array:
        values = self.source.read(rows, columns)
        return values * root_weights(self.weights.name, self.weights.read_rows(rows), values, rows.start)

    def take(self, rows: Array) -> Array:
        values, weights = self.source.take(rows), self.weights.take(rows)
        return (
            np.asarray(values * np.sqrt(weights)) if ((weights >= 0) & (weights < np.inf)).all() else super().take(rows)
        )


def weighted(source: Matrix, weights: Matrix | None) -> Matrix:
    return source if weights is None else Weighted(source, weights)


def root_weights(name: str, weights: Array, values: Array, first_row: int) -> Array:
    """Square roots of a column of weights. A row of `values` that holds no data needs no valid weight."""
    valid = (weights >= 0) & np.isfinite(weights)
    if not valid.all():
        needed = np.flatnonzero(~valid[:, 0] & (np.abs(values) > 0).any(axis=1))
        if needed.size:
            row = needed[0]
            raise QdeimError(
                f"{name}: the weight of row {first_row + row} is {weights[row, 0]}; it must be positive or zero"
            )
        weights = np.where(valid, weights, 1.0)
    return np.asarray(np.sqrt(weights))


class Offset(View):
    """The source minus a column."""

    def __init__(self, source: Matrix, column: Matrix) -> None:
        super().__init__(source)
        self.column = column
        self.dtype = double(source.dtype, column.dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.source.read(rows, columns) - self.column.read_rows(rows))
