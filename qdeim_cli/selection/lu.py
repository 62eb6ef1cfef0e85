"""Gaussian elimination with complete pivoting: section 2.1.2 of Drmač and Gugercin's paper on Q-DEIM."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import first_largest, squared
from ..search.rule import Gain, Rule
from .deim import eliminate
from .gappy import oversample
from .problem import Outcome, Problem


@dataclass(frozen=True)
class CompletePivoting(Rule):
    """`reducer @ row` is what elimination leaves of a row, in the columns that remain."""

    reducer: Array

    def gain(self) -> Gain:
        """Give each row the square of the largest entry that is left of it."""
        return Gain(self.reducer)

    def after(self, row: Array) -> Self:
        remainder = self.reducer @ row
        pivot = first_largest(squared(remainder))
        return type(self)(eliminate(self.reducer, remainder, pivot))


def lu(problem: Problem) -> Outcome:
    """Choose a row for each mode by complete pivoting, and any further points by GappyPOD+E."""
    smallest, _ = problem.survey.own_geometry.singular_range  # dividing by it keeps true pivots above the floor
    rule = CompletePivoting(np.eye(problem.modes, dtype=problem.basis.dtype) / smallest)
    rows = problem.span_modes(rule)
    return problem.outcome(oversample(problem, rows))
