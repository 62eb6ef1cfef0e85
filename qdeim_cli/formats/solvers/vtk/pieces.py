"""A piece of a VTK dataset, with its fields and its mesh, and how the pieces of one dataset join."""

import math
import os
from collections.abc import Callable, Hashable
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...entry import reading
from ..geometry import as_indices, average_grid_corners, average_vertices, combine_axes, pad_to_3d
from ..run import FieldSpec
from .encoding import TYPES
from .file import VtkFile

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
        self.corner: list[int] = []
        if self.is_grid:
            extent = [int(word) for word in element.attrib["Extent"].split()]
            self.corner = extent[::2]
            last = extent[1::2]
            points = [max(last[axis] - self.corner[axis] + 1, 0) for axis in range(3)]
            cells = [count - 1 if count > 1 else count for count in points]  # a flat grid has one layer of cells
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
            fields[name] = array
        return fields

    def describe_fields(self, location: str) -> dict[str, FieldSpec]:
        """Describe this piece's share of each field at a location."""
        sites = self.count_sites(location)
        specs = {}
        for name, array in self.find_fields(location).items():
            components = _count_components(array)
            dtype = self.file.check_dtype(array, sites * components)
            specs[name] = FieldSpec(location, sites, components, dtype)
        return specs

    def read_field(self, name: str, location: str) -> Array:
        """Read a field as sites x components."""
        fields = self.find_fields(location)
        if name not in fields:
            raise self.missing_field_error(name)
        return self._read_array(fields[name], location)

    def missing_field_error(self, name: str) -> QdeimError:
        return QdeimError(f"{self.file.path}: lacks '{name}', which other pieces have; name their files instead")

    def has_mesh(self) -> bool:
        if self.file.kind == "ImageData":
            return True
        return bool(self._find_arrays("Points") or self._find_arrays("Coordinates"))

    def identify_mesh(self, location: str) -> Hashable:
        """Compute something that is equal for pieces whose sites are placed alike. Nothing is decoded."""
        groups = ["Points", "Coordinates"]
        if location == "cell":
            groups += _CELL_GROUPS.get(self.file.kind, ())
        fingerprints = tuple(self.file.fingerprint(array) for group in groups for array in self._find_arrays(group))
        return fingerprints, *self.corner, *self.shapes[location], *self.file.body.attrib.items()

    def read_positions(self, location: str) -> Array:
        """Read the sites x 3 positions."""
        points = self._read_points()
        if location == "point":
            return points
        if self.is_grid:
            nx, ny, nz = self.shapes["point"]
            return average_grid_corners(points.reshape(nz, ny, nx, 3))
        groups = [group for group in _CELL_GROUPS[self.file.kind] if self._count(group)]
        return np.concatenate([self._read_centres(points, group) for group in groups])

    def _count(self, group: str) -> int:
        return int(self._element.get(f"NumberOf{group}", 0))

    def _find_arrays(self, group: str) -> list[Element]:
        """Find the numeric arrays in a group, such as `PointData`."""
        return [array for array in self._element.iterfind(f"{group}/*") if array.get("type") in TYPES]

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
        axes = [first + np.arange(count) for first, count in zip(self.corner, self.shapes["point"], strict=True)]
        return origin + (combine_axes(axes) * spacing) @ direction.reshape(3, 3).T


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
    """Find the row of each site of the whole grid in the stack of its pieces, which may share their edges.

    Return None unless there are several pieces, and they tile a grid.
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
        rows[box] = first_row + np.arange(sites).reshape(stop - start)
        first_row += sites
    has_holes = rows.min() < 0
    return None if has_holes else rows.ravel()
