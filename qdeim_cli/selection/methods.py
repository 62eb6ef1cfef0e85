"""The selection methods by name."""

from collections.abc import Callable
from importlib import import_module

from .problem import Outcome, Problem

# Each is the function of the same name in its module, imported when it is used.
METHODS = {
    "qdeim": "qdeim",
    "deim": "deim",
    "qdeimr": "qdeimr",
    "maxvol": "maxvol",
    "minnorm": "minnorm",
    "sopt": "sopt",
    "lu": "lu",
    "exhaustive": "exhaustive",
    "random": "random_rows",
}


SEEDED = ("qdeimr", "random")


def method_named(name: str) -> Callable[[Problem], Outcome]:
    method: Callable[[Problem], Outcome] = getattr(import_module(f".{METHODS[name]}", __package__), METHODS[name])
    return method
