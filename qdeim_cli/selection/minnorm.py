"""Lower the constant directly, by swaps from Q-DEIM's and DEIM's rows. The best rows seen are kept.

This method is our own, and docs/methods.md describes it. The swaps work on *whitened* rows: those of an orthonormal
basis of the same span. `swaps.py` defines their *strength*, and the *shift*.
"""

import numpy as np

from ..engine.rows import Rows
from ..linalg.dense import uniform_hash
from .deim import choose_deim_rows
from .gappy import oversample
from .problem import Outcome, Problem
from .qdeim import choose_qdeim_rows
from .swaps import Swapper, strength

_SHIFTS = (0.0, 0.5, 0.75, 0.9, 0.97)  # fractions of the strength
_POOL_ROWS = 512
_WORKING_ROWS = 12_000
_SWEEPS = 2
_WORK = 1e10  # operations, over all rounds
_MOST_RESTARTS = 60
_HOPELESS = 1e-14  # the strength below which rounding decides the swaps


def minnorm(problem: Problem) -> Outcome:
    """Choose rows whose constant is at most that of Q-DEIM's or DEIM's."""
    stronger, weaker = _choose_starts(problem)
    best = _whiten(problem, stronger)
    if len(problem.keep) == problem.points or strength(best.values) < _HOPELESS:
        return problem.outcome(stronger)

    rounds = 1 if problem.survey.holds_all else _SWEEPS
    other_starts = [_whiten(problem, weaker)]
    for _ in range(rounds):
        working = _whiten(problem, _collect_replacements(problem, best) + stronger + weaker).distinct()
        swapper = Swapper(problem.engine, fixed=len(problem.keep), work=_WORK / rounds)
        best = _LocalSearch(swapper, working, best).run(other_starts)
        other_starts = []
    return problem.outcome(problem.survey.fetch(best.ids))


def _whiten(problem: Problem, rows: Rows) -> Rows:
    return Rows(rows.ids, problem.whiten(rows.values))


def _choose_starts(problem: Problem) -> list[Rows]:
    """Return Q-DEIM's rows and DEIM's, the stronger first. Q-DEIM's win a tie."""
    by_qdeim = oversample(problem, choose_qdeim_rows(problem))
    by_deim = choose_deim_rows(problem)
    if len(by_deim) < problem.points:  # more rows only lower the constant, so DEIM's need no exact extension
        spare = by_qdeim.without(by_deim.ids)[::-1]
        by_deim = (by_deim + spare)[: problem.points]
    return sorted([by_qdeim, by_deim], key=lambda rows: -round(strength(problem.whiten(rows.values)), 14))


def _collect_replacements(problem: Problem, chosen: Rows) -> Rows:
    """Collect rows with large entries in M. Only those can replace a chosen one without raising the constant."""
    survey = problem.survey
    if survey.holds_all and len(survey.sample) <= _WORKING_ROWS:
        return survey.sample
    fixed = len(problem.keep)
    operator = problem.whiten(np.eye(problem.modes)) @ np.linalg.pinv(chosen.values)  # M is the basis times this
    typical = survey.fetch(chosen.ids[fixed:])
    return problem.search.find_largest_entries(
        operator.T[fixed:], typical, count=_WORKING_ROWS * 3 // 4, spread_count=_WORKING_ROWS // 4
    )


class _LocalSearch:
    """Iterated local search among the `working` rows: descend, replace a few rows at random, and descend again."""

    def __init__(self, swapper: Swapper, working: Rows, best: Rows) -> None:
        self._swapper = swapper
        self._working = working
        self._best = best
        self._best_strength = strength(best.values)

    def run(self, other_starts: list[Rows]) -> Rows:
        """Descend from every start, then restart while work is left. Return the best rows seen."""
        for start in [self._best, *other_starts]:
            self._descend(start)
        for seed in range(_MOST_RESTARTS):
            if self._swapper.work_left <= 0:
                break
            self._descend(self._perturb_best(seed))
        return self._best

    def _descend(self, chosen: Rows) -> None:
        """Swap at each shift in turn, and note any rows that beat the best."""
        for fraction in _SHIFTS:
            current = strength(chosen.values)
            if self._swapper.work_left <= 0 or current < _HOPELESS:
                return
            shift = fraction * current
            pool = self._swapper.find_promising(chosen, self._working, shift, _POOL_ROWS)
            chosen = self._swapper.descend(chosen, pool, shift)
            reached = strength(chosen.values)
            if reached > self._best_strength * (1 + 1e-9):
                self._best = chosen
                self._best_strength = reached

    def _perturb_best(self, seed: int) -> Rows:
        """Return the best rows with a few of them replaced at random."""
        fixed = self._swapper.fixed
        free = len(self._best) - fixed
        count = min(free, 2 + free // 8)
        leaving = fixed + np.argsort(uniform_hash(np.arange(free), seed))[:count]
        others = self._working.without(self._best.ids)
        entering = np.argsort(uniform_hash(others.ids, seed))[:count]
        staying = np.delete(np.arange(len(self._best)), leaving[: len(entering)])
        return self._best[staying] + others[entering]
