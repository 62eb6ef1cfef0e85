"""The constant of as many rows as modes. With hundreds of them, a QR factorization would cost as much as the search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..approximation.interpolation import Interpolant
from ..engine.matrix import Array, split
from ..linalg.dense import adjoint_times, lanczos_norm, uniform_hash

_FEWEST_MODES = 128
_BACKWARD_ERROR = 1e-14
_BLOCK = 64
_WELL_CONDITIONED = 1e4  # the largest constant for which solving with L L* loses no digits that matter


@dataclass(frozen=True)
class SquareInterpolant(Interpolant):
    """Inverts the m x m sampled rows by elimination, and by QR only if that proves unstable or they are singular."""

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")  # an inverse that overflows fails the check
    def _inverse(self) -> Array:
        try:
            inverse = np.linalg.inv(self.sampled)
        except np.linalg.LinAlgError:
            return super()._inverse
        probe = uniform_hash(np.arange(len(inverse))) - 0.5
        solution = inverse @ probe
        residual = np.linalg.norm(self.sampled @ solution - probe)
        allowed = _BACKWARD_ERROR * np.linalg.norm(self.sampled) * np.linalg.norm(solution)
        if np.isfinite(allowed) and residual <= allowed:
            return inverse
        return super()._inverse


@dataclass(frozen=True)
class FactoredInterpolant(SquareInterpolant):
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


def choose_quickest_form(interpolant: Interpolant, lower: Array | None) -> Interpolant:
    """Return the same interpolant, in the form that finds its constant soonest. `lower` is its L, if that is known."""
    if not interpolant.interpolates or len(interpolant.indices) < _FEWEST_MODES:
        return interpolant
    parts = interpolant.indices, interpolant.sampled, interpolant.geometry, interpolant.roots
    if lower is None or not interpolant.geometry.orthonormal:
        return SquareInterpolant(*parts)
    return FactoredInterpolant(*parts, lower)
