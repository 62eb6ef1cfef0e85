"""S-OPT: Shin and Xiu, "Nonadaptive quasi-optimal points selection for least squares linear regression" (2016):
their greedy algorithm, with the same rows as libROM's S_OPT.

With A the chosen rows of the leading modes, each step adds the row that maximises det(A*A) over the product of A's
squared column norms, the `sums`. A new row a multiplies that product by prod(1 + |a_k|^2 / sums_k).
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import column_squares, reflected, row_squares, squared, triangle
from ..search.rule import Gain, Rule
from .deim import PartialPivoting, start_partial_pivoting
from .problem import Outcome, Problem

_FLOOR = 1e-200  # the ratios have no natural size
_VANISHING = 1e-26  # of a mode's mean squared entry


@dataclass(frozen=True)
class SquareSopt(Rule):
    """The rule for fewer rows than modes. A is square, and its determinant grows by DEIM's residual."""

    floor = _FLOOR
    deim: PartialPivoting
    sums: Array
    least_sums: Array  # what stands in for a sum that vanishes
    count: int = 0  # of the rows chosen

    def gain(self) -> Gain:
        """Give each row DEIM's gain, over the growth of the column norms."""
        # With one row the ratio is always 1, so the first step looks at the first mode alone.
        columns = self.count + 1 if self.count else 0
        sums = np.maximum(self.sums, self.least_sums)
        return replace(self.deim.gain(), slopes=1 / sums[:columns])

    def after(self, row: Array) -> Self:
        return type(self)(self.deim.after(row), self.sums + squared(row), self.least_sums, self.count + 1)


@dataclass(frozen=True)
class TallSopt(Rule):
    """The rule for more rows than modes. The determinant grows by 1 + a (A*A)^-1 a*, which is 1 + |root @ a|^2."""

    floor = _FLOOR
    root: Array
    sums: Array
    spent: Array | None = None

    def gain(self) -> Gain:
        """Give each row the growth of the determinant, over that of the column norms."""
        return Gain(self.root, summed=True, spent=self.spent, base=1, slopes=1 / np.maximum(self.sums, 1e-300))

    def after(self, row: Array) -> Self:
        """Apply Sherman and Morrison's formula: only the direction of the new row shrinks."""
        root = reflected(self.root, row)
        components = self.root @ row
        leverage = float(row_squares(components[None])[0])
        spent = root[0] * math.sqrt(leverage / (1 + leverage))
        root[0] /= math.sqrt(1 + leverage)
        return type(self)(root, self.sums + squared(row), spent)


def _start_tall(chosen: Array) -> TallSopt:
    return TallSopt(root=np.linalg.pinv(triangle(chosen), rcond=1e-15).T, sums=column_squares(chosen))


def sopt(problem: Problem) -> Outcome:
    """Choose a row for each mode, and then any further points, by S-OPT."""
    least_sums = _VANISHING / column_squares(problem.unit_modes) / problem.basis.shape[0]
    square = SquareSopt(start_partial_pivoting(problem), np.zeros(problem.modes), least_sums)
    rows = problem.span_modes(square)
    return problem.outcome(problem.fill_points(rows, _start_tall))
