"""Gaussian elimination with complete pivoting (section 2.1.2 of the paper)."""

from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg import first_largest, squared
from .deim import eliminate
from .gappy import oversampled
from .greedy import Greedy, Judge
from .problem import Outcome, Problem


class CompletePivoting(Greedy):
    """A row times `reducer` is what elimination leaves of it, in the columns that remain."""

    lookahead = 12  # each verified step is a GEMM of its own

    def __init__(self, reducer: Array) -> None:
        self.reducer = reducer

    def after(self, rows: Array) -> Self:
        reducer = self.reducer
        for row in rows:
            remainder = row @ reducer
            reducer = eliminate(reducer, remainder, first_largest(squared(remainder)))
        return type(self)(reducer)

    def judge(self, picks: Array) -> Judge:
        return _LargestRemainder([state.reducer.T for state in self.states(picks)])


class _LargestRemainder(Judge):
    def __init__(self, reducers: list[Array]) -> None:
        self._reducers = reducers

    def gains(self, values: Array) -> Array:
        return np.array([np.abs(reducer @ values.T).max(axis=0) ** 2 for reducer in self._reducers])


def lu(problem: Problem) -> Outcome:
    smallest = problem.search.own_geometry.singular_range[0]
    rule = CompletePivoting(np.eye(problem.modes, dtype=problem.basis.dtype) / smallest)
    return problem.outcome(oversampled(problem, problem.spanning(rule)))
