"""Rows drawn at random: the baseline of Remark 3.4 in Drmač and Gugercin's paper on Q-DEIM."""

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import uniform_hash
from ..search.search import too_few_rows
from .problem import Outcome, Problem


def random_rows(problem: Problem) -> Outcome:
    def lot(ids: Array, values: Array) -> Array:
        return np.where(values.any(axis=1), 1 / uniform_hash(ids, problem.settings.seed + 1), 0)

    problem.screens = False
    drawn = problem.survey.best_rows("Drawing rows", lot, problem.points)
    rows = (problem.kept + drawn.without(problem.keep))[: problem.points]
    if len(rows) < problem.points:
        raise too_few_rows(problem.basis, problem.points, len(rows))
    return problem.outcome(rows)
