"""Files with one step of a run, in the formats that meshio reads."""

import hashlib
import io
import math
import os
import re
import warnings
from collections.abc import Hashable
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..arrival import on_disk
from ..catalogue import Probe, imported, mesh_format
from ..entry import Entry, whole
from ..files import Files
from .run import Quantity, Run, in_space

# meshio.read prints and exits, and some of its readers wait for ever at the end of a short file. So they get a stream.
_STREAM_READERS = {
    "vtk": "vtk._main",
    "gmsh": "gmsh.main",
    "ply": "ply._ply",
    "avsucd": "avsucd._avsucd",
    "tecplot": "tecplot._tecplot",
}
_TEXT_READERS = "avsucd", "tecplot"
_GROWTH = 8  # from a file's size to that of meshio's arrays and their copies
_READS_AT_THE_END = 100


class Mesh(Run):
    """meshio decodes the whole file, so its arrays go to scratch space at once."""

    format = "mesh"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._kind = mesh_format(Probe(path))
        self._fields: dict[str, tuple[str, Entry]] = {}
        self._positions: dict[str, Entry] = {}
        self._identities: dict[str, bytes] = {}

    def accepts(self) -> bool:
        """A file that is also HDF5 can be read as that, if not as a mesh."""
        try:
            self._load()
        except Exception:
            if self._kind in _STREAM_READERS:
                raise
            return False
        return True

    def find(self, name: str) -> list[Entry]:
        if name and name not in self._fields and self._kind not in _STREAM_READERS:
            return list(imported("arrays.hdf5.reader:Hdf5")(self.path, self.files).find(name))
        return super().find(name)

    def _load(self) -> None:
        self.files.require_room(self.path, _GROWTH * os.path.getsize(self.path), "save it as .vtu")
        mesh = _read(self.path, self._kind)
        points = in_space(mesh.points)
        cell_data = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items() if len(blocks)}
        for location, fields in (("point", mesh.point_data), ("cell", cell_data)):
            for name, values in fields.items():
                if values.dtype.kind in "biuf" and values.size:
                    label = f"{name}@{location}" if name in self._fields else name
                    self._fields[label] = location, self._kept(values.reshape(len(values), -1))
            if fields:
                positions = points if location == "point" else np.vstack([_centres(points, b.data) for b in mesh.cells])
                self._positions[location] = self._kept(positions)
                self._identities[location] = hashlib.sha256(positions.tobytes()).digest()

    def _kept(self, values: Array) -> Entry:
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
        read = self.files.keep(values)
        return Entry("", values.shape, values.dtype, lambda: read)

    def times(self) -> list[float]:
        return [math.nan]

    def step_name(self, step: int) -> str:
        return self.path

    def quantities(self) -> dict[str, Quantity]:
        return {
            name: Quantity(at, kept.shape[0], kept.shape[1], kept.dtype) for name, (at, kept) in self._fields.items()
        }

    def step_values(self, name: str, step: int) -> Array:
        return whole(self._fields[name][1])

    def positions(self, location: str) -> Array:
        return whole(self._positions[location])

    def mesh_identity(self, location: str) -> Hashable:
        return self._identities[location]


def _centres(points: Array, cells: Any) -> Array:
    if isinstance(cells, np.ndarray):
        return np.asarray(sum(points[corner] for corner in cells.T) / cells.shape[1])
    return np.array([points[np.unique(np.hstack(faces))].mean(axis=0) for faces in cells])  # polyhedra


class _Finite(io.FileIO):
    reads_at_the_end = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self.reads_at_the_end += not count
        if self.reads_at_the_end > _READS_AT_THE_END:
            raise EOFError("it ends too soon")
        return count


def _read(path: str, kind: str) -> Any:
    try:
        import meshio
    except ImportError:
        raise QdeimError(f"{path}: reading it needs the extra `mesh`: pip install 'qdeim-cli[mesh]'") from None
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        if kind not in _STREAM_READERS:
            return getattr(meshio, kind).read(on_disk(path))
        _check(path, kind)
        read = import_module(f"meshio.{_STREAM_READERS[kind]}").read_buffer
        with io.BufferedReader(_Finite(path)) as stream:
            try:
                return read(io.TextIOWrapper(stream) if kind in _TEXT_READERS else stream)
            except MemoryError:
                raise ValueError("it claims more values than there is memory for") from None


def _check(path: str, kind: str) -> None:
    """What meshio would get wrong without a word, or at a great cost."""
    head = Probe(path).head
    if kind == "vtk" and re.search(rb"(?im)^DATASET\s+POLYDATA", head):
        raise QdeimError(f"{path}: meshio cannot read legacy POLYDATA; save it as .vtp")
    grid = kind == "vtk" and re.search(rb"(?im)^\s*DIMENSIONS((?:\s+\d+){3})", head)
    if grid and (points := math.prod(map(int, grid[1].split()))) > os.path.getsize(path):
        raise ValueError(f"it is too short for a field on {points:,} points")
    if kind in ("gmsh", "tecplot"):
        steps = rb'\$(Node|Element)Data\s+\d+\s+(".*")' if kind == "gmsh" else rb"(?im)^ *(ZONE)\b"
        with open(path, "rb") as stream:
            found = re.findall(steps, stream.read())
        if len(set(found)) < len(found):
            raise QdeimError(f"{path}: holds several steps or zones, and meshio reads one; save one file for each")
