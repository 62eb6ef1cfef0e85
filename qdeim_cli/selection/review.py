"""Tell when a rule has done badly on this basis. Its rows stay; the user is told what does better."""

import math

from ..approximation.interpolation import SINGULAR, Interpolant
from .estimator import inverse_norm
from .problem import Problem
from .qdeim import start_pivoted_qr

_FAR_WORSE = 10
_LEAST_EXPONENT = 0.05  # K well-placed points lower the constant like K^-0.5


def review_rows(problem: Problem, method: str, chosen: Interpolant) -> str | None:
    """Return a warning if the rows could be much better."""
    if method == "random" and not chosen.constant < SINGULAR:
        return "these random rows do not determine the modes; try another --seed"
    if method in ("minnorm", "random", "exhaustive"):
        return None
    warning = _review_extra_points(problem, chosen)
    if warning or method in ("qdeim", "qdeimr", "maxvol"):
        return warning
    return _compare_with_qdeim(problem, method, chosen.constant)


def _review_extra_points(problem: Problem, chosen: Interpolant) -> str | None:
    """Return a warning if many more points than modes have hardly lowered the constant."""
    modes, points, reached = problem.modes, problem.points, chosen.constant
    should_have_gained = points >= 1.5 * modes and len(problem.keep) <= modes and reached > 1.5
    if not should_have_gained:
        return None
    before = inverse_norm(chosen.geometry.whiten(chosen.sampled[:modes]))
    if before < reached * (points / modes) ** _LEAST_EXPONENT:
        return (
            f"the {points - modes} extra points lowered the constant only from {before:.4g} to {reached:.4g}, "
            "as happens with localised modes; try --method minnorm"
        )
    return None


def _compare_with_qdeim(problem: Problem, method: str, reached: float) -> str | None:
    """Return a warning if Q-DEIM easily finds a far lower constant."""
    survey = problem.survey
    # No rows can have a constant below this, so one near it needs no second opinion.
    lowest = math.sqrt(problem.modes / problem.points / survey.peak) * survey.own_geometry.weakest
    if reached < _FAR_WORSE * lowest:
        return None
    better = _sketch_qdeim_constant(problem)
    if _FAR_WORSE * better < reached:
        return f"{method} gave a constant of {reached:.4g} where {better:.4g} is possible; try --method minnorm"
    return None


def _sketch_qdeim_constant(problem: Problem) -> float:
    """Return the constant of Q-DEIM on promising rows alone."""
    kept = problem.independent_kept
    rule = start_pivoted_qr(problem).after_all(kept.values)
    rows = problem.search.sketch(rule, problem.keep, problem.modes - len(kept))
    if len(kept):
        rows = kept + rows
    if len(rows) < problem.modes:
        return math.inf
    with problem.engine.dense_work(problem.modes):
        return problem.outcome(rows).interpolant.constant
