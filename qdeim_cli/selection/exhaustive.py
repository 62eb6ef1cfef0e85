"""The rows of maximum volume, by trying every subset: the optimum of Theorem 2.1 in Drmač and Gugercin's paper."""

import math
from itertools import combinations, islice

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..errors import QdeimError
from ..linalg.dense import TIE, triangle
from ..search.search import too_few_rows
from .problem import Outcome, Problem

MAX_SUBSETS = 2_000_000
_HOPELESS_SIZE = 64  # there are far too many subsets of this size, and even counting them may take long
_BATCH_BYTES = 1 << 20


def exhaustive(problem: Problem) -> Outcome:
    """Choose the rows that have the largest volume together with the kept ones. A tie goes to the first subset."""
    basis, excluded = problem.basis, problem.excluded
    missing = problem.points - len(problem.keep)
    allowed = basis.shape[0] - len(problem.keep) - (excluded.count if excluded else 0)
    if min(missing, allowed - missing) > _HOPELESS_SIZE or math.comb(allowed, missing) > MAX_SUBSETS:
        raise QdeimError(
            f"{basis.name}: choosing {missing} of {allowed} rows gives more than {MAX_SUBSETS:,} subsets, too many for "
            "`exhaustive`; `--method maxvol` finds a local maximum"
        )
    kept = problem.kept
    if not missing:
        return problem.outcome(kept)

    needed = 4 * allowed * basis.row_bytes + 8 * basis.shape[0] + 16 * math.comb(allowed, missing)
    problem.engine.require(needed, f"{basis.name}: an exhaustive search")
    pool = _read_free_rows(problem)
    if len(pool) < missing:
        raise too_few_rows(basis, problem.points, len(pool) + len(kept))

    volumes = _log_volumes(problem, pool, missing)
    best_number = int(np.argmax(volumes >= volumes.max() - TIE / 2))
    subsets = combinations(range(len(pool)), missing)
    best = next(islice(subsets, best_number, None))
    return problem.outcome(kept + pool[list(best)])


def _read_free_rows(problem: Problem) -> Rows:
    """Read the rows that are neither kept, excluded nor zero."""
    ids = np.arange(problem.basis.shape[0])
    if problem.excluded:
        ids = ids[~problem.excluded.contains(ids)]
    return problem.survey.fetch(ids).without(problem.keep).nonzero()


@np.errstate(divide="ignore", invalid="ignore")  # a singular subset has the logarithm -inf
def _log_volumes(problem: Problem, pool: Rows, size: int) -> Array:
    """Compute the log volume of each subset of the pool with the kept rows, in the order of `combinations`."""
    kept = problem.kept.values
    subsets = combinations(range(len(pool)), size)
    batch_size = 1 + _BATCH_BYTES // (problem.points * problem.basis.row_bytes)
    volumes = []
    while batch := list(islice(subsets, batch_size)):
        repeated = np.broadcast_to(kept, (len(batch), *kept.shape))
        stack = np.concatenate([repeated, pool.values[np.array(batch)]], axis=1)
        square = stack if problem.points == problem.modes else triangle(stack)
        volumes.append(np.linalg.slogdet(square).logabsdet)
    return np.concatenate(volumes)
