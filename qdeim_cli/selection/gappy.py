"""GappyPOD+E (Peherstorfer, Drmač and Gugercin 2020): add the row that most raises a lower bound on sigma_min.

With g the gap between the two smallest sigma^2 of the chosen rows, y the new row's component along the weakest
direction and s = g + |row|^2, the bound rises by 2 g y^2 / (s + sqrt(s^2 - 4 g y^2)). The gain leaves out 2 g, which
all rows share, so that it survives g = 0.
"""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg import row_squares, triangle
from .deim import Gnat, column_scaling
from .greedy import Greedy, Judge, Pool, Screen, lowered, single, squared_components
from .problem import Problem


class Gappy(Greedy):
    lookahead = 40

    def __init__(self, chosen: Array) -> None:
        self._chosen = chosen

    def after(self, rows: Array) -> Self:
        return type(self)(np.vstack([self._chosen, rows]))

    def weakest(self) -> tuple[Array, float]:
        """From the rows afresh: if sigma_min is repeated, rounding picks the direction, and must always pick alike."""
        _, sigma, directions = np.linalg.svd(triangle(self._chosen))
        return directions[-1].conj(), float(sigma[-2] ** 2 - sigma[-1] ** 2)

    def judge(self, picks: Array) -> Judge:
        directions, gaps = zip(*(state.weakest() for state in self.states(picks)), strict=True)
        return _EigenvalueBound(np.array(directions), np.array(gaps)[:, None])

    def walk(self, pool: Pool) -> Iterator[int]:
        """The gain is at most y^2 / (2 max(g, |row|^2)). That bound, in single precision, leaves few rows to judge."""
        norms = np.sqrt(row_squares(pool.values))
        rough = single(pool.values)
        rounding = 1e-7 * (rough.shape[1] + 8) * norms
        state = self
        while not pool.exhausted:
            direction, gap = state.weakest()
            judge = _EigenvalueBound(direction[None], np.array([[gap]]))
            bounds = (np.abs(rough @ direction.astype(rough.dtype)) + rounding) / np.maximum(norms, math.sqrt(gap))
            reached = judge.gains(pool.values[[pool.best(bounds, 0)]])[0, 0]
            close = np.flatnonzero(bounds >= 0.999 * math.sqrt(2 * reached))
            gains = np.zeros(len(bounds))
            gains[close] = judge.gains(pool.values[close])[0]
            place = pool.take_best(gains, self.floor)
            yield place
            state = state.after(pool.values[place, None])


class _EigenvalueBound(Judge):
    def __init__(self, directions: Array, gaps: Array) -> None:
        self._directions, self._gaps = directions, gaps

    def gains(self, values: Array) -> Array:
        along = squared_components(self._directions, values)
        total = self._gaps + row_squares(values)
        return np.asarray(along / (total + np.sqrt(np.maximum(total**2 - 4 * self._gaps * along, 0)) + 1e-300))

    def screen(self, bars: Array, peak: float) -> Screen:
        """By the bound of `Gappy.walk`."""
        directions = self._directions / np.sqrt(2 * bars)[:, None]
        directions, slack = lowered(directions, np.linalg.norm(directions, axis=1).max())
        gaps = self._gaps.astype(directions.real.dtype)

        def scores(values: Array) -> Array:
            bounds = squared_components(directions, values)
            bounds /= np.maximum(gaps, row_squares(values).astype(gaps.dtype) + 1e-37)
            return np.asarray(bounds.max(axis=0) * slack)

        return scores


def oversampled(problem: Problem, chosen: Rows) -> Rows:
    if problem.modes == 1:  # there is no gap, and the largest entries are best
        return problem.filled(chosen, lambda rows: Gnat(rows, column_scaling(problem), problem.points))
    return problem.filled(chosen, Gappy)
