"""The lazy views and the factors that inner products are made of."""

from dataclasses import dataclass

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse, Storage, double
from ..engine.views import View
from ..errors import QdeimError
from .dense import adjoint
from .operators import sparse_product


def root_weights(name: str, weights: Array, values: Array, first_row: int) -> Array:
    """Return the square roots of a column of weights. A row of `values` that holds no data needs no valid weight."""
    valid = (weights >= 0) & np.isfinite(weights)
    if valid.all():
        return np.asarray(np.sqrt(weights))
    needed = np.flatnonzero(~valid[:, 0] & (np.abs(values) > 0).any(axis=1))
    if needed.size:
        row = needed[0]
        raise QdeimError(
            f"{name}: the weight of row {first_row + row} is {weights[row, 0]}; it must be positive or zero"
        )
    return np.asarray(np.sqrt(np.where(valid, weights, 1.0)))


class RootWeighted(View):
    """W^(1/2) times the source, for a column of weights."""

    def __init__(self, source: Matrix, weights: Matrix) -> None:
        super().__init__(source)
        self._weights = weights

    def read(self, rows: slice, columns: slice) -> Array:
        values = self.source.read(rows, columns)
        return values * root_weights(self._weights.name, self._weights.read_rows(rows), values, rows.start)

    def take(self, rows: Array) -> Array:
        weights = self._weights.take(rows)
        if not ((weights >= 0) & (weights < np.inf)).all():
            return super().take(rows)  # which checks them, and names the row
        return np.asarray(self.source.take(rows) * np.sqrt(weights))


class WeightProduct(Matrix):
    """The product of two columns, entry by entry."""

    def __init__(self, weights: Matrix, factors: Matrix) -> None:
        super().__init__(weights.name, weights.shape, float)
        self._weights = weights
        self._factors = factors

    def read(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self._weights.read(rows, columns) * self._factors.read(rows, columns))

    def take(self, rows: Array) -> Array:
        return np.asarray(self._weights.take(rows) * self._factors.take(rows))


class MassProduct(View):
    """A sparse matrix times the source."""

    def __init__(self, source: Matrix, mass: Sparse) -> None:
        super().__init__(source, storage=Storage(costly=True))
        self.dtype = double(source.dtype, mass.dtype)
        self._mass = mass

    def read(self, rows: slice, columns: slice) -> Array:
        return sparse_product(self._mass, rows, self.source, lambda values: values[:, columns])


class Root:
    """The factor L of W = L L*, for fields that are few enough to be handled whole. This one is the identity."""

    def apply(self, fields: Array) -> Array:
        """Return L* x for each row x of `fields`."""
        return fields

    def solve(self, columns: Array) -> Array:
        """Return the x with L* x = y, for each column y. The entries that L gives no weight are undefined."""
        return columns

    @property
    def weightless(self) -> Array:
        """The places of the entries that L gives no weight."""
        return np.empty(0, int)


NO_ROOT = Root()


@dataclass(frozen=True)
class DiagonalRoot(Root):
    roots: Array

    def apply(self, fields: Array) -> Array:
        return np.asarray(fields * self.roots.astype(fields.real.dtype))

    def solve(self, columns: Array) -> Array:
        return np.asarray(columns / np.where(self.roots > 0, self.roots, 1)[:, None])

    @property
    def weightless(self) -> Array:
        return np.flatnonzero(self.roots == 0)


@dataclass(frozen=True)
class CholeskyRoot(Root):
    lower: Array

    def apply(self, fields: Array) -> Array:
        return np.asarray(fields @ self.lower.conj())

    def solve(self, columns: Array) -> Array:
        return np.asarray(np.linalg.solve(adjoint(self.lower), columns))
