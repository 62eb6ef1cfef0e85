"""DEIM (Algorithm 1 of the paper): Gaussian elimination with partial pivoting. With more points, GNAT's rule."""

from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg import column_squares
from .greedy import Greedy, Judge, Projection
from .problem import Outcome, Problem

_NEGLIGIBLE = 1e-10


class Elimination(Greedy):
    """A row times `reducer` is what elimination leaves of it, in the columns that remain."""

    def __init__(self, reducer: Array) -> None:
        self.reducer = reducer

    def pivot_column(self, remainder: Array) -> int:
        # The first, unless a row that the user keeps happens to vanish there.
        sizes = np.abs(remainder)
        return int(np.argmax(sizes > _NEGLIGIBLE * sizes.max()))

    def eliminate(self, row: Array) -> tuple[int, Array]:
        """The column that this row removes, and the multiples of it to subtract from all."""
        remainder = row @ self.reducer
        column = self.pivot_column(remainder)
        return column, remainder / (remainder[column] or 1)

    def after(self, rows: Array) -> Self:
        state = self
        for row in rows:
            column, multiples = state.eliminate(row)
            reducer = state.reducer - np.outer(state.reducer[:, column], multiples)
            state = type(self)(np.delete(reducer, column, axis=1) if column else reducer[:, 1:])
        return state

    def judge(self, picks: Array) -> Judge:
        return Projection(np.array([state.reducer[:, 0] for state in self.states(picks)]))


def column_scaling(problem: Problem) -> Array:
    """The diagonal matrix that gives each mode unit norm. DEIM's choices do not depend on it."""
    modes = np.eye(problem.modes, dtype=problem.basis.dtype)
    return np.asarray(modes / np.sqrt(column_squares(problem.search.own_geometry.stretch(modes))))


class Gnat(Greedy):
    """Each mode takes its share of the points where its least-squares fit by the earlier modes is worst."""

    def __init__(self, chosen: Array, scaling: Array, points: int, known: tuple[int, Array] | None = None) -> None:
        self._chosen, self._scaling, self._points = chosen, scaling, points
        self._known = known

    def after(self, rows: Array) -> Self:
        return type(self)(np.vstack([self._chosen, rows]), self._scaling, self._points, self._known)

    def direction(self) -> Array:
        modes = len(self._scaling)
        share, extra = divmod(self._points, modes)
        starts = np.arange(modes) * share + np.minimum(np.arange(modes), extra)
        mode = int(np.searchsorted(starts, len(self._chosen), side="right")) - 1
        if self._known is None or self._known[0] != mode:
            rows = self._chosen[: starts[mode]] @ self._scaling[:, : mode + 1]
            fit = np.linalg.lstsq(rows[:, :mode], rows[:, mode])[0] if mode else []
            self._known = mode, self._scaling[:, : mode + 1] @ np.append(np.negative(fit), 1)
        return self._known[1]

    def judge(self, picks: Array) -> Judge:
        return Projection(np.array([state.direction() for state in self.states(picks)]))


def deim_rows(problem: Problem) -> Rows:
    return problem.spanning(Elimination(column_scaling(problem)))


def deim(problem: Problem) -> Outcome:
    if problem.points == problem.modes:
        return problem.outcome(deim_rows(problem))
    problem.independent(problem.search.own_geometry.whiten(problem.kept.values))
    return problem.outcome(
        problem.filled(problem.kept, lambda kept: Gnat(kept, column_scaling(problem), problem.points))
    )
