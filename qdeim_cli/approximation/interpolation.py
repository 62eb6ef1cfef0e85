"""The interpolation operator M = U (S'U)^+ and its constant."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.matrix import Array, Matrix, double, split
from ..engine.orders import ByRows, Order, Patch, Sums
from ..engine.rows import Rows
from ..engine.staging import Sink
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..linalg.dense import EPS, TIE, adjoint, adjoint_times, lanczos_norm, spectral_norm, uniform_hash
from ..linalg.geometry import Geometry
from ..linalg.inner_product import InnerProduct
from ..preprocessing.offset import NO_OFFSET, Offset

# Beyond this constant, rounding alone can make the error as large as the data.
SINGULAR = 1 / EPS

_MANY_MODES = 128  # from here on, a QR factorization of the sampled rows would cost as much as selecting them
_BACKWARD_ERROR = 1e-14
_BLOCK = 64
_WELL_CONDITIONED = 1e4  # the largest constant for which solving with L L* loses no digits that matter


@dataclass(frozen=True)
class Interpolant:
    """A basis sampled at K rows. With K < m its constant is infinite.

    With weights, `sampled` and `geometry` are those of W^(1/2) U.
    """

    indices: Array
    sampled: Array
    geometry: Geometry
    roots: Array  # the square roots of the weights at the indices, as a column

    @property
    def interpolates(self) -> bool:
        return len(self.indices) == self.sampled.shape[1]

    @property
    def _is_large_square(self) -> bool:
        return self.interpolates and len(self.indices) >= _MANY_MODES

    def with_factor(self, lower: Array) -> "Interpolant":
        """Return the same interpolant, which finds its constant from the sampled rows' factor L if that is quicker."""
        if self._is_large_square and self.geometry.orthonormal:
            return FactoredInterpolant(self.indices, self.sampled, self.geometry, self.roots, lower)
        return self

    @cached_property
    def _inverse(self) -> Array:
        """The m x K pseudo-inverse of the sampled rows."""
        if self._is_large_square:
            inverse = _invert_by_elimination(self.sampled)
            if inverse is not None:
                return inverse
        return self._solve(adjoint(self._factors[0]))

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        return np.linalg.qr(self.sampled)

    def __getitem__(self, which: Array) -> "Interpolant":
        return Interpolant(self.indices[which], self.sampled[which], self.geometry, self.roots[which])

    def _solve(self, rotated: Array) -> Array:
        triangle = self._factors[1]
        if len(triangle) < triangle.shape[1] or not triangle.diagonal().all():
            return np.full((triangle.shape[1], rotated.shape[1]), np.inf)
        return np.asarray(np.linalg.solve(triangle, rotated))

    def coefficients(self, values: Array) -> Array:
        """Fit the basis to K x N values at the indices, by least squares if K > m. Return the m x N coefficients."""
        return self._solve(adjoint(self._factors[0]) @ (values * self.roots))

    @property
    def operator(self) -> Array:
        """The m x K matrix that turns U into M."""
        return np.asarray(self._inverse * self.roots.T)

    @cached_property
    def inverse_norm(self) -> float:
        return spectral_norm(self._inverse)

    @cached_property
    def constant(self) -> float:
        if self.geometry.factor is None:
            return self.inverse_norm
        return spectral_norm(self.geometry.stretch(self._inverse))

    def within(self, limit: float | None) -> bool:
        """Tell whether the constant meets the limit. One that equals it in exact arithmetic does."""
        return limit is None or self.constant <= limit * (1 + TIE)

    def require_regular(self, name: str) -> None:
        if not self.constant < SINGULAR:
            raise QdeimError(
                f"{name}: the basis is rank-deficient on these rows, so they do not determine its coefficients. "
                "Check that the indices belong to this basis, and whether they need --one-based"
            )


@np.errstate(over="ignore", invalid="ignore")  # an inverse that overflows fails the check
def _invert_by_elimination(square: Array) -> Array | None:
    """Return the inverse, or None if the matrix is singular or elimination proves unstable on it."""
    try:
        inverse = np.linalg.inv(square)
    except np.linalg.LinAlgError:
        return None
    probe = uniform_hash(np.arange(len(inverse))) - 0.5
    solution = inverse @ probe
    residual = np.linalg.norm(square @ solution - probe)
    allowed = _BACKWARD_ERROR * np.linalg.norm(square) * np.linalg.norm(solution)
    if np.isfinite(allowed) and residual <= allowed:
        return inverse
    return None


@dataclass(frozen=True)
class FactoredInterpolant(Interpolant):
    """For an orthonormal basis whose sampled rows S are L Q, with Q unitary. S S* = L L* replaces the inverse."""

    lower: Array

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")  # Lanczos's method gives up on an extreme norm
    def inverse_norm(self) -> float:
        if self.lower.diagonal().all():
            norm = lanczos_norm(self._solve_gram, len(self.lower), self.lower.dtype)
            if norm is not None and norm < _WELL_CONDITIONED:
                return norm
        return super().inverse_norm

    @cached_property
    def constant(self) -> float:
        factor = self.geometry.factor
        if factor is None:
            return self.inverse_norm

        def normal(vector: Array) -> Array:
            """Apply A*A for A = R S^-1, where S^-1 = S* (S S*)^-1."""
            stretched = factor @ adjoint_times(self.sampled, self._solve_gram(vector))
            return self._solve_gram(self.sampled @ adjoint_times(factor, stretched))

        if self.inverse_norm < _WELL_CONDITIONED:
            norm = lanczos_norm(normal, len(self.lower), self.lower.dtype)
            if norm is not None:
                return norm
        return super().constant

    @cached_property
    def _diagonal_inverses(self) -> list[tuple[slice, Array]]:
        """Each diagonal block of L, as its span and its inverse."""
        return [(span, np.linalg.inv(self.lower[span, span])) for span in split(slice(0, len(self.lower)), _BLOCK)]

    def _solve_gram(self, vector: Array) -> Array:
        """Solve L L* x = vector by blocks. SciPy's solver takes longer to import than all of this runs."""
        solution = vector.copy()
        for span, inverse in self._diagonal_inverses:
            solution[span] = inverse @ (solution[span] - self.lower[span, : span.start] @ solution[: span.start])
        for span, inverse in reversed(self._diagonal_inverses):
            solution[span] = adjoint_times(inverse, solution[span])
            solution[: span.start] -= adjoint_times(self.lower[span, : span.start], solution[span])
        return solution


def interpolant_at(engine: Engine, rows: Rows, geometry: Geometry, inner: InnerProduct) -> Interpolant:
    """Make the interpolant from `rows` and `geometry`, which are those of W^(1/2) U."""
    return Interpolant(rows.ids, rows.values, geometry, inner.gather_roots(engine, rows.ids))


@dataclass(frozen=True)
class Known:
    """K x N values that fields must have in the rows `ids`, free of rounding. NaN stands for one that is not known."""

    ids: Array
    values: Array

    def pin(self, fields: Array, start: int, columns: slice) -> None:
        """Put them into a patch of the fields, whose first row is `start`."""
        here = (self.ids >= start) & (self.ids < start + len(fields))
        rows = self.ids[here] - start
        known = self.values[here, columns]
        fields[rows] = np.where(np.isnan(known), fields[rows], known)


@dataclass(frozen=True)
class Expansion:
    """U times m x N coefficients, plus the offset. Rows that are masked in either get `fill`."""

    basis: Matrix
    coefficients: Array
    offset: Offset = NO_OFFSET
    fill: float = 0
    known: Known | None = None

    def write(self, order: Order, sink: Sink) -> None:
        """Compute and write the n x N values in one sweep."""

        def visit(patch: Patch) -> Sums:
            basis, mean = patch.narrow
            assert basis
            coefficients = self.coefficients[:, patch.columns]
            dtype = double(basis.values.dtype, coefficients.dtype, self.offset.dtype)
            values = order.empty((len(basis.values), coefficients.shape[1]), dtype)
            np.matmul(basis.values, coefficients, out=values)
            self.offset.in_block(mean, patch.columns).restore(values)
            for block in (basis, mean):
                if block and block.masked is not None:
                    np.copyto(values, self.fill, where=block.masked[:, None])
            if self.known:
                self.known.pin(values, basis.start, patch.columns)
            order.write(sink, basis.start, patch.columns, values)
            return Sums()

        order.sweep("Writing", [self.basis, self.offset.means], None, visit)


def write_expansion(engine: Engine, basis: Matrix, coefficients: Array, sink: Sink, known: Known | None = None) -> None:
    """Write U times the m x N coefficients, row by row."""
    Expansion(basis, coefficients, known=known).write(ByRows(engine, coefficients.shape[1]), sink)


def write_interpolation_matrix(engine: Engine, basis: Matrix, interpolant: Interpolant, sink: Sink) -> None:
    """Write M, with exactly the identity in the selected rows when K = m."""
    ids = interpolant.indices
    known = Known(ids, np.eye(len(ids))) if interpolant.interpolates else None
    write_expansion(engine, basis, interpolant.operator, sink, known)
