"""Tell when a rule has done badly on this basis. Its rows stay; the user is told what does better."""

import math

from ..approximation.interpolation import SINGULAR, Interpolant
from .estimator import inverse_norm
from .problem import Problem
from .qdeim import pivoting

_FAR_WORSE = 10
_LEAST_EXPONENT = 0.05  # K well-placed points lower the constant like K^-0.5


def doubt_about(problem: Problem, method: str, chosen: Interpolant) -> str | None:
    """Return a warning if the rows could be much better."""
    modes, points, reached = problem.modes, problem.points, chosen.constant
    if method == "random" and not reached < SINGULAR:
        return "these random rows do not determine the modes; try another --seed"
    if method in ("minnorm", "random", "exhaustive") or (method == "qdeimr" and points == modes):
        return None
    if points >= 1.5 * modes and len(problem.keep) <= modes and reached > 1.5:
        before = inverse_norm(chosen.geometry.whiten(chosen.sampled[:modes]))
        if before < reached * (points / modes) ** _LEAST_EXPONENT:
            return (
                f"the {points - modes} extra points lowered the constant only from {before:.4g} to {reached:.4g}, "
                "as happens with localised modes; try --method minnorm"
            )
    if method in ("qdeim", "qdeimr", "maxvol"):
        return None
    # No rows can have a constant below this, so a smaller one needs no second opinion.
    lowest = math.sqrt(modes / points / problem.survey.peak) * problem.survey.own_geometry.weakest
    if reached < _FAR_WORSE * lowest:
        return None
    better = _pivoting_constant(problem)
    if _FAR_WORSE * better < reached:
        return f"{method} gave a constant of {reached:.4g} where {better:.4g} is possible; try --method minnorm"
    return None


def _pivoting_constant(problem: Problem) -> float:
    """Return the constant of Q-DEIM on promising rows alone."""
    spanned = problem.kept[problem.independent_places]
    rule = pivoting(problem).after_all(spanned.values)
    witness = problem.search.sketch(rule, problem.keep, problem.modes - len(spanned))
    if len(spanned):
        witness = spanned + witness
    if len(witness) < problem.modes:
        return math.inf
    with problem.engine.dense_work(problem.modes):
        return problem.outcome(witness).interpolant.constant
