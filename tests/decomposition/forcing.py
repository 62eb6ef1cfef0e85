"""A plan that names its routes, so that tests reach each of them with small matrices."""

from qdeim_cli.decomposition.plan import Route
from qdeim_cli.engine.matrix import single


def plan_of(*names, patience=10_000):
    """A stand-in for `plan_routes`. The whole spectrum still comes last."""

    def route_named(name, task):
        solver, precision = name.split("-")
        dtype = task.dtype if precision == "double" else single(task.dtype)
        return Route(solver, dtype, 8, patience, task.integer_path if precision == "16bit" else None)

    return lambda task: [route_named(name, task) for name in names]
