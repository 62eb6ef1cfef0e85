"""Rows drawn at random: the baseline of Remark 3.4 in Drmač and Gugercin's paper on Q-DEIM."""

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import uniform_hash
from ..search.scans import find_best_rows
from ..search.search import too_few_rows
from .problem import Outcome, Problem


def random_rows(problem: Problem) -> Outcome:
    """Choose nonzero rows uniformly: each draws a lot, and the highest lots win."""

    def draw_lots(ids: Array, values: Array) -> Array:
        return np.where(values.any(axis=1), 1 / uniform_hash(ids, problem.settings.seed + 1), 0)

    problem.needs_packed_copy = False
    drawn = find_best_rows(problem.survey, "Drawing rows", draw_lots, problem.points)
    rows = (problem.kept + drawn.without(problem.keep))[: problem.points]
    if len(rows) < problem.points:
        raise too_few_rows(problem.basis, problem.points, len(rows))
    return problem.outcome(rows)
