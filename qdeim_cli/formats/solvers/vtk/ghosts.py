"""VTK's ghost arrays, which have flags for each site and are no field.

A *hidden* site is not part of the data, and its values mean nothing. A *ghost* is one piece's copy of a site that
another piece owns.
"""

import threading
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ..geometry import as_indices
from ..renumbering import compute_checksum, estimate_rounding

GHOST_FLAGS = "vtkGhostType"
_GHOST_LEVELS = "vtkGhostLevels"  # before VTK 6.3: 0 for an owner, and else a ghost's distance from one
GHOST_ARRAYS = (GHOST_FLAGS, _GHOST_LEVELS)
_DUPLICATE = 1
_HIDDEN_POINT = 2
_REFINED_CELL = 8  # finer cells stand for it
_HIDDEN_CELL = 32
_HIDDEN = {"point": _HIDDEN_POINT, "cell": _REFINED_CELL | _HIDDEN_CELL}


class _OwnedGhosts(NamedTuple):
    ghosts: Array
    owners: Array  # of each of those


class GhostOwners:
    """Gives the ghosts in a stack of pieces their owners' values. Threads may share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._identity: Hashable = None  # of the latest mesh, which most steps share
        self._owned = _OwnedGhosts(np.empty(0, int), np.empty(0, int))

    def fill_ghosts(self, values: Array, is_ghost: Array, mesh: Hashable, read_positions: Callable[[], Array]) -> Array:
        """Return a copy of sites x components values in which ghosts have yielded. `mesh` identifies the positions."""
        identity = mesh, compute_checksum([is_ghost])
        with self._lock, np.errstate(invalid="ignore", over="ignore"):  # a damaged point may be infinite
            if identity != self._identity:
                self._owned = _find_owners(read_positions(), is_ghost)
                self._identity = identity
            owned = self._owned
        values = values.copy()
        values[owned.ghosts] = values[owned.owners]
        return values


def _find_owners(positions: Array, is_ghost: Array) -> _OwnedGhosts:
    """Find the ghosts that have the position of exactly one owner."""
    from scipy.spatial import KDTree

    positions = np.where(np.isfinite(positions), positions, 0)
    ghosts = np.flatnonzero(is_ghost)
    owners = np.flatnonzero(~is_ghost)
    tree = KDTree(positions[owners], balanced_tree=False)
    distances, nearest = tree.query(positions[ghosts], k=2, p=np.inf)
    is_close = distances <= estimate_rounding(positions)
    is_exact = distances == 0  # this settles it in a mesh that is finer than the rounding
    has_owner = (is_close[:, 0] & ~is_close[:, 1]) | (is_exact[:, 0] & ~is_exact[:, 1])
    return _OwnedGhosts(ghosts[has_owner], owners[nearest[has_owner, 0]])


def find_ghosts(array_name: str, flags: Array) -> Array:
    """Tell from a ghost array which sites are ghosts."""
    flags = as_indices(flags).ravel()
    if array_name == _GHOST_LEVELS:
        return flags > 0
    return np.asarray(flags & _DUPLICATE != 0)


def blank_hidden(values: Array, flags: Array, location: str) -> Array:
    """Put NaN at the hidden sites of a sites x components array. `flags` is the array `vtkGhostType`."""
    is_hidden = as_indices(flags).ravel() & _HIDDEN[location] != 0
    if len(is_hidden) != len(values):
        raise ValueError(f"{GHOST_FLAGS} does not have one number for each {location}")
    if not is_hidden.any():
        return values
    return np.where(is_hidden[:, np.newaxis], np.nan, values)


def widen_for_gaps(dtype: np.dtype) -> np.dtype:
    """Return the type of a field that may have hidden sites."""
    return dtype if dtype.kind == "f" else np.dtype(float)
