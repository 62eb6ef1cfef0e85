"""A file of one step that is decoded whole. Its arrays go to scratch space at once."""

import hashlib
import math
import os
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array
from ..entry import Entry, whole
from ..files import Files
from .renumbering import StepMesh
from .run import FieldSpec, Run

_GROWTH = 8  # from a file's size to that of its arrays and their copies


class _KeptField(NamedTuple):
    location: str
    values: Entry  # sites x components


class LoadedRun(Run):
    """A run of one step. A subclass decodes the file, and hands over its fields, positions and cells."""

    format = "mesh"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._fields: dict[str, _KeptField] = {}
        self._positions: dict[str, Entry] = {}  # by location
        self._mesh_identities: dict[str, bytes] = {}
        self._cells_identity: Hashable = None

    def read_times(self) -> list[float]:
        return [math.nan]

    def name_step(self, step: int) -> str:
        return self.path

    def describe_fields(self) -> dict[str, FieldSpec]:
        specs = {}
        for name, field in self._fields.items():
            sites, components = field.values.shape
            specs[name] = FieldSpec(field.location, sites, components, field.values.dtype)
        return specs

    def read_step(self, name: str, step: int) -> Array:
        return whole(self._fields[name].values)

    def has_positions(self, location: str) -> bool:
        return location in self._positions

    def read_positions(self, location: str) -> Array:
        return whole(self._positions[location])

    def identify_mesh(self, location: str) -> Hashable:
        return self._mesh_identities[location]

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        if not self.has_positions(location):
            return None
        return StepMesh(
            identify_points=partial(self.identify_mesh, location),
            identify_cells=lambda: self._cells_identity,
            read_positions=partial(self.read_positions, location),
        )

    def _require_room(self) -> None:
        self.files.require_room(self.path, _GROWTH * os.path.getsize(self.path), "save it as .vtu")

    def _keep_fields(self, location: str, fields: dict[str, Array]) -> None:
        """Keep the numeric fields. One whose name is taken is called `NAME@LOCATION`."""
        for name, values in fields.items():
            if values.dtype.kind in "biuf" and values.size:
                label = f"{name}@{location}" if name in self._fields else name
                self._fields[label] = _KeptField(location, self._keep(values.reshape(len(values), -1)))

    def _keep_positions(self, location: str, positions: Array) -> None:
        self._positions[location] = self._keep(positions)
        self._mesh_identities[location] = hashlib.sha256(positions.tobytes()).digest()

    def _keep(self, values: Array) -> Entry:
        """Move an array to scratch space."""
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        read = self.files.keep(values)
        return Entry("", values.shape, values.dtype, lambda: read)
