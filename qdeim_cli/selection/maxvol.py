"""Maxvol: Remark 2.3 of Drmač and Gugercin's paper on Q-DEIM.

Starting from Q-DEIM's rows, swap until no swap raises the volume by more than 1%.
"""

from dataclasses import replace

import numpy as np

from ..approximation.bounds import dominant_bound
from ..approximation.interpolation import SINGULAR
from ..engine.rows import Rows
from ..linalg.dense import first_largest, squared
from .gappy import oversampled
from .problem import Outcome, Problem
from .qdeim import pivot_rows

TOLERANCE = 1.01
_POOL_ROWS = 6144


def dominate(chosen: Rows, pool: Rows, fixed: int) -> Rows:
    """Swap at the largest |M_ij| in the pool while it exceeds the tolerance. The first `fixed` rows stay."""
    pool = (pool + chosen).distinct()
    places = np.searchsorted(pool.ids, chosen.ids)
    entries = pool.values @ np.linalg.inv(chosen.values)[:, fixed:]
    while entries.size:
        row, column = divmod(first_largest(squared(entries).ravel()), entries.shape[1])
        if abs(entries[row, column]) <= TOLERANCE:
            break
        change = entries[row].copy()
        change[column] -= 1
        entries -= np.outer(entries[:, column], change / entries[row, column])
        places[fixed + column] = row
    return pool[places]


def maxvol(problem: Problem) -> Outcome:
    start = pivot_rows(problem)
    places = problem.independent_places
    fixed = len(places)
    square = start[[*places, *range(len(problem.keep), len(start))]]
    while fixed < problem.modes and np.linalg.cond(problem.whiten(square.values)) < SINGULAR:
        directions = np.linalg.inv(square.values)[:, fixed:].T
        pool = problem.search.largest_entries(
            directions, square[fixed:], _POOL_ROWS, _POOL_ROWS // 3, certain=TOLERANCE**2
        )
        before, square = square, dominate(square, pool, fixed)
        if (before.ids == square.ids).all():
            break
    outcome = problem.outcome(oversampled(problem, problem.kept + square[fixed:]))
    if fixed or problem.excluded:
        return outcome
    return replace(outcome, certified_bound=dominant_bound(problem.basis.shape[0], problem.modes, TOLERANCE))
