"""Gram products in 16-bit integers, which x86 processors do two to four times as fast as in single precision.

They only propose vectors, which `verify.py` then judges. Without the compiled kernel, no route asks for them.
"""

import os
from importlib import import_module
from typing import Any

import numpy as np

from ..engine.matrix import Array, length

try:
    _kernel: Any = import_module("._gram16", __package__)
except ImportError:
    _kernel = None

PANEL = 48  # a piece of the product starts at a multiple of this
_SEGMENT = 128
_CACHE_LINE = 64
PATHS: list[str] = _kernel.paths() if _kernel else []


def chosen_path() -> str | None:
    """Name the instruction set to use, or return None if there is none, or QDEIM_KERNEL asks for another."""
    wanted = os.environ.get("QDEIM_KERNEL")
    for path in PATHS:
        if not wanted or path == wanted:
            return path
    return None


class RoundedBlock:
    """A real single-precision block B of rows, with each entry rounded to about 1e-4 of its column's size."""

    def __init__(self, values: Array, path: str) -> None:
        self._path = PATHS.index(path)
        panels = -(-values.shape[1] // PANEL)
        padded_rows = -(-len(values) // _SEGMENT) * _SEGMENT
        size = 2 * panels * PANEL * padded_rows
        room = np.empty(size + _CACHE_LINE, np.uint8)
        start = -room.ctypes.data % _CACHE_LINE
        self._lines = room[start : start + size]
        self._units = np.empty(panels * PANEL, np.float32)
        _kernel.pack(self._path, values, self._lines, self._units)

    def multiply(self, rows: slice, columns: slice, out: Array) -> None:
        """Write a piece of B'B to `out`. It must be a square on the diagonal, or lie above the diagonal."""
        box = (rows.start, length(rows), columns.start, length(columns))
        _kernel.multiply(self._path, self._lines, self._units, *box, out)
