"""GappyPOD+E: Algorithm 1 of Peherstorfer, Drmač and Gugercin, "Stability of discrete empirical interpolation and
gappy proper orthogonal decomposition with randomized and deterministic sampling points" (2020).

Each extra point is the row that most raises a lower bound on sigma_min of the chosen rows. With g the gap between
their two smallest sigma^2, y the row's component along the weakest direction and s = g + |row|^2, the bound rises by
2 g y^2 / (s + sqrt(s^2 - 4 g y^2)).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg.dense import adjoint, weakest_direction
from ..search.rule import Gain, Rule
from .gnat import gnat
from .problem import Problem


@dataclass(frozen=True)
class Rise(Gain):
    """The rise without its factor 2 g, which all rows share, so that it survives g = 0. A row's size is y^2."""

    gap: float = 0.0

    def of(self, sizes: Array, squares: Array) -> Array:
        total = np.add(self.gap, squares, dtype=float)
        return np.asarray(sizes / (total + np.sqrt(np.maximum(total**2 - 4 * self.gap * sizes, 0)) + 1e-300))

    def needed(self, gain: float) -> tuple[float, float]:
        """The formula, solved for y^2."""
        return 2 * gain * self.gap * max(1 - 2 * gain, 0), 2 * gain


@dataclass(frozen=True)
class Gappy(Rule):
    chosen: Array
    gram: Array

    def gain(self) -> Gain:
        direction, gap = weakest_direction(self.chosen, self.gram)
        return Rise(direction[None], gap=gap)

    def after(self, row: Array) -> Self:
        return type(self)(np.vstack([self.chosen, row]), self.gram + row.conj()[:, None] * row)


def oversampled(problem: Problem, chosen: Rows) -> Rows:
    """With one mode there is no gap, and the largest entries are best."""
    if problem.modes == 1:
        return gnat(problem, chosen)
    return problem.filled(chosen, lambda rows: Gappy(rows, adjoint(rows) @ rows))
