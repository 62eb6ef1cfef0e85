"""DEIM: Algorithm 1 of Drmač and Gugercin's paper on Q-DEIM, after Chaturantabut and Sorensen (2010).

Step j takes the row where mode j, interpolated by the earlier modes at the chosen rows, has the largest residual.
That is Gaussian elimination with partial pivoting.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..search.rule import Gain, ReducingRule, Reduction
from .gnat import gnat
from .problem import Outcome, Problem

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Elimination(ReducingRule):
    """`reducer @ row` holds a row's residuals in the modes that remain."""

    reducer: Array

    def gain(self) -> Gain:
        """The squared residual of the next mode."""
        return Gain(self.reducer[:1].copy())

    def after(self, row: Array) -> Self:
        return type(self)(eliminate(self.reducer, self.reducer @ row, 0))

    def reduction(self, chosen: Array) -> Reduction:
        """Subtract from each later mode its interpolant by the next b, which leaves their Schur complement."""
        count = len(chosen)
        try:
            fit = np.linalg.solve(chosen[:, :count], chosen[:, count:])
        except np.linalg.LinAlgError:  # the selection is singular, and will be refused for that
            fit = np.zeros_like(chosen[:, count:])

        def subtract(values: Array) -> None:
            values[:, count:] -= values[:, :count] @ fit

        return subtract


def eliminate(reducer: Array, remainder: Array, pivot: int) -> Array:
    """Subtract multiples of one mode so that a row with this remainder vanishes, and drop that mode."""
    others = np.arange(len(reducer)) != pivot
    return np.asarray(reducer[others] - (remainder[others, None] / (remainder[pivot] or 1)) * reducer[pivot])


def elimination(problem: Problem) -> Elimination:
    """Each kept row stands for the first mode that is left, or for a later one if its residual vanishes there."""
    scaling = reducer = problem.unit_modes
    left, used = list(range(problem.modes)), []
    for row in problem.kept.values[problem.independent_places]:
        remainder = reducer @ row
        pivot = int(np.argmax(np.abs(remainder) > _NEGLIGIBLE * np.abs(remainder).max()))
        reducer = eliminate(reducer, remainder, pivot)
        used.append(left.pop(pivot))
    return Elimination(scaling[used + left])


def deim_rows(problem: Problem) -> Rows:
    return problem.spanning(elimination(problem))


def deim(problem: Problem) -> Outcome:
    problem.screens = problem.points > problem.modes
    problem.reduces = not problem.screens
    if problem.points > problem.modes:
        rows = gnat(problem, problem.kept)
        # Kept rows use up the first modes' shares even if those modes vanish there. Then DEIM must span first.
        if not len(problem.keep) or np.linalg.cond(problem.whiten(rows.values)) < 1 / _NEGLIGIBLE:
            return problem.outcome(rows)
    return problem.outcome(gnat(problem, deim_rows(problem)))
