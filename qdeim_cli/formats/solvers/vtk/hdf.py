"""VTKHDF: a mesh and its fields, of one step or many, in the group `VTKHDF` of an HDF5 file."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...arrays.hdf5.reader import Hdf5
from ...entry import Entry, text_of
from ...files import Files
from ..renumbering import StepMesh, compute_checksum
from ..run import FieldSpec, Run
from .ghosts import GHOST_ARRAYS, GHOST_FLAGS, GhostOwners, blank_hidden, find_ghosts, widen_for_gaps
from .hdf_meshes import VtkHdfArrays, VtkHdfGrid, VtkHdfMesh, VtkHdfParts

_ROOT = "VTKHDF"
_DATA_GROUPS = {"point": "PointData/", "cell": "CellData/"}
_GRID_TYPES = ("ImageData", "RectilinearGrid", "StructuredGrid")
_CELL_GROUPS = {"UnstructuredGrid": ("",), "PolyData": ("Vertices/", "Lines/", "Polygons/", "Strips/")}


class _VtkHdfField(NamedTuple):
    array_name: str  # such as PointData/U
    spec: FieldSpec


class VtkHdf(Run):
    """A VTKHDF file. HDF5's own names and patterns, such as `VTKHDF/Points`, give the plain arrays."""

    format = "VTKHDF"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._ghost_owners = {location: GhostOwners() for location in _DATA_GROUPS}

    def accepts(self) -> bool:
        with self._hdf5.open() as file:
            return _ROOT in file and not {"Type", "Version"}.isdisjoint(file[_ROOT].attrs)

    def find(self, name: str) -> list[Entry]:
        plain_arrays = self._hdf5.find(name) if name else []
        return plain_arrays or super().find(name)

    def entries_for_patterns(self) -> list[Entry]:
        return self._hdf5.entries()

    def read_times(self) -> Sequence[float]:
        arrays = self._arrays
        if "Steps/Values" not in arrays.entries:
            return [math.nan] * arrays.steps
        return list(arrays.read_rows("Steps/Values", 0, arrays.steps).reshape(arrays.steps))

    def name_step(self, step: int) -> str:
        return self.path if self._arrays.steps == 1 else super().name_step(step)

    def describe_fields(self) -> dict[str, FieldSpec]:
        return {name: field.spec for name, field in self._fields.items()}

    def read_step(self, name: str, step: int) -> Array:
        field = self._fields[name]
        location = field.spec.location
        values = self._mesh.read_values(field.array_name, location, step)
        flags_name = _DATA_GROUPS[location] + GHOST_FLAGS
        if flags_name not in self._arrays.entries:
            return values
        flags = self._mesh.read_values(flags_name, location, step)
        values = blank_hidden(values.astype(field.spec.dtype, copy=False), flags, location)
        is_ghost = find_ghosts(GHOST_FLAGS, flags)
        if not is_ghost.any():
            return values
        read_positions = partial(self._read_mesh_whole, len(values), partial(self._read_step_positions, location, step))
        return self._ghost_owners[location].fill_ghosts(values, is_ghost, self._mesh.locate(step), read_positions)

    def read_positions(self, location: str) -> Array:
        return self._read_step_positions(location, 0)

    def open_mesh(self, location: str, step: int) -> StepMesh:
        mesh = self._mesh
        return StepMesh(
            identify_points=lambda: compute_checksum([mesh.read_points(step)]),
            identify_cells=lambda: compute_checksum(mesh.read_topology(step)),
            read_positions=partial(self._read_step_positions, location, step),
            source=(self.path, mesh.locate(step)),
        )

    def _read_step_positions(self, location: str, step: int) -> Array:
        return self._mesh.read_points(step) if location == "point" else self._mesh.read_centres(step)

    @cached_property
    def _hdf5(self) -> Hdf5:
        file = Hdf5(self.path, self.files)
        file.may_fill = False
        return file

    def _read_attributes(self, group: str) -> dict[str, Any]:
        with self._hdf5.open() as file:
            return dict(file[group].attrs) if group in file else {}

    @cached_property
    def _arrays(self) -> VtkHdfArrays:
        entries = {entry.name.removeprefix(f"{_ROOT}/"): entry for entry in self._hdf5.find(_ROOT)}
        steps = max(1, int(np.ravel(self._read_attributes(f"{_ROOT}/Steps").get("NSteps", 1))[0]))
        if steps > max((entry.size for entry in entries.values()), default=1):
            raise ValueError(f"it claims {steps:,} steps")
        return VtkHdfArrays(self.path, self.files, entries, steps)

    @cached_property
    def _mesh(self) -> VtkHdfMesh:
        attributes = self._read_attributes(_ROOT)
        first_version_type = "ImageData" if "WholeExtent" in attributes else "UnstructuredGrid"  # it names none
        kind = text_of(attributes.get("Type", first_version_type)).strip()
        if kind in _GRID_TYPES:
            return VtkHdfGrid(self._arrays, attributes)
        if kind in _CELL_GROUPS:
            return VtkHdfParts(self._arrays, _CELL_GROUPS[kind])
        raise QdeimError(
            f"{self.path}: is a VTKHDF file of the type {kind}, not a single mesh; "
            "merge its blocks into an unstructured grid, as ParaView's Merge Blocks does"
        )

    @cached_property
    def _fields(self) -> dict[str, _VtkHdfField]:
        """The fields by name. One whose name is taken at the other location is called `NAME@LOCATION`."""
        mesh = self._mesh
        entries = self._arrays.entries
        fields = {}
        for location, group in _DATA_GROUPS.items():
            for array_name, entry in entries.items():
                name = array_name.removeprefix(group)
                if name == array_name or name in GHOST_ARRAYS or not entry.size:
                    continue
                dtype = entry.dtype.newbyteorder("=")
                if group + GHOST_FLAGS in entries:
                    dtype = widen_for_gaps(dtype)
                components = mesh.count_components(array_name, location)
                spec = FieldSpec(location, mesh.count_sites(location, 0), components, dtype)
                if spec.sites * components > entry.size:
                    raise ValueError(f"{array_name} is too short for its mesh")
                label = f"{name}@{location}" if name in fields else name
                fields[label] = _VtkHdfField(array_name, spec)
        return fields
