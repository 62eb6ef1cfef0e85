"""Files with one step of a run, in the formats that meshio reads."""

import hashlib
import math
import os
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from ...engine.matrix import Array
from ..catalogue import Probe, imported, mesh_format
from ..entry import Entry, whole
from ..files import Files
from .geometry import pad_to_3d
from .meshio_calls import read_mesh
from .run import FieldSpec, Run

_HDF5_FORMATS = ("med", "h5m", "hmf")
_GROWTH = 8  # from a file's size to that of meshio's arrays and their copies


class _KeptField(NamedTuple):
    location: str
    values: Entry  # sites x components


class MeshioFile(Run):
    """A run of one step. meshio decodes the whole file, so its arrays go to scratch space at once."""

    format = "mesh"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._meshio_format = mesh_format(Probe(path))
        self._is_hdf5 = self._meshio_format in _HDF5_FORMATS
        self._fields: dict[str, _KeptField] = {}
        self._positions: dict[str, Entry] = {}  # by location
        self._mesh_identities: dict[str, bytes] = {}

    def accepts(self) -> bool:
        """Load the file. If that fails for a format that is built on HDF5, leave it to the reader of plain HDF5."""
        try:
            self._load()
        except Exception:
            if self._is_hdf5:
                return False
            raise
        return True

    def find(self, name: str) -> list[Entry]:
        if self._is_hdf5 and name and name not in self._fields:
            plain_file = imported("arrays.hdf5.reader:Hdf5")(self.path, self.files)
            return list(plain_file.find(name))
        return super().find(name)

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

    def read_positions(self, location: str) -> Array:
        return whole(self._positions[location])

    def identify_mesh(self, location: str) -> Hashable:
        return self._mesh_identities[location]

    def _load(self) -> None:
        self.files.require_room(self.path, _GROWTH * os.path.getsize(self.path), "save it as .vtu")
        mesh = read_mesh(self.path, self._meshio_format)
        cell_data = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items() if len(blocks)}
        self._keep_fields("point", mesh.point_data)
        self._keep_fields("cell", cell_data)
        with np.errstate(invalid="ignore", over="ignore"):  # a damaged point may be infinite
            points = pad_to_3d(mesh.points)
            if mesh.point_data:
                self._keep_positions("point", points)
            if cell_data:
                centres = [_compute_centres(points, block.data) for block in mesh.cells]
                self._keep_positions("cell", np.vstack(centres))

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


def _compute_centres(points: Array, cells: Any) -> Array:
    """Average the vertices of each cell in a block: a cells x vertices array, or a list of polyhedra's faces."""
    if isinstance(cells, np.ndarray):
        total = sum(points[vertices] for vertices in cells.T)
        return np.asarray(total / cells.shape[1])
    centres = []
    for faces in cells:
        vertices = np.unique(np.hstack(faces))
        centres.append(points[vertices].mean(axis=0))
    return np.array(centres)
