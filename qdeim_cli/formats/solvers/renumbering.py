"""Follow a run's sites through steps that list them in another order, as after a restart on other ranks.

A step's mesh is compared with the first step's, by the cheapest means that settles it: where it is stored, then
checksums, and only then positions. A mesh that *moves* keeps its cells, and its sites keep their numbers.
"""

import threading
import zlib
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..entry import reading

_ROUNDING = 6e-6  # single precision, or six printed digits
_MAX_SHARE_OF_EXTENT = 1e-3  # far from the origin, rounding must not excuse any difference
_REMEDY = "keep the steps before it with --slice, or resample all steps onto one mesh"


class StepMesh(NamedTuple):
    """One step's mesh, of which nothing is read yet. An identity is equal for equal points, or for equal cells."""

    identify_points: Callable[[], Hashable]
    identify_cells: Callable[[], Hashable]
    read_positions: Callable[[], Array]  # sites x 3
    source: Hashable = None  # where it is stored, if steps can share it


class _Renumbering(NamedTuple):
    order: Array  # for each site of the first step, the site of this step that lies there
    twins: Array  # for each site of this step, the one in `order` that has its position


class _MeshMismatchError(Exception):
    """Two meshes do not have the same positions in any order."""


def compute_checksum(arrays: Iterable[Array]) -> Hashable:
    """Compute an identity from the arrays' bytes."""
    return tuple((values.size, zlib.crc32(np.ascontiguousarray(values).data)) for values in arrays)


class SiteTracker:
    """Puts the values of any step into the order of the first. Threads may share it.

    `open_mesh` gives a step's mesh, or None if it has none. `steps` starts with the first step.
    """

    def __init__(self, location: str, open_mesh: Callable[[int], StepMesh | None], steps: range) -> None:
        self._location = location
        self._open_mesh = open_mesh
        self._steps = steps
        self._lock = threading.Lock()
        self._steps_in_order = {steps[0]}
        # The steps after a restart share one renumbering, so the latest is kept.
        self._latest_identity: Hashable = None
        self._latest_renumbering: _Renumbering | None = None

    def restore_order(self, values: Array, step: int, place: str) -> Array:
        """Reorder a step's sites x components values if need be. `place` names the step in errors."""
        if step in self._steps_in_order:
            return values
        try:
            renumbering = self._find_renumbering(step)
        except _MeshMismatchError:
            raise QdeimError(
                f"{place}: its mesh has other cells and other positions than the first step's, so their "
                f"{self._location}s cannot be matched; {_REMEDY}"
            ) from None
        if renumbering is None:
            self._steps_in_order.add(step)
            return values
        if self._location == "face":
            raise QdeimError(f"{place}: numbers its faces anew, which may turn the signs of fluxes; {_REMEDY}")
        if not np.array_equal(values[renumbering.twins], values, equal_nan=True):
            raise QdeimError(
                f"{place}: numbers its {self._location}s anew, and some with different values share a position, "
                f"so their order cannot be told; {_REMEDY}"
            )
        return np.asarray(values[renumbering.order])

    @cached_property
    def _first(self) -> StepMesh | None:
        mesh = self._open_mesh(self._steps[0])
        if mesh is None:
            return None
        return _remember_identities(mesh)._replace(read_positions=cache(mesh.read_positions))

    def _find_renumbering(self, step: int) -> _Renumbering | None:
        """Find how a step renumbers the sites. Return None if it does not, or if there is no mesh to tell."""
        first = self._first
        mesh = self._open_mesh(step)
        if first is None or mesh is None:
            return None
        if mesh.source is not None and mesh.source == first.source:
            return None
        mesh = _remember_identities(mesh)
        identity = self._identify(mesh)
        if identity == self._identify(first):
            return None
        has_same_cells = mesh.identify_cells() == first.identify_cells()
        with self._lock:
            if has_same_cells and self._moves:  # even if it turns onto its old positions, as a rotor does
                return None
            if identity != self._latest_identity:
                try:
                    self._latest_renumbering = _match_positions(mesh.read_positions(), first.read_positions())
                except _MeshMismatchError:
                    if not has_same_cells:
                        raise
                    return None
                self._latest_identity = identity
            return self._latest_renumbering

    def _identify(self, mesh: StepMesh) -> Hashable:
        """Identify all that the sites' positions depend on."""
        if self._location == "point":
            return mesh.identify_points()
        return mesh.identify_points(), mesh.identify_cells()

    @cached_property
    def _moves(self) -> bool:
        """Whether the mesh has moved by the second step, or by the last."""
        for step in (*self._steps[1:2], self._steps[-1]):
            with suppress(QdeimError), reading(""):  # a damaged step may yet be left out
                if self._has_moved(step):
                    return True
        return False

    def _has_moved(self, step: int) -> bool:
        first = self._first
        mesh = self._open_mesh(step)
        if first is None or mesh is None or mesh.identify_cells() != first.identify_cells():
            return False
        positions = mesh.read_positions()
        if np.array_equal(positions, first.read_positions(), equal_nan=True):
            return False
        try:
            return _match_positions(positions, first.read_positions()) is None
        except _MeshMismatchError:
            return True


def _remember_identities(mesh: StepMesh) -> StepMesh:
    return mesh._replace(identify_points=cache(mesh.identify_points), identify_cells=cache(mesh.identify_cells))


def _match_positions(positions: Array, first: Array) -> _Renumbering | None:
    """Match two lists of sites x 3 positions that differ by order and rounding. Return None if the order is kept."""
    if positions.shape != first.shape:
        raise _MeshMismatchError
    positions = np.where(np.isfinite(positions), positions, 0)  # an unused point may be anything
    first = np.where(np.isfinite(first), first, 0)
    if np.array_equal(positions, first):
        return None
    tolerance = estimate_rounding(first)
    for find_bound in (np.min, np.max):  # this spares most moving meshes the search
        if np.abs(find_bound(positions, axis=0) - find_bound(first, axis=0)).max() > tolerance:
            raise _MeshMismatchError

    order = _find_nearest(positions, first, tolerance)
    if (_measure_distances(positions, first) <= _measure_distances(positions[order], first)).all():
        return None
    twins = order[_find_nearest(first, positions, tolerance)]
    return _Renumbering(order, twins)


def estimate_rounding(positions: Array) -> float:
    """Estimate how far a copy of one of these sites x 3 positions may lie from it, along any axis."""
    return float(min(_ROUNDING * np.abs(positions).max(), _MAX_SHARE_OF_EXTENT * np.ptp(positions, axis=0).max()))


def _find_nearest(candidates: Array, targets: Array, tolerance: float) -> Array:
    """Find the nearest of the candidates to each target. Each must have one within the tolerance."""
    from scipy.spatial import KDTree

    tree = KDTree(candidates, balanced_tree=False)
    distances, nearest = tree.query(targets, p=np.inf, distance_upper_bound=2 * tolerance)
    if not (distances <= tolerance).all():
        raise _MeshMismatchError
    return np.asarray(nearest)


def _measure_distances(positions: Array, others: Array) -> Array:
    return np.asarray(np.abs(positions - others).max(axis=1))
