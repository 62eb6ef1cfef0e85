"""Which screen runs: the compiled kernel with the widest instructions at hand, or NumPy if it was not built."""

import os
from importlib import import_module
from typing import Any

from ..errors import UsageError

try:
    compiled: Any = import_module("._kernel", __package__)
except ImportError:
    compiled = None

PATHS: list[str] = [*compiled.paths(), "numpy"] if compiled else ["numpy"]  # fastest first


def chosen_path() -> str:
    """Return the path that QDEIM_KERNEL names, or else the fastest."""
    path = os.environ.get("QDEIM_KERNEL") or PATHS[0]
    if path not in PATHS:
        raise UsageError(f"QDEIM_KERNEL cannot be '{path}' on this installation; choose from {', '.join(PATHS)}")
    return path
