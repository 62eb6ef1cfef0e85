"""S-OPT: Shin and Xiu, "Nonadaptive quasi-optimal points selection for least squares linear regression" (2016):
their greedy algorithm, with the same rows as libROM's S_OPT.

With A the chosen rows of the leading modes, each step adds the row that maximises det(A*A) over the product of A's
squared column norms. A new row a multiplies that product by prod(1 + |a_k|^2 / sums_k).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import column_squares, reflected, row_squares, squared, triangle
from ..search.rule import Gain, Rule
from .deim import Elimination, elimination
from .problem import Outcome, Problem

_FLOOR = 1e-200  # the ratios have no natural size


@dataclass(frozen=True)
class Growing(Rule):
    """Fewer rows than modes: A is square, and its determinant grows by DEIM's residual."""

    floor = _FLOOR
    deim: Elimination
    sums: Array  # the squared column norms of the chosen rows
    least: Array  # what stands in for a sum that vanishes
    count: int = 0

    def gain(self) -> Gain:
        # With one row the ratio is always 1, so the first step looks at the first mode alone.
        columns = self.count + 1 if self.count else 0
        return replace(self.deim.gain(), slopes=1 / np.maximum(self.sums, self.least)[:columns])

    def after(self, row: Array) -> Self:
        return type(self)(self.deim.after(row), self.sums + squared(row), self.least, self.count + 1)


@dataclass(frozen=True)
class Oversampling(Rule):
    """More rows than modes: the determinant grows by 1 + a (A*A)^-1 a*, which is 1 + |root @ a|^2."""

    floor = _FLOOR
    root: Array
    sums: Array
    spent: Array | None = None

    def gain(self) -> Gain:
        return Gain(self.root, summed=True, spent=self.spent, base=1, slopes=1 / np.maximum(self.sums, 1e-300))

    def after(self, row: Array) -> Self:
        """Sherman and Morrison's formula: only the direction of the new row shrinks."""
        root = reflected(self.root, row)
        leverage = float(row_squares((self.root @ row)[None])[0])
        spent = root[0] * math.sqrt(leverage / (1 + leverage))
        root[0] /= math.sqrt(1 + leverage)
        return type(self)(root, self.sums + squared(row), spent)


def sopt(problem: Problem) -> Outcome:
    def oversampling(chosen: Array) -> Rule:
        return Oversampling(np.linalg.pinv(triangle(chosen), rcond=1e-15).T, column_squares(chosen))

    least = 1e-26 / column_squares(problem.unit_modes) / problem.basis.shape[0]
    rows = problem.spanning(Growing(elimination(problem), np.zeros(problem.modes), least))
    return problem.outcome(problem.filled(rows, oversampling))
