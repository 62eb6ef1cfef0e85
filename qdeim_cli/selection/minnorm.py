"""Lower the constant directly, by swaps from Q-DEIM's and DEIM's rows. The best rows seen are kept.

This method is our own, and docs/methods.md describes it.
"""

import numpy as np

from ..engine.rows import Rows
from ..linalg.dense import uniform_hash
from .deim import deim_rows
from .gappy import oversampled
from .problem import Outcome, Problem
from .qdeim import pivot_rows
from .swaps import Swapper, strength

_SHIFTS = (0.0, 0.5, 0.75, 0.9, 0.97)  # fractions of sigma_min^2
_POOL_ROWS = 512
_WORKING_ROWS = 12_000
_SWEEPS = 2
_WORK = 1e10
_MAX_KICKS = 60
_HOPELESS = 1e-14  # sigma_min^2 below which rounding decides the swaps


def minnorm(problem: Problem) -> Outcome:
    def whitened(rows: Rows) -> Rows:
        return Rows(rows.ids, problem.whiten(rows.values))

    starts = [oversampled(problem, pivot_rows(problem))]
    starts.append(deim_rows(problem))
    if len(starts[1]) < problem.points:  # more rows only lower the constant, so DEIM's need no exact extension
        starts[1] = (starts[1] + starts[0].without(starts[1].ids)[::-1])[: problem.points]
    starts.sort(key=lambda rows: -round(strength(whitened(rows).values), 14))
    best, other = map(whitened, starts)
    if len(problem.keep) == problem.points or strength(best.values) < _HOPELESS:
        return problem.outcome(starts[0])
    rounds = 1 if problem.survey.holds_all else _SWEEPS
    for number in range(rounds):
        working = whitened(_working_set(problem, best) + starts[0] + starts[1])
        improver = _Improver(Swapper(problem.engine, len(problem.keep), _WORK / rounds), working.distinct(), best)
        best = improver.run([] if number else [other])
    return problem.outcome(problem.survey.fetch(best.ids))


def _working_set(problem: Problem, chosen: Rows) -> Rows:
    """Only rows with a large entry in M can replace a chosen one without raising the constant."""
    if problem.survey.holds_all and len(problem.survey.sample) <= _WORKING_ROWS:
        return problem.survey.sample
    operator = problem.whiten(np.eye(problem.modes)) @ np.linalg.pinv(chosen.values)
    free = slice(len(problem.keep), None)
    typical = problem.survey.fetch(chosen.ids[free])
    return problem.search.largest_entries(operator.T[free], typical, _WORKING_ROWS * 3 // 4, _WORKING_ROWS // 4)


class _Improver:
    """Iterated local search: descend, then kick a few rows out at random and descend again."""

    def __init__(self, swapper: Swapper, working: Rows, best: Rows) -> None:
        self._swapper, self._working = swapper, working
        self._best, self._strength = best, strength(best.values)

    def run(self, other_starts: list[Rows]) -> Rows:
        for start in [self._best, *other_starts]:
            self._polish(start)
        for kick in range(_MAX_KICKS):
            if self._swapper.work_left <= 0:
                break
            self._polish(self._kicked(kick))
        return self._best

    def _polish(self, chosen: Rows) -> None:
        for fraction in _SHIFTS:
            current = strength(chosen.values)
            if self._swapper.work_left <= 0 or current < _HOPELESS:
                return
            pool = self._swapper.promising(chosen, self._working, fraction * current, _POOL_ROWS)
            chosen = self._swapper.descend(chosen, pool, fraction * current)
            if (reached := strength(chosen.values)) > self._strength * (1 + 1e-9):
                self._best, self._strength = chosen, reached

    def _kicked(self, seed: int) -> Rows:
        fixed = self._swapper.fixed
        free = len(self._best) - fixed
        count = min(free, 2 + free // 8)
        leaving = fixed + np.argsort(uniform_hash(np.arange(free), seed))[:count]
        others = self._working.without(self._best.ids)
        entering = np.argsort(uniform_hash(others.ids, seed))[:count]
        staying = np.delete(np.arange(len(self._best)), leaving[: len(entering)])
        return self._best[staying] + others[entering]
