"""POD bases, interpolation points and error bounds for matrices larger than memory.

`__all__` is the whole public API. Its names are imported on first use, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import ConstantNotMet, QdeimError, QdeimWarning, UsageError
from .version import __version__

if TYPE_CHECKING:
    from .jobs.bound import BoundResult, bound
    from .jobs.pod import PodResult, pod
    from .jobs.project import InterpolationResult, ProjectResult, interpolation_matrix, project
    from .jobs.select import SelectResult, select

__all__ = [
    "BoundResult",
    "ConstantNotMet",
    "InterpolationResult",
    "PodResult",
    "ProjectResult",
    "QdeimError",
    "QdeimWarning",
    "SelectResult",
    "UsageError",
    "__version__",
    "bound",
    "interpolation_matrix",
    "pod",
    "project",
    "select",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'qdeim_cli' has no attribute '{name}'")
    job = name.removesuffix("Result").lower()
    return getattr(import_module(f".jobs.{'project' if job.startswith('interpolation') else job}", __name__), name)


def __dir__() -> list[str]:
    return __all__
