"""A polyMesh: points, faces as lists of points, and the cell on either side of each face.

Each face has an *owner* cell. The *internal* faces come first, and have a *neighbour* cell too.
"""

import os
from collections.abc import Hashable

import numpy as np

from ....engine.matrix import Array
from ...entry import reading
from ...files import Files
from ..geometry import Connectivity, average_vertices
from ..renumbering import compute_checksum
from .folders import find_file
from .syntax import FoamScanner, parse_numbers, scan_file

_BYTES_PER_FACE_VERTEX = 64  # while the cells' centres are computed
_BRACKET_MARK = -1  # no vertex has this number


class PolyMesh:
    """The mesh of one part of a case. Each of its files comes from the first of the `folders` that has it."""

    def __init__(self, folders: list[str], files: Files) -> None:
        self.files = files
        self.paths = {name: _find_mesh_file(folders, name) for name in ("points", "faces", "owner", "neighbour")}

    def update_from(self, folder: str) -> "PolyMesh":
        """Return the mesh of a later time folder, whose own files replace these."""
        if not os.path.isdir(os.path.join(folder, "polyMesh")):
            return self
        mesh = PolyMesh([folder], self.files)
        mesh.paths = {name: path or self.paths[name] for name, path in mesh.paths.items()}
        return mesh

    @property
    def exists(self) -> bool:
        return all(self.paths.values())

    def count_sites(self, location: str) -> int:
        """Count the points, the internal faces or the cells."""
        if location == "point":
            return len(self._read_points())
        neighbours = self._read_neighbours()
        if location == "face":
            return len(neighbours)
        owners = self._read_cell_numbers("owner")
        cells = int(max(owners.max(initial=-1), neighbours.max(initial=-1))) + 1
        if cells > len(owners):
            raise ValueError("its mesh has more cells than faces")
        return cells

    def read_positions(self, location: str) -> Array:
        """Read the sites x 3 positions of the points, the internal faces or the cells."""
        points = self._read_points()
        if location == "point":
            return points
        faces = self._read_faces()
        neighbours = self._read_neighbours()
        if location == "face":
            return average_vertices(points, faces.vertices, faces.ends)[: len(neighbours)]
        cells = self._connect_cells(faces, neighbours, len(points))
        return average_vertices(points, cells.vertices, cells.ends)

    def identify_cells(self) -> Hashable:
        """Compute a checksum of the cells on both sides of each internal face."""
        neighbours = self._read_neighbours()
        return compute_checksum([self._read_cell_numbers("owner")[: len(neighbours)], neighbours])

    def _connect_cells(self, faces: Connectivity, neighbours: Array, point_count: int) -> Connectivity:
        """Find each cell's vertices from those of its faces."""
        vertices = faces.vertices
        face_sizes = np.diff(faces.ends, prepend=0)
        faces_fit = (face_sizes >= 0).all() and face_sizes.sum() == len(vertices)
        vertices_exist = ((vertices >= 0) & (vertices < point_count)).all()
        if not (faces_fit and vertices_exist):
            raise ValueError("its faces do not fit its points")
        self.files.require_room(self.paths["faces"], _BYTES_PER_FACE_VERTEX * len(vertices), "the mesh is read whole")
        cell_count = self.count_sites("cell")

        # Pair each vertex of each face with the cells on both sides. A pair is the number cell * points + vertex.
        owner_of_vertex = np.repeat(self._read_cell_numbers("owner"), face_sizes)
        neighbour_of_vertex = np.repeat(neighbours, face_sizes[: len(neighbours)])
        sides = (owner_of_vertex, neighbour_of_vertex)
        pairs = np.concatenate([cells * point_count + vertices[: len(cells)] for cells in sides])
        # A vertex lies on several of a cell's faces, and counts once.
        pairs.sort()
        is_new = np.diff(pairs, prepend=-1) != 0
        cell_of_pair, vertex_of_pair = np.divmod(pairs[is_new], point_count)
        return Connectivity(vertex_of_pair, ends=np.cumsum(np.bincount(cell_of_pair, minlength=cell_count)))

    def _read_points(self) -> Array:
        path = self.paths["points"]
        with reading(path):
            points = scan_file(path, self.files).read_list("scalar", width=3)
            return self._convert(path, points, np.dtype(float))

    def _read_cell_numbers(self, name: str) -> Array:
        """Read the `owner` or the `neighbour` of each face."""
        path = self.paths[name]
        with reading(path):
            cells = scan_file(path, self.files).read_labels()
            return self._convert(path, cells, np.dtype(np.int64))

    def _convert(self, path: str, values: Array, dtype: np.dtype) -> Array:
        """Copy a list as `dtype` if the memory allows. One of the form `N{item}` has taken none so far."""
        self.files.require_room(path, dtype.itemsize * values.size, "the mesh is read whole")
        with np.errstate(invalid="ignore"):  # damaged bytes may be a signalling NaN
            return values.astype(dtype)

    def _read_neighbours(self) -> Array:
        cells = self._read_cell_numbers("neighbour")
        return cells[cells >= 0]  # old versions give each boundary face -1

    def _read_faces(self) -> Connectivity:
        path = self.paths["faces"]
        with reading(path):
            scanner = scan_file(path, self.files)
            if "Compact" in scanner.header.get("class", ""):
                return _read_compact_faces(scanner)
            count = scanner.read_count() or 0
            scanner.expect("(")
            if scanner.is_binary:
                return _read_binary_faces(scanner, count)
            return _read_ascii_faces(scanner)


def _find_mesh_file(folders: list[str], name: str) -> str:
    """Find a file in the first of the folders' polyMesh that has it. Return "" if none does."""
    for folder in folders:
        path = find_file(os.path.join(folder, "polyMesh", name))
        if path:
            return path
    return ""


def _read_compact_faces(scanner: FoamScanner) -> Connectivity:
    """Read two lists: the bounds of the faces, starting with 0, and all their vertices."""
    bounds = scanner.read_labels()
    vertices = scanner.read_labels()
    if len(bounds) + len(vertices) > scanner.capacity:
        raise ValueError("it cannot hold so many faces")
    return Connectivity(vertices.astype(np.int64), ends=bounds[1:].astype(np.int64))


def _read_binary_faces(scanner: FoamScanner, count: int) -> Connectivity:
    """Read a list for each face. One of the form `N{item}` is cut to what the file could hold."""
    faces = [scanner.read_labels()[: scanner.capacity] for _ in range(count)]
    return Connectivity(np.concatenate(faces, dtype=np.int64), ends=np.cumsum([len(face) for face in faces]))


def _read_ascii_faces(scanner: FoamScanner) -> Connectivity:
    """Parse all faces at once. Each is `size(vertices)`, so its size stands before a mark for its opening bracket."""
    text = scanner.read_list_text(nested=True).replace(b"(", b" %d " % _BRACKET_MARK)
    numbers = parse_numbers(text, np.dtype(np.int64))
    marks = np.flatnonzero(numbers == _BRACKET_MARK)
    claimed_sizes = numbers[marks - 1]
    # From one mark to the next there are a face's vertices, the next face's size, and that mark.
    sizes = np.diff(marks, append=len(numbers) + 1) - 2
    if not np.array_equal(sizes, claimed_sizes):
        raise ValueError("its faces do not have the sizes that they claim")
    vertices = np.delete(numbers, np.concatenate([marks - 1, marks]))
    return Connectivity(vertices, ends=np.cumsum(sizes))
