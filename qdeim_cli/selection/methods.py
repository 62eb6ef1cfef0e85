"""The selection methods by name, and the one way to run them."""

from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

from ..approximation.interpolation import SINGULAR
from ..engine.matrix import Matrix
from ..engine.sweep import Engine
from ..errors import QdeimError
from .problem import Constraints, Outcome, Problem, Settings
from .review import doubt_about


class Method(NamedTuple):
    module: str  # it has a function of its own name, from a `Problem` to an `Outcome`
    seeded: bool = False
    weighs_modes: bool = False  # it needs a model, and `Constraints.network`


METHODS = {
    "qdeim": Method("qdeim"),
    "deim": Method("deim"),
    "qdeimr": Method("qdeimr", seeded=True),
    "maxvol": Method("maxvol"),
    "minnorm": Method("minnorm"),
    "minerror": Method("minerror", weighs_modes=True),
    "sopt": Method("sopt"),
    "lu": Method("lu"),
    "exhaustive": Method("exhaustive"),
    "random": Method("random_rows", seeded=True),
}


def choose(engine: Engine, basis: Matrix, method: str, constraints: Constraints, settings: Settings) -> Outcome:
    """Rows of the n x m basis, with their interpolant."""
    module, problem = METHODS[method].module, Problem(engine, basis, constraints, settings)
    outcome: Outcome = getattr(import_module(f".{module}", __package__), module)(problem)
    if problem.network:
        return outcome
    with engine.dense_work(problem.modes):
        constant = outcome.interpolant.constant
    if method != "random" and not constant < SINGULAR / 100:
        limited = " on the rows that --exclude and --keep leave; free more rows, or lower --rank"
        raise QdeimError(
            f"{basis.name}: the basis is rank-deficient"
            + (limited if constraints.excluded or len(constraints.keep) else " to rounding; lower --rank")
        )
    return replace(outcome, warning=doubt_about(problem, method, outcome.interpolant))
