"""Q-DEIM: Z. Drmač and S. Gugercin, "A New Selection Operator for the Discrete Empirical Interpolation Method".

The rows are the column pivots of the QR factorization of U*, as in the constructive proof of its Theorem 2.1
(Businger and Golub's pivoting). Each step takes the row farthest from the span of those chosen.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg.dense import adjoint, reflected
from ..search.rule import Gain, ReducingRule, Reduction, Rule
from .gappy import oversample
from .problem import Outcome, Problem


@dataclass(frozen=True)
class PivotedQr(ReducingRule):
    """The orthonormal rows of `reducer` measure what the chosen rows do not span."""

    reducer: Array
    floor: float = Rule.floor
    spent: Array | None = None  # the direction that the last pick took out of `reducer`

    def gain(self) -> Gain:
        """Give each row its squared distance from the span: the column norm that pivoting compares."""
        return Gain(self.reducer, summed=True, spent=self.spent)

    def after(self, row: Array) -> Self:
        """Turn the row onto the first direction by a Householder reflection, and drop that direction."""
        directions = reflected(self.reducer, row)
        return type(self)(directions[1:], self.floor, spent=directions[0].copy())

    def after_all(self, rows: Array) -> Self:
        """Apply the reflections of all these rows at once."""
        if not len(rows):
            return self
        columns = self.reducer.T.copy()
        reflect = self.reduction(rows @ columns)
        reflect(columns)
        return type(self)(columns[:, len(rows) :].T.copy(), self.floor)

    def reduction(self, chosen: Array) -> Reduction:
        """Gather the b reflections into I - Y T Y*, as LAPACK's blocked QR does, so that they are two products."""
        count = len(chosen)
        packed, scales = np.linalg.qr(chosen.T, mode="raw")
        mirrors = np.triu(packed, 1)  # Y, transposed
        np.fill_diagonal(mirrors, 1)
        overlaps = np.triu(mirrors.conj() @ mirrors.T, 1)
        triangle = np.linalg.solve(np.eye(count) + scales[:, None] * overlaps, np.diag(scales))
        left = adjoint(mirrors)
        right = triangle.conj() @ mirrors

        def reflect(values: Array) -> None:
            values -= values @ left @ right

        return reflect


def start_pivoted_qr(problem: Problem) -> PivotedQr:
    """Return the rule before any row is chosen."""
    floor = Rule.floor * problem.survey.own_geometry.weakest**2
    return PivotedQr(np.eye(problem.modes, dtype=problem.basis.dtype), floor)


def choose_qdeim_rows(problem: Problem) -> Rows:
    """Return the kept rows, and then pivots until the rows determine all modes."""
    problem.needs_exact_copy = True
    return problem.span_modes(start_pivoted_qr(problem))


def qdeim(problem: Problem) -> Outcome:
    """Choose a row for each mode by pivoted QR, and any further points by GappyPOD+E."""
    problem.needs_packed_copy = problem.points > problem.modes
    rows = choose_qdeim_rows(problem)
    return problem.outcome(oversample(problem, rows))
