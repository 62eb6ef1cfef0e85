"""Files with one step of a run, in the formats that meshio reads."""

from typing import Any

import numpy as np

from ...engine.matrix import Array
from ..catalogue import Probe, imported, mesh_format
from ..entry import Entry
from ..files import Files
from .geometry import pad_to_3d
from .loaded import LoadedRun
from .meshio_calls import read_mesh
from .renumbering import compute_checksum

_HDF5_FORMATS = ("med", "h5m", "hmf")


class MeshioFile(LoadedRun):
    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._meshio_format = mesh_format(Probe(path))
        self._is_hdf5 = self._meshio_format in _HDF5_FORMATS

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

    def _load(self) -> None:
        self._require_room()
        mesh = read_mesh(self.path, self._meshio_format, self.files)
        cell_data = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items() if len(blocks)}
        self._keep_fields("point", mesh.point_data)
        self._keep_fields("cell", cell_data)
        tables = [block.data for block in mesh.cells if isinstance(block.data, np.ndarray)]
        self._cells_identity = compute_checksum(tables)
        with np.errstate(invalid="ignore", over="ignore"):  # a damaged point may be infinite
            points = pad_to_3d(mesh.points)
            if mesh.point_data:
                self._keep_positions("point", points)
            if cell_data:
                centres = [_compute_centres(points, block.data) for block in mesh.cells]
                self._keep_positions("cell", np.vstack(centres))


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
