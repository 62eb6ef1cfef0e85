"""GappyPOD+E (Peherstorfer, Drmač and Gugercin 2020): add the row that most raises a lower bound on sigma_min.

With g the gap between the two smallest sigma^2 of the chosen rows, y the new row's component along the weakest
direction and s = g + |row|^2, the bound rises by 2 g y^2 / (s + sqrt(s^2 - 4 g y^2)). The gain leaves out 2 g, which
all rows share, so that it survives g = 0.
"""

from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg import row_squares, triangle
from .greedy import Greedy, Judge, squared_components
from .problem import Problem


class Gappy(Greedy):
    def __init__(self, chosen: Array) -> None:
        self._triangle = triangle(chosen)

    def after(self, rows: Array) -> Self:
        return type(self)(np.vstack([self._triangle, rows]))

    def weakest(self) -> tuple[Array, float]:
        _, sigma, directions = np.linalg.svd(self._triangle)
        # One mode has no second sigma; any positive gap then picks the largest entry.
        gap = sigma[-2] ** 2 - sigma[-1] ** 2 if len(sigma) > 1 else 2 * sigma[0] ** 2
        return directions[-1].conj(), float(gap)

    def judge(self, picks: Array) -> Judge:
        directions, gaps = zip(*(state.weakest() for state in self.states(picks)), strict=True)
        return _EigenvalueBound(np.array(directions), np.array(gaps)[:, None])


class _EigenvalueBound(Judge):
    def __init__(self, directions: Array, gaps: Array) -> None:
        self._directions, self._gaps = directions, gaps

    def gains(self, values: Array) -> Array:
        along = squared_components(self._directions, values)
        if values.shape[1] == 1:
            return along / self._gaps
        total = self._gaps + row_squares(values)
        return np.asarray(along / (total + np.sqrt(np.maximum(total**2 - 4 * self._gaps * along, 0)) + 1e-300))


def oversampled(problem: Problem, chosen: Rows) -> Rows:
    return problem.filled(chosen, Gappy)
