"""The selection methods by name, and the one way to run them."""

from dataclasses import replace
from importlib import import_module
from typing import NamedTuple

from ..approximation.interpolation import SINGULAR
from ..engine.matrix import Matrix
from ..engine.sweep import Engine
from ..errors import QdeimError
from .problem import Constraints, Outcome, Problem, Settings
from .review import review_rows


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
    """Choose rows of the n x m basis by the named method. Refuse rows that do not determine the modes."""
    problem = Problem(engine, basis, constraints, settings)
    name = METHODS[method].module
    run_method = getattr(import_module(f".{name}", __package__), name)
    outcome: Outcome = run_method(problem)
    if problem.network:
        return outcome

    with engine.dense_work(problem.modes):
        is_regular = outcome.interpolant.constant < SINGULAR / 100
    if not is_regular and method != "random":
        raise _rank_deficient(basis, constraints)
    return replace(outcome, warning=review_rows(problem, method, outcome.interpolant))


def _rank_deficient(basis: Matrix, constraints: Constraints) -> QdeimError:
    if constraints.excluded or len(constraints.keep):
        detail = "on the rows that --exclude and --keep leave; free more rows, or lower --rank"
    else:
        detail = "to rounding; lower --rank"
    return QdeimError(f"{basis.name}: the basis is rank-deficient {detail}")
