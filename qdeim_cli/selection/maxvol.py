"""Maxvol: Remark 2.3 of Drmač and Gugercin's paper on Q-DEIM.

Putting row i in place of the j-th chosen row multiplies the volume by |M_ij|, where M is the interpolation matrix.
Starting from Q-DEIM's rows, swap until no swap raises the volume by more than 1%.
"""

from dataclasses import replace

import numpy as np

from ..approximation.bounds import dominant_bound
from ..approximation.interpolation import SINGULAR
from ..engine.rows import Rows
from ..linalg.dense import first_largest, squared
from .gappy import oversample
from .problem import Outcome, Problem
from .qdeim import choose_qdeim_rows

TOLERANCE = 1.01
_POOL_ROWS = 6144


def maxvol(problem: Problem) -> Outcome:
    """Choose m rows of locally maximal volume, and any further points by GappyPOD+E."""
    pivots = choose_qdeim_rows(problem)[len(problem.keep) :]
    fixed = len(problem.independent_kept)
    square = _swap_in_basis(problem, problem.independent_kept + pivots, fixed)
    outcome = problem.outcome(oversample(problem, problem.kept + square[fixed:]))
    if fixed or problem.excluded:  # the bound needs every swap to be allowed
        return outcome
    return replace(outcome, certified_bound=dominant_bound(problem.basis.shape[0], problem.modes, TOLERANCE))


def _swap_in_basis(problem: Problem, square: Rows, fixed: int) -> Rows:
    """Collect the rows with the largest entries of M and swap among them, until that changes nothing."""
    while fixed < problem.modes and np.linalg.cond(problem.whiten(square.values)) < SINGULAR:
        directions = np.linalg.inv(square.values)[:, fixed:].T
        pool = problem.search.find_largest_entries(
            directions, square[fixed:], count=_POOL_ROWS, spread_count=_POOL_ROWS // 3, certain=TOLERANCE**2
        )
        swapped = _swap_in_pool(square, pool, fixed)
        if np.array_equal(swapped.ids, square.ids):
            return swapped
        square = swapped
    return square


def _swap_in_pool(square: Rows, pool: Rows, fixed: int) -> Rows:
    """Swap at the largest |M_ij| in the pool while it exceeds the tolerance. The first `fixed` rows stay."""
    pool = (pool + square).distinct()
    places = np.searchsorted(pool.ids, square.ids)
    entries = pool.values @ np.linalg.inv(square.values)[:, fixed:]
    while entries.size:
        row, column = divmod(first_largest(squared(entries).ravel()), entries.shape[1])
        if abs(entries[row, column]) <= TOLERANCE:
            break
        # A swap changes M by rank one.
        change = entries[row].copy()
        change[column] -= 1
        entries -= np.outer(entries[:, column], change / entries[row, column])
        places[fixed + column] = row
    return pool[places]
