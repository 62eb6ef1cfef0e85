"""Gaussian elimination with complete pivoting: section 2.1.2 of Drmač and Gugercin's paper on Q-DEIM."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import first_largest, squared
from ..search.rule import Gain, Rule
from .deim import eliminate
from .gappy import oversampled
from .problem import Outcome, Problem


@dataclass(frozen=True)
class CompletePivoting(Rule):
    """`reducer @ row` is what elimination leaves of a row, in the columns that remain."""

    reducer: Array

    def gain(self) -> Gain:
        """The square of the largest entry that is left."""
        return Gain(self.reducer)

    def after(self, row: Array) -> Self:
        remainder = self.reducer @ row
        return type(self)(eliminate(self.reducer, remainder, first_largest(squared(remainder))))


def lu(problem: Problem) -> Outcome:
    smallest = problem.survey.own_geometry.singular_range[0]
    rule = CompletePivoting(np.eye(problem.modes, dtype=problem.basis.dtype) / smallest)
    return problem.outcome(oversampled(problem, problem.spanning(rule)))
