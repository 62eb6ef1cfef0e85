"""S-OPT (Shin and Xiu 2016): add the row that maximises det(A*A) over the product of A's squared column norms."""

from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg import adjoint, column_squares, row_squares, squared, triangle
from .deim import Elimination, column_scaling, elimination
from .greedy import Greedy, Judge, Screen, squared_components
from .problem import Outcome, Problem

_LOOKAHEAD = 32
_FLOOR = 1e-200  # the ratios have no natural size


class Growing(Greedy):
    """Fewer rows than modes: A is square, and its determinant grows by DEIM's residual."""

    lookahead, floor = _LOOKAHEAD, _FLOOR

    def __init__(self, elimination: Elimination, sums: Array, count: int, typical: Array) -> None:
        self._elimination, self._sums, self._count, self._typical = elimination, sums, count, typical

    def after(self, rows: Array) -> Self:
        sums = self._sums + column_squares(rows)
        return type(self)(self._elimination.after(rows), sums, self._count + len(rows), self._typical)

    def judge(self, picks: Array) -> Judge:
        directions, slopes = [], []
        for state in self.states(picks):
            directions.append(state._elimination.reducer[:, 0])
            # With one row the ratio is always 1, so the first step looks at the first mode alone.
            counted = np.arange(len(self._sums)) < (state._count + 1 if state._count else 0)
            slopes.append(counted / np.maximum(state._sums, 1e-26 * self._typical))
        return _Ratio(np.array(directions), np.array(slopes))


class Oversampling(Greedy):
    """More rows than modes: the determinant grows by 1 + row (A*A)^-1 row*."""

    lookahead, floor = _LOOKAHEAD, _FLOOR

    def __init__(self, chosen: Array) -> None:
        self._triangle = triangle(chosen)

    def after(self, rows: Array) -> Self:
        return type(self)(np.vstack([self._triangle, rows]))

    def judge(self, picks: Array) -> Judge:
        inverse = np.linalg.pinv(self._triangle, rcond=1e-15)
        # Each pick lowers the leverage of a row by one squared component, which a Cholesky factor supplies.
        whitened = picks[:-1] @ inverse
        lower = np.linalg.cholesky(np.eye(len(whitened)) + whitened @ adjoint(whitened))
        directions = (inverse @ adjoint(np.linalg.solve(lower, whitened))).T
        sums = column_squares(self._triangle) + np.cumsum(squared(np.vstack([0 * picks[:1], picks[:-1]])), axis=0)
        return _Ratio(directions, 1 / np.maximum(sums, 1e-300), inverse)


class _Ratio(Judge):
    """The growth of the determinant over that of the column norms, which is the product of 1 + slope |entry|^2."""

    def __init__(self, directions: Array, slopes: Array, inverse: Array | None = None) -> None:
        self._directions, self._inverse = directions, inverse
        self._slopes = slopes[:, : max(1, int(slopes.any(axis=0).sum()))]

    def _growth(self, values: Array) -> Array:
        components = squared_components(self._directions, values)
        if self._inverse is None:
            return components
        leverage = 1 + row_squares(values @ self._inverse)
        return np.vstack([leverage, leverage - np.cumsum(components, axis=0)])

    def _entries(self, values: Array) -> Array:
        return squared(np.ascontiguousarray(values[:, : self._slopes.shape[1]].T))

    def gains(self, values: Array) -> Array:
        entries = self._entries(values)
        norms = np.array([(1 + slopes[:, None] * entries).prod(axis=0) for slopes in self._slopes])
        return np.asarray(self._growth(values) / norms)

    def screen(self, bars: Array, peak: float) -> Screen:
        def scores(values: Array) -> Array:
            entries = self._entries(values)
            linear, quadratic = self._slopes @ entries, self._slopes**2 @ entries**2
            # log(1 + x) >= 2x / (2 + x) and Cauchy-Schwarz bound the product from below by two GEMMs.
            least = np.exp(linear**2 / (linear + quadratic / 2 + 1e-300))
            ratios = self._growth(values) / np.maximum(least, 1 + linear) / bars[:, None]
            return np.where(entries.any(axis=0), ratios.max(axis=0), 0)

        return scores


def sopt(problem: Problem) -> Outcome:
    scaling = column_scaling(problem)
    typical = 1 / column_squares(scaling) / problem.basis.shape[0]
    rule = Growing(elimination(problem), np.zeros(problem.modes), 0, typical)
    return problem.outcome(problem.filled(problem.spanning(rule), Oversampling))
