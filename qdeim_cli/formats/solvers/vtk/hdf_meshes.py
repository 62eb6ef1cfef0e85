"""The meshes of a VTKHDF file, and where each step's share of an array lies.

An unstructured mesh has *parts*, one for each rank. The parts of all steps follow each other in the same arrays, and
the tables in the group `Steps` say where each step starts. A grid's arrays have an axis of steps instead.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ....engine.matrix import Array
from ...entry import Entry, Reader
from ...files import Files
from ..geometry import Connectivity, as_indices, average_vertices, combine_axes, pad_to_3d
from .grids import compute_grid_centres, compute_image_points, count_grid_cells

_AXES = ("XCoordinates", "YCoordinates", "ZCoordinates")


class VtkHdfArrays:
    """The arrays in the group `VTKHDF`, by their names within it."""

    def __init__(self, path: str, files: Files, entries: dict[str, Entry], steps: int) -> None:
        self._path = path
        self._files = files
        self.entries = entries
        self.steps = steps
        self._readers: dict[str, Reader] = {}
        self._tables: dict[str, Array] = {}

    def read_rows(self, name: str, start: int = 0, count: int | None = None) -> Array:
        """Read `count` indices of an array's first axis, or all."""
        entry = self.entries[name]
        if count is None:
            count = entry.shape[0]
        if start < 0 or count < 0 or start + count > entry.shape[0]:
            raise ValueError(f"{name} has {entry.shape[0]:,} rows, but {count:,} are needed from row {start:,}")
        shape = (count, *entry.shape[1:])
        if not math.prod(shape):
            return np.empty(shape, entry.dtype)
        self._files.require_room(self._path, 8 * math.prod(shape), "each step is read whole")
        if name not in self._readers:
            self._readers[name] = entry.load()
        box = (slice(start, start + count), *(slice(0, extent) for extent in shape[1:]))
        return np.asarray(self._readers[name](box), entry.dtype.newbyteorder("="))

    def read_table(self, name: str) -> Array:
        """Read a small array of counts or offsets, once."""
        if name not in self._tables:
            self._tables[name] = as_indices(self.read_rows(name))
        return self._tables[name]

    def look_up(self, table: str, step: int, default: int = 0, column: int = 0) -> int:
        """Look a step up in a table of the group `Steps`, which may be absent."""
        name = f"Steps/{table}"
        if name not in self.entries:
            return default
        return int(np.ravel(self.read_table(name)[step])[column])


class VtkHdfMesh(ABC):
    """The mesh of all steps."""

    def __init__(self, arrays: VtkHdfArrays) -> None:
        self._arrays = arrays

    @abstractmethod
    def count_sites(self, location: str, step: int) -> int:
        """Count a step's sites."""

    @abstractmethod
    def count_components(self, name: str, location: str) -> int:
        """Count the components of an array such as `PointData/U`."""

    @abstractmethod
    def read_values(self, name: str, location: str, step: int) -> Array:
        """Read a step of such an array, as sites x components."""

    @abstractmethod
    def locate(self, step: int) -> Hashable:
        """Return where a step's mesh is stored."""

    @abstractmethod
    def read_points(self, step: int) -> Array:
        """Read the points x 3 positions."""

    @abstractmethod
    def read_topology(self, step: int) -> list[Array]:
        """Read the arrays that say how the points are connected."""

    @abstractmethod
    def read_centres(self, step: int) -> Array:
        """Compute the cells x 3 centres."""


def _name_offsets(name: str) -> str:
    """Name the table of an array's offsets: that of `PointData/U` is `PointDataOffsets/U`."""
    return name.replace("/", "Offsets/", 1)


class _CellsOfPart(NamedTuple):
    part: int  # within the step
    cells: Connectivity  # whose vertices count from the part's first point


class VtkHdfParts(VtkHdfMesh):
    """An unstructured grid or poly data. `groups` are the prefixes of the arrays of each kind of cell."""

    def __init__(self, arrays: VtkHdfArrays, groups: tuple[str, ...]) -> None:
        super().__init__(arrays)
        # A group's place in the format's order is its column in the tables of offsets.
        self._columns = {
            group: column for column, group in enumerate(groups) if f"{group}NumberOfCells" in arrays.entries
        }

    def count_sites(self, location: str, step: int) -> int:
        if location == "point":
            return sum(self._read_counts("NumberOfPoints", step))
        return sum(sum(self._read_counts(f"{group}NumberOfCells", step)) for group in self._columns)

    def count_components(self, name: str, location: str) -> int:
        return math.prod(self._arrays.entries[name].shape[1:])

    def read_values(self, name: str, location: str, step: int) -> Array:
        arrays = self._arrays
        sites = self.count_sites(location, step)
        if f"Steps/{_name_offsets(name)}" in arrays.entries:
            start = arrays.look_up(_name_offsets(name), step)
        else:
            start = self._find_first_site(location, step)
            last_step = arrays.steps - 1
            rows_in_use = self._find_first_site(location, last_step) + self.count_sites(location, last_step)
            if arrays.entries[name].shape[0] > rows_in_use:
                raise ValueError(f"{name} is longer than its mesh, and there is no Steps/{_name_offsets(name)}")
        return arrays.read_rows(name, start, sites).reshape(sites, self.count_components(name, location))

    def locate(self, step: int) -> Hashable:
        tables = ("CellOffsets", "ConnectivityIdOffsets")
        starts = [self._arrays.look_up(table, step, 0, column) for table in tables for column in self._columns.values()]
        return self._find_parts(step), self._find_first_site("point", step), *starts

    def read_points(self, step: int) -> Array:
        start = self._find_first_site("point", step)
        return pad_to_3d(self._arrays.read_rows("Points", start, self.count_sites("point", step)))

    def read_topology(self, step: int) -> list[Array]:
        return [array for group in self._columns for item in self._read_cells(group, step) for array in item.cells]

    def read_centres(self, step: int) -> Array:
        points_of_parts = np.split(self.read_points(step), np.cumsum(self._read_counts("NumberOfPoints", step))[:-1])
        items = [item for group in self._columns for item in self._read_cells(group, step)]
        items.sort(key=lambda item: item.part)  # the data have all the cells of one part together
        return np.concatenate([average_vertices(points_of_parts[item.part], *item.cells) for item in items])

    def _find_parts(self, step: int) -> range:
        arrays = self._arrays
        usual_count = max(1, arrays.entries["NumberOfPoints"].size // arrays.steps)
        first = arrays.look_up("PartOffsets", step)
        return range(first, first + arrays.look_up("NumberOfParts", step, usual_count))

    def _read_counts(self, table: str, step: int) -> list[int]:
        """Read a count for each of a step's parts."""
        parts = self._find_parts(step)
        counts = self._arrays.read_table(table).ravel()[parts.start : parts.stop]
        if parts.start < 0 or len(counts) != len(parts) or (counts < 0).any():
            raise ValueError(f"{table} does not have a count for each part")
        return list(counts.tolist())

    def _find_first_site(self, location: str, step: int) -> int:
        if location == "point":
            return self._arrays.look_up("PointOffsets", step)
        return sum(self._arrays.look_up("CellOffsets", step, 0, column) for column in self._columns.values())

    def _read_cells(self, group: str, step: int) -> Iterator[_CellsOfPart]:
        arrays = self._arrays
        column = self._columns[group]
        # Each part has one offset more than it has cells.
        first_offset = arrays.look_up("CellOffsets", step, 0, column) + self._find_parts(step).start
        first_vertex = arrays.look_up("ConnectivityIdOffsets", step, 0, column)
        cell_counts = self._read_counts(f"{group}NumberOfCells", step)
        vertex_counts = self._read_counts(f"{group}NumberOfConnectivityIds", step)
        for part, (cell_count, vertex_count) in enumerate(zip(cell_counts, vertex_counts, strict=True)):
            if cell_count:
                ends = arrays.read_rows(f"{group}Offsets", first_offset + 1, cell_count)
                vertices = arrays.read_rows(f"{group}Connectivity", first_vertex, vertex_count)
                yield _CellsOfPart(part, Connectivity(as_indices(vertices), as_indices(ends)))
            first_offset += cell_count + 1
            first_vertex += vertex_count


class VtkHdfGrid(VtkHdfMesh):
    """An image, or a rectilinear or structured grid. `attributes` are those of the group `VTKHDF`."""

    def __init__(self, arrays: VtkHdfArrays, attributes: Mapping[str, Any]) -> None:
        super().__init__(arrays)
        self._attributes = attributes
        if "WholeExtent" in attributes:
            extent = [int(index) for index in attributes["WholeExtent"]]
            self._corner = extent[::2]
            points = [last - first + 1 for first, last in zip(self._corner, extent[1::2], strict=True)]
        else:
            self._corner = [0, 0, 0]
            points = [int(count) for count in attributes["Dimensions"]]
        if len(points) != 3 or min(points) < 1:
            raise ValueError("its grid has no extent")
        self._shapes = {"point": points, "cell": count_grid_cells(points)}

    def count_sites(self, location: str, step: int) -> int:
        return math.prod(self._shapes[location])

    def count_components(self, name: str, location: str) -> int:
        shape = self._arrays.entries[name].shape
        if self._arrays.steps > 1:
            shape = shape[1:]
        long_axes = [extent for extent in shape if extent != 1]  # writers may leave out the others
        grid_axes = [extent for extent in reversed(self._shapes[location]) if extent != 1]
        if long_axes[: len(grid_axes)] != grid_axes:
            raise ValueError(f"{name} does not have the shape of its grid")
        return math.prod(long_axes[len(grid_axes) :])

    def read_values(self, name: str, location: str, step: int) -> Array:
        values = self._read_step(name, _name_offsets(name), step)
        return values.reshape(self.count_sites(location, step), -1)

    def locate(self, step: int) -> Hashable:
        if "Points" in self._arrays.entries:
            return self._arrays.look_up("PointOffsets", step, step)
        return tuple(self._arrays.look_up(f"{axis}Offsets", step) for axis in _AXES)

    def read_points(self, step: int) -> Array:
        arrays = self._arrays
        shape = self._shapes["point"]
        if "Points" in arrays.entries:
            return pad_to_3d(self._read_step("Points", "PointOffsets", step).reshape(math.prod(shape), -1))
        if _AXES[0] in arrays.entries:
            axes = []
            for axis, count in zip(_AXES, shape, strict=True):
                axes.append(arrays.read_rows(axis, arrays.look_up(f"{axis}Offsets", step), count))
            return combine_axes(axes)
        origin = np.array(self._attributes.get("Origin", np.zeros(3)), float)
        spacing = np.array(self._attributes.get("Spacing", np.ones(3)), float)
        direction = np.array(self._attributes.get("Direction", np.eye(3)), float)
        return compute_image_points(self._corner, shape, origin, spacing, direction)

    def read_topology(self, step: int) -> list[Array]:
        return [np.array(self._shapes["point"])]

    def read_centres(self, step: int) -> Array:
        return compute_grid_centres(self.read_points(step), self._shapes["point"])

    def _read_step(self, name: str, offsets: str, step: int) -> Array:
        if self._arrays.steps == 1:
            return self._arrays.read_rows(name)
        return self._arrays.read_rows(name, self._arrays.look_up(offsets, step, step), count=1)
