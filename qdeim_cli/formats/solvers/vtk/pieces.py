"""A piece of a VTK dataset, with its fields and its mesh, and how the pieces of one dataset join."""

import math
import os
from collections.abc import Callable, Hashable
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...entry import reading
from ..geometry import as_indices, average_vertices, combine_axes, pad_to_3d
from ..run import FieldSpec
from .encoding import TYPES
from .file import VtkFile
from .ghosts import GHOST_ARRAYS, GHOST_FLAGS, blank_hidden, find_ghosts, widen_for_gaps
from .grids import compute_grid_centres, compute_image_points, count_grid_cells

_GRID_KINDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
# The groups of cells in each other kind of file, in the order of their data.
_CELL_GROUPS = {"UnstructuredGrid": ("Cells",), "PolyData": ("Verts", "Lines", "Polys", "Strips")}
_SERIAL_KINDS = (*_GRID_KINDS, *_CELL_GROUPS)
_PARALLEL_KINDS = tuple(f"P{kind}" for kind in _SERIAL_KINDS)


class VtkPiece:
    """A `Piece` element of a serial file.

    `shapes` has the number of sites at each location: along x, y and z for a structured grid, else in all.
    `corner` has a grid's first indices along x, y and z.
    """

    def __init__(self, file: VtkFile, element: Element) -> None:
        self.file = file
        self.is_grid = file.kind in _GRID_KINDS
        self._element = element
        self._fingerprints: dict[tuple[str, ...], Hashable] = {}
        self.corner: list[int] = []
        if self.is_grid:
            extent = [int(word) for word in element.attrib["Extent"].split()]
            self.corner = extent[::2]
            last = extent[1::2]
            points = [max(last[axis] - self.corner[axis] + 1, 0) for axis in range(3)]
            cells = count_grid_cells(points)
        else:
            cells = [sum(map(self._count, _CELL_GROUPS[file.kind]))]
            points = [self._count("Points")]
        self.shapes = {"point": points, "cell": cells}

    def count_sites(self, location: str) -> int:
        return math.prod(self.shapes[location])

    def find_fields(self, location: str) -> dict[str, Element]:
        """Find the array of each field at a location, by its name."""
        fields = {}
        for number, array in enumerate(self._find_arrays(f"{location.title()}Data")):
            last_step = int(array.get("TimeStep", "0").split()[-1])
            if last_step != 0:
                raise QdeimError(f"{self.file.path}: holds several time steps; save one file for each")
            name = array.get("Name") or f"{location}_data_{number}"
            if name not in GHOST_ARRAYS:
                fields[name] = array
        return fields

    def describe_fields(self, location: str) -> dict[str, FieldSpec]:
        """Describe this piece's share of each field at a location."""
        sites = self.count_sites(location)
        may_hide = GHOST_FLAGS in self._find_ghost_arrays(location)
        specs = {}
        for name, array in self.find_fields(location).items():
            components = _count_components(array)
            dtype = self.file.check_dtype(array, sites * components)
            specs[name] = FieldSpec(location, sites, components, widen_for_gaps(dtype) if may_hide else dtype)
        return specs

    def read_field(self, name: str, location: str) -> Array:
        """Read a field as sites x components, with NaN at hidden sites."""
        fields = self.find_fields(location)
        if name not in fields:
            raise self.missing_field_error(name)
        values = self._read_array(fields[name], location)
        flags = self._find_ghost_arrays(location).get(GHOST_FLAGS)
        if flags is None:
            return values
        values = values.astype(widen_for_gaps(values.dtype), copy=False)
        return blank_hidden(values, self._read_array(flags, location), location)

    def marks_ghosts(self, location: str) -> bool:
        return bool(self._find_ghost_arrays(location))

    def read_ghosts(self, location: str) -> Array:
        """Tell which sites are copies of another piece's."""
        arrays = self._find_ghost_arrays(location)
        for name in GHOST_ARRAYS:
            if name in arrays:
                return find_ghosts(name, self._read_array(arrays[name], location))
        return np.zeros(self.count_sites(location), bool)

    def missing_field_error(self, name: str) -> QdeimError:
        return QdeimError(f"{self.file.path}: lacks '{name}', which other pieces have; name their files instead")

    def has_mesh(self) -> bool:
        if self.file.kind == "ImageData":
            return True
        return bool(self._find_arrays("Points") or self._find_arrays("Coordinates"))

    def identify_points(self) -> Hashable:
        """Compute something that is equal for pieces with the same points. Nothing is decoded."""
        fingerprints = self._fingerprint_groups(("Points", "Coordinates"))
        placement = [self.file.body.get(name) for name in ("Origin", "Spacing", "Direction")]
        return fingerprints, *self.corner, *self.shapes["point"], *placement

    def identify_cells(self) -> Hashable:
        """Compute something that is equal for pieces whose points are connected alike. Nothing is decoded."""
        return self._fingerprint_groups(_CELL_GROUPS.get(self.file.kind, ())), *self.shapes["cell"]

    def read_positions(self, location: str) -> Array:
        """Read the sites x 3 positions."""
        points = self._read_points()
        if location == "point":
            return points
        if self.is_grid:
            return compute_grid_centres(points, self.shapes["point"])
        groups = [group for group in _CELL_GROUPS[self.file.kind] if self._count(group)]
        return np.concatenate([self._read_centres(points, group) for group in groups])

    def _count(self, group: str) -> int:
        return int(self._element.get(f"NumberOf{group}", 0))

    def _find_arrays(self, group: str) -> list[Element]:
        """Find the numeric arrays in a group, such as `PointData`."""
        return [array for array in self._element.iterfind(f"{group}/*") if array.get("type") in TYPES]

    def _find_ghost_arrays(self, location: str) -> dict[str, Element]:
        arrays = self._find_arrays(f"{location.title()}Data")
        return {array.attrib["Name"]: array for array in arrays if array.get("Name") in GHOST_ARRAYS}

    def _fingerprint_groups(self, groups: tuple[str, ...]) -> Hashable:
        if groups not in self._fingerprints:
            arrays = [array for group in groups for array in self._find_arrays(group)]
            self._fingerprints[groups] = tuple(map(self.file.fingerprint, arrays))
        return self._fingerprints[groups]

    def _read_array(self, array: Element, location: str) -> Array:
        sites = self.count_sites(location)
        return self.file.read_values(array, sites * _count_components(array)).reshape(sites, -1)

    def _read_centres(self, points: Array, group: str) -> Array:
        """Compute the cells x 3 centres of a group of cells."""
        arrays = {array.get("Name"): array for array in self._find_arrays(group)}
        ends = as_indices(self.file.read_values(arrays["offsets"], self._count(group)))
        vertices = as_indices(self.file.read_values(arrays["connectivity"], int(ends[-1])))
        return average_vertices(points, vertices, ends)

    def _read_points(self) -> Array:
        """Read the points x 3 positions."""
        if self.file.kind == "ImageData":
            return self._compute_image_points()
        if self.file.kind == "RectilinearGrid":
            axes = zip(self._find_arrays("Coordinates"), self.shapes["point"], strict=True)
            return combine_axes([self.file.read_values(array, count) for array, count in axes])
        return pad_to_3d(self._read_array(self._find_arrays("Points")[0], "point"))

    def _compute_image_points(self) -> Array:
        body = self.file.body
        origin = np.array(body.get("Origin", "0 0 0").split(), float)
        spacing = np.array(body.get("Spacing", "1 1 1").split(), float)
        direction = np.array(body.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float)
        return compute_image_points(self.corner, self.shapes["point"], origin, spacing, direction)


def _count_components(array: Element) -> int:
    count = int(array.get("NumberOfComponents") or 1)
    if count < 1:
        raise ValueError(f"an array has {count} components")
    return count


def open_pieces(file: VtkFile) -> list[VtkPiece]:
    """Open the pieces of a serial or parallel file. The latter may list only serial ones, so there can be no cycle."""
    sources = file.list_sources()
    if len(set(map(os.path.realpath, sources))) < len(sources):
        raise QdeimError(f"{file.path}: lists a piece twice; correct the list")
    if file.kind not in _PARALLEL_KINDS:
        return _open_serial_pieces(file)
    return [piece for source in sources for piece in _open_serial_pieces(VtkFile(source))]


def _open_serial_pieces(file: VtkFile) -> list[VtkPiece]:
    if file.kind not in _SERIAL_KINDS:
        raise QdeimError(f"{file.path}: is a {file.kind}, not a single mesh; name the files that hold meshes")
    with reading(file.path):
        return [VtkPiece(file, element) for element in file.body.iterfind("Piece")]


def count_joined_sites(pieces: list[VtkPiece], location: str) -> int:
    """Count the rows that `join_pieces` gives."""
    rows = _map_grid_to_rows(pieces, location)
    if rows is None:
        return sum(piece.count_sites(location) for piece in pieces)
    return len(rows)


def join_pieces(pieces: list[VtkPiece], location: str, read: Callable[[VtkPiece], Array]) -> Array:
    """Join the sites x k arrays that `read` gives: into the whole grid if the pieces tile one, else by stacking."""
    stack = stack_rows([read(piece) for piece in pieces])
    rows = _map_grid_to_rows(pieces, location)
    return stack if rows is None else stack[rows]


def stack_rows(parts: list[Array]) -> Array:
    """Concatenate arrays, but do not copy a single one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _map_grid_to_rows(pieces: list[VtkPiece], location: str) -> Array | None:
    """Find the row of each site of the whole grid in the stack of its pieces, which may overlap.

    A ghost yields to its owner. Return None unless there are several pieces, and they tile a grid.
    """
    if len(pieces) < 2 or not all(piece.is_grid for piece in pieces):
        return None
    starts = np.array([piece.corner[::-1] for piece in pieces])  # pieces x 3, with z first
    starts -= starts.min(axis=0)
    stops = starts + [piece.shapes[location][::-1] for piece in pieces]
    grid_shape = stops.max(axis=0).tolist()
    if math.prod(grid_shape) > sum(piece.count_sites(location) for piece in pieces):
        return None

    rows = np.full(grid_shape, -1)
    first_row = 0
    for start, stop, piece in zip(starts, stops, pieces, strict=True):
        sites = piece.count_sites(location)
        box = tuple(map(slice, start, stop))
        piece_rows = first_row + np.arange(sites).reshape(stop - start)
        if piece.marks_ghosts(location):
            yields = piece.read_ghosts(location).reshape(stop - start) & (rows[box] >= 0)
            piece_rows[yields] = rows[box][yields]
        rows[box] = piece_rows
        first_row += sites
    has_holes = rows.min() < 0
    return None if has_holes else rows.ravel()
