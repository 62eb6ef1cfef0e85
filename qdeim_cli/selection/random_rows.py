"""Rows drawn at random, with no regard for the basis: the baseline of Remark 3.4."""

import numpy as np

from ..engine.matrix import Array
from ..linalg import uniform_hash
from .problem import Outcome, Problem
from .search import too_few_rows


def random_rows(problem: Problem) -> Outcome:
    def lot(ids: Array, values: Array) -> Array:
        return np.where(values.any(axis=1), 1 / uniform_hash(ids, problem.settings.seed + 1), 0)

    drawn = problem.search.best_rows("Drawing rows", lot, problem.points)
    rows = (problem.kept + drawn.without(problem.keep))[: problem.points]
    if len(rows) < problem.points:
        raise too_few_rows(problem.basis, problem.points, len(rows))
    return problem.outcome(rows)
