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
from .gnat import fill_by_gnat
from .problem import Outcome, Problem

_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class PartialPivoting(ReducingRule):
    """`reducer @ row` holds a row's residuals in the modes that remain."""

    reducer: Array

    def gain(self) -> Gain:
        """Give each row its squared residual in the next mode."""
        return Gain(self.reducer[:1].copy())

    def after(self, row: Array) -> Self:
        return type(self)(eliminate(self.reducer, self.reducer @ row, pivot=0))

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
    """Subtract multiples of the pivot mode so that a row with this remainder vanishes, and drop that mode."""
    others = np.arange(len(reducer)) != pivot
    divisor = remainder[pivot] or 1  # a singular selection is refused later
    multipliers = remainder[others, None] / divisor
    return np.asarray(reducer[others] - multipliers * reducer[pivot])


def start_partial_pivoting(problem: Problem) -> PartialPivoting:
    """Return the rule before any row is chosen, with the modes in an order that suits the kept rows.

    Each kept row stands for the first mode that is left, or for a later one if its residual vanishes there.
    """
    reducer = problem.unit_modes
    modes_left = list(range(problem.modes))
    modes_used = []
    for row in problem.independent_kept.values:
        remainder = reducer @ row
        sizes = np.abs(remainder)
        pivot = int(np.argmax(sizes > _NEGLIGIBLE * sizes.max()))
        reducer = eliminate(reducer, remainder, pivot)
        modes_used.append(modes_left.pop(pivot))
    return PartialPivoting(problem.unit_modes[modes_used + modes_left])


def choose_deim_rows(problem: Problem) -> Rows:
    """Return the kept rows, and then DEIM's until the rows determine all modes."""
    return problem.span_modes(start_partial_pivoting(problem))


def deim(problem: Problem) -> Outcome:
    """Choose a row for each mode by DEIM, or more points than modes by GNAT's rule."""
    oversamples = problem.points > problem.modes
    problem.needs_packed_copy = oversamples
    problem.needs_exact_copy = not oversamples
    if not oversamples:
        return problem.outcome(choose_deim_rows(problem))

    rows = fill_by_gnat(problem, problem.kept)
    # Kept rows use up the first modes' shares even if those modes vanish there. Then DEIM must span first.
    if len(problem.keep) and not np.linalg.cond(problem.whiten(rows.values)) < 1 / _NEGLIGIBLE:
        rows = fill_by_gnat(problem, choose_deim_rows(problem))
    return problem.outcome(rows)
