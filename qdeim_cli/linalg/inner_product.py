"""The inner product x* W y of two fields. W is the identity, a weight for each row, or a sparse mass matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.blocks import Block, checked
from ..engine.matrix import Array, Matrix, Sparse
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..errors import QdeimError
from .dense import EPS, squared
from .operators import not_positive_definite, require_mass_matrix, sparse_product
from .weighting import NO_ROOT, CholeskyRoot, DiagonalRoot, MassProduct, Root, RootWeighted, WeightProduct, root_weights


@dataclass(frozen=True)
class Image:
    """Some rows of f(X), for a function f that acts on each row alone.

    A mass matrix couples these rows to others, so the image also says how to compute those.
    """

    rows: slice
    values: Array
    source: Matrix  # X
    function: Callable[[Array], Array]  # f


class InnerProduct:
    """The plain inner product, in which W is the identity. Its subclasses are the other cases."""

    dtype: np.dtype = np.dtype(float)
    name = ""  # of the input that W came from
    is_weighted = False  # W is not the identity
    couples_rows = False  # a row of W x depends on other rows of x
    column: Matrix | None = None  # the n x 1 weights, for outputs that store them and sweeps that read them

    def describe(self) -> dict[str, str]:
        """Return the attributes by which a model remembers a W that it does not store."""
        return {}

    def require_diagonal(self, purpose: str) -> None:
        """Refuse a W that is not a weight for each row."""

    def diagonal_or_identity(self) -> "InnerProduct":
        """Return this inner product if rows can be selected under it, and else the plain one."""
        return self

    def rescaled(self, factors: Matrix) -> "InnerProduct":
        """Return the inner product whose weights are these times the n x 1 factors."""
        return RowWeights(factors)

    def whiten(self, matrix: Matrix) -> Matrix:
        """Return a lazy view of W^(1/2) times the matrix, whose plain inner products are the matrix's under W."""
        return matrix

    def times(self, engine: Engine, matrix: Matrix) -> Matrix:
        """Return W times the matrix, in a form fit for sweeps."""
        return matrix

    def roots_in_block(self, weights: Block | None, data: Block) -> Array | None:
        """Return the column W^(1/2) for a block of `column` that a sweep has read beside `data`. None stands for 1."""
        return None

    def gather_roots(self, engine: Engine, rows: Array) -> Array:
        """Give every rank the column W^(1/2) in the listed rows."""
        return np.ones((len(rows), 1))

    def take_roots(self, rows: Array) -> Array:
        """Read W^(1/2) in the listed rows, as a vector. A row without a valid weight gets NaN."""
        return np.ones(len(rows))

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
        return NO_ROOT


class RowWeights(InnerProduct):
    """A diagonal W, from an n x 1 matrix of weights."""

    is_weighted = True

    def __init__(self, weights: Matrix) -> None:
        self.weights = weights
        self.column = weights
        self.name = weights.name

    def rescaled(self, factors: Matrix) -> InnerProduct:
        return RowWeights(WeightProduct(self.weights, factors))

    def whiten(self, matrix: Matrix) -> Matrix:
        return RootWeighted(matrix, self.weights)

    def times(self, engine: Engine, matrix: Matrix) -> Matrix:
        return self.whiten(self.whiten(matrix))

    def roots_in_block(self, weights: Block | None, data: Block) -> Array:
        assert weights is not None
        return root_weights(self.name, weights.values, data.values, data.start)

    def gather_roots(self, engine: Engine, rows: Array) -> Array:
        weights, _ = engine.gather(self.weights, rows)
        return root_weights(self.name, weights, np.zeros_like(weights), 0)

    def take_roots(self, rows: Array) -> Array:
        weights = self.weights.take(rows)[:, 0]
        return np.sqrt(np.where(weights >= 0, weights, np.nan))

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
        return DiagonalRoot(roots[present, 0])


class MassMatrix(InnerProduct):
    """A sparse, symmetric and positive definite W."""

    is_weighted = True
    couples_rows = True

    def __init__(self, mass: Sparse) -> None:
        require_mass_matrix(mass)
        self.mass = mass
        self.dtype = mass.dtype
        self.name = mass.name

    def describe(self) -> dict[str, str]:
        return {"mass_matrix": self.name}

    def require_diagonal(self, purpose: str) -> None:
        raise QdeimError(f"{self.name}: {purpose} needs weights that are a vector, not a mass matrix")

    def diagonal_or_identity(self) -> InnerProduct:
        return IDENTITY

    def whiten(self, matrix: Matrix) -> Matrix:
        raise QdeimError(f"{self.name}: this needs weights that are a vector, not a mass matrix")

    def times(self, engine: Engine, matrix: Matrix) -> Matrix:
        return stage(engine, MassProduct(matrix, self.mass))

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
            return CholeskyRoot(np.linalg.cholesky(self.mass.values[rows][:, rows].toarray()))
        except np.linalg.LinAlgError:
            raise not_positive_definite(self.mass, "it has no Cholesky factor") from None


IDENTITY = InnerProduct()
