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
from .gappy import oversampled
from .problem import Outcome, Problem


@dataclass(frozen=True)
class Pivoting(ReducingRule):
    """The orthonormal rows of `reducer` measure what the chosen rows do not span."""

    reducer: Array
    floor: float = Rule.floor
    spent: Array | None = None

    def gain(self) -> Gain:
        """The squared distance from the span: the column norm that pivoting compares."""
        return Gain(self.reducer, summed=True, spent=self.spent)

    def after(self, row: Array) -> Self:
        """A Householder reflection turns the row onto the first direction, which then leaves."""
        turned = reflected(self.reducer, row)
        return type(self)(turned[1:], self.floor, spent=turned[0].copy())

    def after_all(self, rows: Array) -> Self:
        if not len(rows):
            return self
        turned = self.reducer.T.copy()
        self.reduction(rows @ turned)(turned)
        return type(self)(turned[:, len(rows) :].T.copy(), self.floor)

    def reduction(self, chosen: Array) -> Reduction:
        """Gather the b reflections into I - V T V*, as LAPACK's blocked QR does, so that they are two products."""
        count = len(chosen)
        packed, scales = np.linalg.qr(chosen.T, mode="raw")
        mirrors = np.triu(packed, 1)  # V, transposed
        np.fill_diagonal(mirrors, 1)
        overlaps = np.triu(mirrors.conj() @ mirrors.T, 1)
        triangle = np.linalg.solve(np.eye(count) + scales[:, None] * overlaps, np.diag(scales))
        left, right = adjoint(mirrors), triangle.conj() @ mirrors

        def reflect(values: Array) -> None:
            values -= values @ left @ right

        return reflect


def pivoting(problem: Problem) -> Pivoting:
    floor = Rule.floor * problem.survey.own_geometry.weakest**2
    return Pivoting(np.eye(problem.modes, dtype=problem.basis.dtype), floor)


def pivot_rows(problem: Problem) -> Rows:
    problem.reduces = True
    return problem.spanning(pivoting(problem))


def qdeim(problem: Problem) -> Outcome:
    problem.screens = problem.points > problem.modes
    return problem.outcome(oversampled(problem, pivot_rows(problem)))
