"""The inner product x* W y of two fields. W is the identity, a weight for each row, or a sparse mass matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.blocks import checked
from ..engine.matrix import Array, Matrix, Sparse
from ..engine.views import root_weights
from .dense import EPS, adjoint, squared
from .operators import not_positive_definite, require_mass_matrix, sparse_product


@dataclass(frozen=True)
class Image:
    """Some rows of f(X), for a function f that acts on each row alone.

    A mass matrix couples these rows to others, so the image also says how to compute those.
    """

    rows: slice
    values: Array
    source: Matrix  # X
    function: Callable[[Array], Array]  # f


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


@dataclass(frozen=True)
class _DiagonalRoot(Root):
    roots: Array

    def apply(self, fields: Array) -> Array:
        return np.asarray(fields * self.roots.astype(fields.real.dtype))

    def solve(self, columns: Array) -> Array:
        return np.asarray(columns / np.where(self.roots > 0, self.roots, 1)[:, None])

    @property
    def weightless(self) -> Array:
        return np.flatnonzero(self.roots == 0)


@dataclass(frozen=True)
class _CholeskyRoot(Root):
    lower: Array

    def apply(self, fields: Array) -> Array:
        return np.asarray(fields @ self.lower.conj())

    def solve(self, columns: Array) -> Array:
        return np.asarray(np.linalg.solve(adjoint(self.lower), columns))


class InnerProduct:
    """The plain inner product, in which W is the identity. Its subclasses are the other cases."""

    dtype: np.dtype = np.dtype(float)
    couples_rows = False  # a row of W x depends on other rows of x

    def apply(self, image: Image) -> Array:
        """Return the same rows of W f(X)."""
        return image.values

    def gram_factors(self, image: Image) -> tuple[Array, Array]:
        """Return A and B such that A* B is these rows' share of f(X)* W f(X).

        Where they can be, they are one array, which halves the product's cost.
        """
        return image.values, image.values

    def diagonal(self, rows: Array) -> Array:
        """Return W's diagonal entries in the listed rows."""
        return np.ones(len(rows))

    def rounding(self, image: Image) -> Array:
        """Bound, for each column x, these rows' share of the rounding in x* W x beyond the usual eps x* W x."""
        return np.zeros(image.values.shape[1])

    def require_positive(self, gram: Array, rounding: Array) -> None:
        """Refuse a W under which some fields have this Gram matrix, if it is not positive semidefinite."""

    def root_bytes(self) -> int:
        """Count the bytes that `root` needs."""
        return 0

    def root(self, present: Array) -> Root:
        """Factor W on the rows where `present` is True."""
        return Root()


class RowWeights(InnerProduct):
    """A diagonal W, from an n x 1 matrix of weights."""

    def __init__(self, weights: Matrix) -> None:
        self.weights = weights

    def _roots(self, image: Image) -> Array:
        """Read the roots of the image's weights as a column. A missing weight counts as zero."""
        rows = image.rows
        column, _ = checked(self.weights, range(rows.start, rows.stop), self.weights.read_rows(rows))
        roots = root_weights(self.weights.name, column, image.values, rows.start)
        return roots.astype(image.values.real.dtype, copy=False)

    def apply(self, image: Image) -> Array:
        return np.asarray(image.values * self._roots(image) ** 2)

    def gram_factors(self, image: Image) -> tuple[Array, Array]:
        factor = image.values * self._roots(image)
        return factor, factor

    def diagonal(self, rows: Array) -> Array:
        weights = self.weights.take(rows)[:, 0]
        return np.where(np.isfinite(weights) & (weights > 0), weights, 0)

    def root(self, present: Array) -> Root:
        column = self.weights.read_rows(slice(0, len(present)))
        roots = root_weights(self.weights.name, column, present[:, None].astype(float), 0)
        return _DiagonalRoot(roots[present, 0])


class MassMatrix(InnerProduct):
    """A sparse, symmetric and positive definite W."""

    couples_rows = True

    def __init__(self, mass: Sparse) -> None:
        require_mass_matrix(mass)
        self.mass = mass
        self.dtype = mass.dtype

    @cached_property
    def _diagonal(self) -> Array:
        return np.asarray(self.mass.values.diagonal().real)

    @cached_property
    def _absolute_row_sums(self) -> Array:
        return np.asarray(abs(self.mass.values).sum(axis=1)).ravel()

    def apply(self, image: Image) -> Array:
        return sparse_product(self.mass, image.rows, image.source, image.function)

    def gram_factors(self, image: Image) -> tuple[Array, Array]:
        return image.values, self.apply(image)

    def diagonal(self, rows: Array) -> Array:
        return np.asarray(self._diagonal[rows])

    def rounding(self, image: Image) -> Array:
        # It is up to eps |x|* |W| |x|, which is far above eps x* W x where W holds derivatives, as in an H1 product.
        return np.asarray(2 * EPS * self._absolute_row_sums[image.rows] @ squared(image.values))

    def require_positive(self, gram: Array, rounding: Array) -> None:
        eigenvalues = np.linalg.eigvalsh(gram)
        if eigenvalues[0] < -1e-10 * eigenvalues[-1] - rounding.sum():
            raise not_positive_definite(self.mass, "a combination of the snapshots has negative energy")

    def root_bytes(self) -> int:
        return 4 * self.mass.shape[0] * self.mass.row_bytes

    def root(self, present: Array) -> Root:
        rows = np.flatnonzero(present)
        try:
            return _CholeskyRoot(np.linalg.cholesky(self.mass.values[rows][:, rows].toarray()))
        except np.linalg.LinAlgError:
            raise not_positive_definite(self.mass, "it has no Cholesky factor") from None


IDENTITY = InnerProduct()


def inner_product_of(weights: Matrix | None) -> InnerProduct:
    """Make the inner product from a column of weights, a sparse mass matrix, or neither."""
    if weights is None:
        return IDENTITY
    if isinstance(weights, Sparse):
        return MassMatrix(weights)
    return RowWeights(weights)
