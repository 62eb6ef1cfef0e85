"""Where a grid's points, cells and degrees of freedom are. Its `Geometry` has the points, its `Topology` the cells."""

import math
from collections.abc import Hashable
from itertools import combinations
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ..geometry import Connectivity, as_indices, average_grid_corners, average_vertices, combine_axes, pad_to_3d
from ..renumbering import compute_checksum
from .attributes import find_numbering, find_values, get_centre, is_checkpoint
from .items import identify_element, open_item, read_item
from .tree import XdmfTree, declared_shape, get_setting, parse_sizes

_INTERLEAVED_GEOMETRIES = ("xy", "xyz")  # one item, with a letter for each of its columns
_MOST_SIMPLEX_VERTICES = 4

# In a mixed topology each cell starts with the number of its type.
_COUNTED_TYPES = (1, 2, 3)  # polyvertex, polyline and polygon, which then give their number of nodes
_POLYHEDRON = 16  # it gives its number of faces, and each face gives its number of nodes
_LINEAR_NODES = {4: 3, 5: 4, 6: 4, 7: 5, 8: 6, 9: 8}
_QUADRATIC_NODES = {34: 3, 35: 9, 36: 6, 37: 8, 38: 10, 39: 13, 40: 15, 41: 18, 48: 20, 49: 24, 50: 27}
_NODES_OF_TYPE = _LINEAR_NODES | _QUADRATIC_NODES


class XdmfMesh:
    """The mesh of one grid."""

    def __init__(self, tree: XdmfTree, topology: Element, geometry: Element) -> None:
        self._tree = tree
        self._topology = topology
        self._geometry = geometry
        self._topology_type = get_setting(topology, "TopologyType", "Type")
        self._geometry_type = get_setting(geometry, "GeometryType", "Type", default="xyz")
        self._geometry_items = tree.find_children(geometry, "DataItem")
        self._is_structured = self._topology_type.endswith("mesh")
        # The points along each axis of a structured mesh, with z first. Otherwise the number of cells, if it is given.
        self._shape = parse_sizes(get_setting(topology, "Dimensions", "NumberOfElements"))

    def count_sites(self, attribute: Element) -> int:
        """Count the sites that an attribute should have. Return 0 if the mesh does not place them."""
        if is_checkpoint(attribute):
            freedoms = self._count_freedoms(attribute)
            return 0 if self._find_lagrange_degree(attribute) is None else freedoms
        centre = get_centre(attribute)
        if centre == "node":
            return self._count_points()
        if centre == "cell":
            return self._count_cells()
        return 0

    def read_positions(self, attribute: Element) -> Array:
        """Read the sites x 3 positions of an attribute whose sites the mesh places."""
        points = self._read_points()
        if is_checkpoint(attribute):
            return self._place_freedoms(attribute, points)
        if get_centre(attribute) != "cell":
            return points
        if self._is_structured:
            return average_grid_corners(points.reshape(*self._shape, 3))
        cells = self._read_cells()
        return average_vertices(points, cells.vertices, cells.ends)

    def locate_points(self) -> Hashable:
        """Return where the points are stored."""
        return identify_element(self._tree, self._geometry), self._shape

    def locate_cells(self) -> Hashable:
        """Return where the cells are stored."""
        return identify_element(self._tree, self._topology)

    def identify_points(self) -> Hashable:
        return compute_checksum(read_item(self._tree, item) for item in self._geometry_items), self._shape

    def identify_cells(self) -> Hashable:
        items = self._tree.find_children(self._topology, "DataItem")
        return compute_checksum(read_item(self._tree, item) for item in items), self._shape

    def _count_points(self) -> int:
        if self._is_structured:
            return math.prod(max(1, points) for points in self._shape)
        size = open_item(self._tree, self._geometry_items[0]).size
        if self._geometry_type in _INTERLEAVED_GEOMETRIES:
            return size // len(self._geometry_type)
        return size

    def _count_cells(self) -> int:
        """Count the cells. Return 0 if the file does not tell."""
        if self._is_structured:
            return math.prod(max(1, points - 1) for points in self._shape)
        if self._shape:
            return self._shape[0]
        table_shape = declared_shape(self._tree.find_children(self._topology, "DataItem")[0])
        if len(table_shape) == 2:
            return table_shape[0]
        if self._topology_type == "mixed":
            return len(self._read_cells().ends)
        return 0

    def _count_freedoms(self, checkpoint: Element) -> int:
        return open_item(self._tree, find_values(self._tree, checkpoint)).size

    def _read_points(self) -> Array:
        """Read the points x 3 positions."""
        arrays = [read_item(self._tree, item) for item in self._geometry_items]
        if self._geometry_type in _INTERLEAVED_GEOMETRIES:
            return pad_to_3d(arrays[0].reshape(-1, len(self._geometry_type)))
        if self._geometry_type in ("x_y", "x_y_z"):
            return pad_to_3d(np.column_stack(arrays))
        axes = self._make_axes(arrays)
        if tuple(len(axis) for axis in reversed(axes)) != self._shape:
            raise ValueError("its axes do not fit its topology")
        return pad_to_3d(combine_axes(axes))

    def _make_axes(self, arrays: list[Array]) -> list[Array]:
        """Make the axes of a rectilinear mesh, with x first, from the arrays of its geometry."""
        dimensions = len(self._shape)
        if self._geometry_type.startswith("vx"):
            return arrays[:dimensions]
        if self._geometry_type.startswith("origin"):
            origin, spacing = arrays  # with z first, like the shape
            axes = []
            for first, step, points in zip(origin[:dimensions], spacing[:dimensions], self._shape, strict=True):
                axes.append(first + step * np.arange(points))
            return axes[::-1]
        raise ValueError(f"the geometry '{self._geometry_type}' is unknown")

    def _read_cells(self) -> Connectivity:
        items = self._tree.find_children(self._topology, "DataItem")
        # Without an item, the points are used in their order.
        numbers = as_indices(read_item(self._tree, items[0])) if items else np.arange(len(self._read_points()))
        if self._topology_type == "mixed":
            cells = _MixedTopology(numbers).parse()
        else:
            count, vertices_per_cell = numbers.reshape(self._count_cells(), -1).shape
            cells = Connectivity(numbers, ends=vertices_per_cell * np.arange(1, count + 1))
        first_number = int(get_setting(self._topology, "BaseOffset", default="0"))
        return Connectivity(cells.vertices - first_number, cells.ends)

    def _find_lagrange_degree(self, checkpoint: Element) -> int | None:
        """Return the degree of a Lagrange element on simplices, up to 2. Return None for any other element."""
        if get_setting(checkpoint, "ElementFamily") not in ("cg", "dg"):
            return None
        if get_setting(checkpoint, "ElementCell") not in ("interval", "triangle", "tetrahedron"):
            return None
        if self._topology_type not in ("polyline", "triangle", "tetrahedron"):
            return None
        degree = get_setting(checkpoint, "ElementDegree")
        return int(degree) if degree in ("0", "1", "2") else None

    def _place_freedoms(self, checkpoint: Element, points: Array) -> Array:
        """Compute the freedoms x 3 positions of a checkpoint's degrees of freedom.

        A cell lists those of all its nodes for one component, and then for the next.
        """
        corners = self._read_cells().vertices.reshape(self._count_cells(), -1)  # cells x vertices
        vertices = min(corners.shape[1], _MOST_SIMPLEX_VERTICES)
        nodes = _list_lagrange_nodes(vertices, self._find_lagrange_degree(checkpoint))
        numbering = as_indices(read_item(self._tree, find_numbering(self._tree, checkpoint)))
        numbering = numbering.reshape(len(corners), -1, len(nodes))  # cells x components x nodes
        positions = np.full((self._count_freedoms(checkpoint), 3), np.nan)
        for index, node in enumerate(nodes):
            node_positions = points[corners[:, node]].mean(axis=1)
            positions[numbering[:, :, index]] = node_positions[:, np.newaxis]
        return positions


def _list_lagrange_nodes(vertices: int, degree: int | None) -> list[tuple[int, ...]]:
    """List a simplex's nodes in FEniCS's order. Each is given by the vertices in whose middle it lies."""
    at_vertices: list[tuple[int, ...]] = [(vertex,) for vertex in range(vertices)]
    if degree == 1:
        return at_vertices
    if degree == 2:
        edges = list(combinations(range(vertices), 2))
        return [*at_vertices, *reversed(edges)]
    return [tuple(range(vertices))]


class _MixedTopology:
    """A parser of the stream of numbers that describes cells of several types."""

    def __init__(self, numbers: Array) -> None:
        self._numbers = numbers.data  # a memoryview is faster than an array for so many small slices
        self._position = 0

    def parse(self) -> Connectivity:
        vertices: list[int] = []
        ends = []
        while self._position < len(self._numbers):
            vertices += self._take_cell()
            ends.append(len(vertices))
        return Connectivity(np.array(vertices, np.int64), np.array(ends, np.int64))

    def _take_cell(self) -> list[int]:
        (cell_type,) = self._take(1)
        if cell_type in _NODES_OF_TYPE:
            return self._take(_NODES_OF_TYPE[cell_type])
        if cell_type in _COUNTED_TYPES:
            return self._take_counted()
        if cell_type == _POLYHEDRON:
            (faces,) = self._take(1)
            return list({node for _ in range(faces) for node in self._take_counted()})
        raise ValueError(f"the cell type {cell_type} is unknown")

    def _take_counted(self) -> list[int]:
        """Take a count, and then that many numbers."""
        (count,) = self._take(1)
        return self._take(count)

    def _take(self, count: int) -> list[int]:
        start = self._position
        if not 0 <= count <= len(self._numbers) - start:
            raise ValueError("its mixed topology ends within a cell")
        self._position = start + count
        return self._numbers[start : start + count].tolist()
