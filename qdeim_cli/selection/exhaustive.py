"""The rows of maximum volume, by trying every subset: the optimum of Theorem 2.1 in Drmač and Gugercin's paper."""

import math
from itertools import combinations, islice

import numpy as np

from ..errors import QdeimError
from ..linalg.dense import TIE, triangle
from ..search.search import too_few_rows
from .problem import Outcome, Problem

MAX_SUBSETS = 2_000_000
_BATCH_BYTES = 1 << 20


def exhaustive(problem: Problem) -> Outcome:
    basis, excluded = problem.basis, problem.excluded
    free = problem.points - len(problem.keep)
    allowed = basis.shape[0] - len(problem.keep) - (excluded.count if excluded else 0)
    if min(free, allowed - free) > 64 or math.comb(allowed, free) > MAX_SUBSETS:
        raise QdeimError(
            f"{basis.name}: choosing {free} of {allowed} rows gives more than {MAX_SUBSETS:,} subsets, too many for "
            "`exhaustive`; `--method maxvol` finds a local maximum"
        )
    survey, kept = problem.survey, problem.kept
    if not free:
        return problem.outcome(kept)
    needed = 4 * allowed * basis.row_bytes + 8 * basis.shape[0] + 16 * math.comb(allowed, free)
    problem.engine.require(needed, f"{basis.name}: an exhaustive search")
    ids = np.arange(basis.shape[0])
    pool = survey.fetch(ids[~excluded.contains(ids)] if excluded else ids).without(kept.ids).nonzero()
    if len(pool) < free:
        raise too_few_rows(basis, problem.points, len(pool) + len(kept))

    subsets = combinations(range(len(pool)), free)
    log_volumes = []
    while batch := list(islice(subsets, 1 + _BATCH_BYTES // (problem.points * basis.row_bytes))):
        fixed = np.broadcast_to(kept.values, (len(batch), *kept.values.shape))
        stack = np.concatenate([fixed, pool.values[np.array(batch)]], axis=1)
        square = stack if problem.points == problem.modes else triangle(stack)
        log_volumes.append(np.linalg.slogdet(square)[1])
    volumes = np.concatenate(log_volumes)
    best = int(np.argmax(volumes >= volumes.max() - TIE / 2))
    return problem.outcome(kept + pool[list(next(islice(combinations(range(len(pool)), free), best, None)))])
