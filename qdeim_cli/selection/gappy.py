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
from ..search.rule import Gain, Rule, SizeNeeded
from .gnat import fill_by_gnat
from .problem import Problem


@dataclass(frozen=True)
class BoundRise(Gain):
    """The rise without its factor 2 g, which all rows share, so that it survives g = 0. A row's size is y^2."""

    gap: float = 0.0

    def from_sizes(self, sizes: Array, squares: Array) -> Array:
        s = np.add(self.gap, squares, dtype=float)
        root = np.sqrt(np.maximum(s**2 - 4 * self.gap * sizes, 0))
        return np.asarray(sizes / (s + root + 1e-300))

    def size_needed(self, gain: float) -> SizeNeeded:
        """Solve the formula for y^2."""
        return SizeNeeded(fixed=2 * gain * self.gap * max(1 - 2 * gain, 0), growth=2 * gain)


@dataclass(frozen=True)
class GappyPodE(Rule):
    """`chosen` is the k x m rows so far, and `gram` their m x m Gram matrix."""

    chosen: Array
    gram: Array

    def gain(self) -> Gain:
        """Give each row the rise in the bound that it would bring."""
        direction, gap = weakest_direction(self.chosen, self.gram)
        return BoundRise(direction[None], gap=gap)

    def after(self, row: Array) -> Self:
        return type(self)(np.vstack([self.chosen, row]), self.gram + row.conj()[:, None] * row)


def oversample(problem: Problem, chosen: Rows) -> Rows:
    """Add rows, to some that determine the modes, until there are enough points."""
    if problem.modes == 1:  # there is no gap, and the largest entries are best
        return fill_by_gnat(problem, chosen)
    return problem.fill_points(chosen, lambda rows: GappyPodE(rows, adjoint(rows) @ rows))
