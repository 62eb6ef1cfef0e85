"""Legacy VTK files, up to version 5.1: a mesh, and then the arrays of its points and of its cells."""

import math

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ..geometry import Connectivity, as_indices, average_vertices, combine_axes
from ..loaded import LoadedRun
from ..renumbering import compute_checksum
from .ghosts import GHOST_ARRAYS, GHOST_FLAGS, blank_hidden, widen_for_gaps
from .grids import compute_grid_centres, compute_image_points, count_grid_cells
from .legacy_syntax import LegacyScanner

_LOCATIONS = {"POINT_DATA": "point", "CELL_DATA": "cell"}
_CELL_GROUPS = ("CELLS", "VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS")  # in the order of their data
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_TRIPLES = ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO")
# The components of each kind of array whose line is `KEYWORD name type`.
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_POLYHEDRON = 42


class LegacyVtk(LoadedRun):
    def accepts(self) -> bool:
        """Load the file."""
        self._require_room()
        with open(self.path, "rb") as stream, np.errstate(invalid="ignore", over="ignore"):  # it may be damaged
            contents = _LegacyContents(self.path, LegacyScanner(stream))
            self._cells_identity = compute_checksum(contents.list_topology())
            for location in ("point", "cell"):
                fields = contents.collect_fields(location)
                self._keep_fields(location, fields)
                if fields:
                    self._keep_positions(location, contents.compute_positions(location))
        return True


class _LegacyContents:
    """All that a file holds."""

    def __init__(self, path: str, scanner: LegacyScanner) -> None:
        self._path = path
        self._scanner = scanner
        self._mesh: dict[str, Array] = {}  # by keyword
        self._cells: dict[str, Connectivity] = {}
        self._arrays: dict[str, dict[str, Array]] = {"point": {}, "cell": {}, "dataset": {}}
        self._sites: dict[str, int] = {}
        self._location = "dataset"  # of the arrays that come next
        while words := scanner.read_words():
            keyword = words[0].upper()
            if keyword in _LOCATIONS:
                self._location = _LOCATIONS[keyword]
                self._sites[self._location] = int(words[1])
            elif keyword == "FIELD":
                self._read_field_arrays(int(words[2]))
            elif self._location == "dataset":
                self._read_mesh_section(keyword, words[1:])
            else:
                self._read_attribute(keyword, words[1:])

    def collect_fields(self, location: str) -> dict[str, Array]:
        """Return the sites x components fields at a location, with NaN at hidden sites."""
        arrays = self._arrays[location]
        fields = {name: values for name, values in arrays.items() if name not in GHOST_ARRAYS}
        for name, values in fields.items():
            if len(values) != self._sites[location]:
                raise ValueError(f"'{name}' does not have a value for each {location}")
            if GHOST_FLAGS in arrays:
                fields[name] = blank_hidden(values.astype(widen_for_gaps(values.dtype)), arrays[GHOST_FLAGS], location)
        return fields

    def list_topology(self) -> list[Array]:
        """List the arrays that say how the points are connected."""
        if "DIMENSIONS" in self._mesh:
            return [self._mesh["DIMENSIONS"]]
        return [array for cells in self._cells.values() for array in cells]

    def compute_positions(self, location: str) -> Array:
        """Compute the sites x 3 positions."""
        if "DIMENSIONS" in self._mesh:
            return self._compute_grid_positions(location)
        points = self._mesh["POINTS"].astype(float)
        if location == "point":
            return points
        groups = [self._cells[group] for group in _CELL_GROUPS if group in self._cells]
        if "CELL_TYPES" in self._mesh:
            groups = [_flatten_polyhedra(cells, self._mesh["CELL_TYPES"].ravel()) for cells in groups]
        return np.concatenate([average_vertices(points, cells.vertices, cells.ends) for cells in groups])

    def _compute_grid_positions(self, location: str) -> Array:
        mesh = self._mesh
        shape = [int(count) for count in mesh["DIMENSIONS"]]
        sites = math.prod(shape if location == "point" else count_grid_cells(shape))
        if min(shape) < 1 or sites != self._sites[location]:
            raise ValueError(f"its grid has {sites:,} {location}s, and its fields {self._sites[location]:,}")
        if "POINTS" in mesh:
            points = mesh["POINTS"].astype(float)
        elif _AXES[0] in mesh:
            axes = [mesh[axis].reshape(count) for axis, count in zip(_AXES, shape, strict=True)]
            points = combine_axes(axes)
        else:
            spacing = mesh.get("SPACING", mesh.get("ASPECT_RATIO", np.ones(3)))
            direction = mesh.get("DIRECTION", np.eye(3))
            points = compute_image_points([0, 0, 0], shape, mesh.get("ORIGIN", np.zeros(3)), spacing, direction)
        return points if location == "point" else compute_grid_centres(points, shape)

    def _read_mesh_section(self, keyword: str, words: list[str]) -> None:
        scanner = self._scanner
        if keyword in (*_TRIPLES, "DIRECTION"):
            count = 3 if keyword in _TRIPLES else 9
            while len(words) < count and scanner.peek_keyword():  # they may be on the next lines
                words += scanner.read_words()
            self._mesh[keyword] = np.array(words, float).reshape(count)
        elif keyword == "POINTS":
            self._mesh[keyword] = scanner.read_array(words[1], int(words[0]), 3)
        elif keyword in _AXES:
            self._mesh[keyword] = scanner.read_array(words[1], int(words[0]))
        elif keyword == "CELL_TYPES":
            self._mesh[keyword] = scanner.read_array("int", int(words[0]))
        elif keyword in _CELL_GROUPS:
            self._cells[keyword] = self._read_cells(int(words[0]), int(words[1]))
        elif keyword != "DATASET":
            raise ValueError(f"the section '{keyword}' is unknown")

    def _read_cells(self, count: int, size: int) -> Connectivity:
        """Read `count` offsets and `size` vertices. Before version 5, read `count` cells of `size` numbers in all."""
        scanner = self._scanner
        if scanner.peek_keyword() != "OFFSETS":
            return _split_counted_lists(as_indices(scanner.read_array("int", size).ravel()), count)
        offsets = scanner.read_array(scanner.read_words()[1], count).ravel()
        vertices = scanner.read_array(scanner.read_words()[1], size).ravel()
        return Connectivity(as_indices(vertices), ends=as_indices(offsets[1:]))

    def _read_attribute(self, keyword: str, words: list[str]) -> None:
        """Read an array that has a keyword of its own. Colours are passed over."""
        scanner = self._scanner
        sites = self._sites[self._location]
        colour_type = "unsigned_char" if scanner.is_binary else "float"
        if keyword == "SCALARS":
            components = int(words[2]) if len(words) > 2 else 1
            if scanner.peek_keyword() == "LOOKUP_TABLE":
                scanner.read_words()
            self._add_array(words[0], scanner.read_array(words[1], sites, components))
        elif keyword in _COMPONENTS:
            self._add_array(words[0], scanner.read_array(words[1], sites, _COMPONENTS[keyword]))
        elif keyword == "TEXTURE_COORDINATES":
            self._add_array(words[0], scanner.read_array(words[2], sites, int(words[1])))
        elif keyword == "COLOR_SCALARS":
            scanner.read_array(colour_type, sites, int(words[1]))
        elif keyword == "LOOKUP_TABLE":
            scanner.read_array(colour_type, int(words[1]), 4)
        elif keyword in ("DATASET", "#"):
            raise self._several_steps_error()
        else:
            raise ValueError(f"the section '{keyword}' is unknown")

    def _read_field_arrays(self, count: int) -> None:
        for _ in range(count):
            words = self._scanner.read_words()
            if words != ["NULL_ARRAY"]:
                name, components, tuples, type_name = words
                self._add_array(name, self._scanner.read_array(type_name, int(tuples), int(components)))

    def _add_array(self, name: str, values: Array) -> None:
        arrays = self._arrays[self._location]
        if name in arrays and not np.array_equal(values, arrays[name], equal_nan=True):
            raise self._several_steps_error()
        if values.size:
            arrays[name] = values

    def _several_steps_error(self) -> QdeimError:
        return QdeimError(f"{self._path}: holds several steps, or two arrays of one name; save one file for each")


def _split_counted_lists(numbers: Array, count: int) -> Connectivity:
    """Split `count` lists, each of which follows its length."""
    if count > len(numbers):
        raise ValueError("its cells do not have the sizes that they claim")
    if count and len(numbers) == count * (numbers[0] + 1):
        table = numbers.reshape(count, -1)
        if (table[:, 0] == numbers[0]).all():  # cells of one size need no loop
            return Connectivity(table[:, 1:].ravel(), ends=np.cumsum(table[:, 0]))
    starts = []
    position = 0
    view = numbers.data  # faster than an array for single items
    for _ in range(count):
        starts.append(position)
        position += max(view[position], 0) + 1
    return Connectivity(np.delete(numbers, starts), ends=np.cumsum(numbers[starts]))


def _flatten_polyhedra(cells: Connectivity, types: Array) -> Connectivity:
    """Replace each polyhedron's number of faces and its faces by its distinct vertices."""
    polyhedra = np.flatnonzero(types == _POLYHEDRON)
    if not polyhedra.size:
        return cells
    lists = np.split(cells.vertices, cells.ends[:-1])
    for cell in polyhedra:
        faces = _split_counted_lists(lists[cell][1:], count=int(lists[cell][0]))
        lists[cell] = np.unique(faces.vertices)
    return Connectivity(np.concatenate(lists), ends=np.cumsum([len(vertices) for vertices in lists]))
