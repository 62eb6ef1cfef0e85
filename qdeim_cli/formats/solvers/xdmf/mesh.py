"""Where a grid's points, cells and degrees of freedom are."""

import math
from itertools import combinations
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ..run import cell_centres, in_space
from .document import Document, extents, setting
from .items import item_of, values_of

# In a mixed topology each cell starts with its type. Types 1 to 3 then give their number of nodes.
_NODES = {4: 3, 5: 4, 6: 4, 7: 5, 8: 6, 9: 8, 34: 3, 35: 9, 36: 6, 37: 8, 38: 10, 39: 13, 40: 15, 41: 18}
_NODES |= {48: 20, 49: 24, 50: 27}
_POLYHEDRON = 16


def is_checkpoint(attribute: Element) -> bool:
    """FEniCS's items are each cell's degrees of freedom, their values, and two more that index the first."""
    return setting(attribute, "ItemType") == "finiteelementfunction"


class Mesh:
    def __init__(self, document: Document, topology: Element, geometry: Element) -> None:
        self.document, self.topology = document, topology
        self.kind = setting(topology, "TopologyType", "Type")
        self.layout = setting(geometry, "GeometryType", "Type", default="xyz")
        self.coordinates = document.children(geometry, "DataItem")
        self.counts = extents(setting(topology, "Dimensions", "NumberOfElements"))  # if structured: points, z first
        self.structured = self.kind.endswith("mesh")

    def sites(self, attribute: Element) -> int:
        """How many the attribute should have; 0 if the mesh does not place them."""
        centre = setting(attribute, "Center", default="node")
        if is_checkpoint(attribute):
            placed = self._element(attribute) is not None
            return item_of(self.document, self.document.children(attribute, "DataItem")[1]).size * placed
        if centre not in ("node", "cell"):
            return 0
        if self.structured:
            return math.prod(max(1, count - (centre == "cell")) for count in self.counts)
        if centre == "cell":
            return self._cell_count()
        size = item_of(self.document, self.coordinates[0]).size
        return size // len(self.layout) if self.layout in ("xy", "xyz") else size

    def positions(self, attribute: Element) -> Array:
        """sites x 3."""
        points = self._points()
        if is_checkpoint(attribute):
            return self._freedoms(attribute, points)
        if setting(attribute, "Center") != "cell":
            return points
        if not self.structured:
            return cell_centres(points, *self._cells())
        points = points.reshape(*self.counts, 3)
        for axis in np.flatnonzero(np.array(self.counts) > 1):
            points = (np.delete(points, 0, axis) + np.delete(points, -1, axis)) / 2
        return points.reshape(-1, 3)

    def _points(self) -> Array:
        arrays = [values_of(self.document, item) for item in self.coordinates]
        if self.layout in ("xy", "xyz"):
            return in_space(arrays[0].reshape(-1, len(self.layout)))
        if self.layout in ("x_y", "x_y_z"):
            return in_space(np.column_stack(arrays))
        if self.layout.startswith("origin"):  # origin and spacing are in the order of the counts
            origin, spacing = (array[: len(self.counts)] for array in arrays)
            axes = [at + step * np.arange(n) for at, step, n in zip(origin, spacing, self.counts, strict=True)]
        elif self.layout.startswith("vx"):
            axes = arrays[: len(self.counts)][::-1]
        else:
            raise ValueError(f"the geometry '{self.layout}' is unknown")
        if tuple(map(len, axes)) != self.counts:
            raise ValueError("its axes do not fit its topology")
        points = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")[::-1]])
        return in_space(points)

    def _cell_count(self) -> int:
        if self.counts:
            return self.counts[0]
        shape = extents(self.document.children(self.topology, "DataItem")[0].get("Dimensions", ""))
        return shape[0] if len(shape) == 2 else len(self._cells()[1]) if self.kind == "mixed" else 0

    def _cells(self) -> tuple[Array, Array]:
        """All cells' vertices, and where each cell's end."""
        items = self.document.children(self.topology, "DataItem")
        # Without an item, the points are used in their order.
        nodes = values_of(self.document, items[0]).astype(np.int64) if items else np.arange(len(self._points()))
        if self.kind == "mixed":
            nodes, ends = _mixed(nodes)
        else:
            count, each = nodes.reshape(self._cell_count(), -1).shape
            ends = each * np.arange(1, count + 1)
        return nodes - int(setting(self.topology, "BaseOffset", default="0")), ends

    def _element(self, attribute: Element) -> int | None:
        """The degree of a Lagrange element whose nodes we can place."""
        degree, family = setting(attribute, "ElementDegree"), setting(attribute, "ElementFamily")
        simplex = setting(attribute, "ElementCell") in ("interval", "triangle", "tetrahedron")
        known = family in ("cg", "dg") and simplex and degree in ("0", "1", "2")
        return int(degree) if known and self.kind in ("polyline", "triangle", "tetrahedron") else None

    def _freedoms(self, attribute: Element, points: Array) -> Array:
        """A cell lists its vertices' degrees of freedom and then its edges', for one component after the other."""
        numbers, values = self.document.children(attribute, "DataItem")[:2]
        corners = self._cells()[0].reshape(self._cell_count(), -1)
        own = range(min(corners.shape[1], 4))
        vertices, edges = list(combinations(own, 1)), list(combinations(own, 2))[::-1]
        nodes = ([tuple(own)], vertices, vertices + edges)[self._element(attribute) or 0]
        freedoms = values_of(self.document, numbers).astype(np.int64).reshape(len(corners), -1, len(nodes))
        found = np.full((item_of(self.document, values).size, 3), np.nan)
        for place, node in enumerate(nodes):
            found[freedoms[:, :, place]] = points[corners[:, node]].mean(axis=1)[:, None]
        return found


def _mixed(stream: Array) -> tuple[Array, Array]:
    words, vertices, ends, at = stream.data, [], [], 0

    def take(count: int) -> list[int]:
        nonlocal at
        if not 0 <= count <= len(words) - at:
            raise ValueError("its mixed topology ends within a cell")
        at += count
        return words[at - count : at].tolist()

    while at < len(words):
        (kind,) = take(1)
        if kind == _POLYHEDRON:
            vertices += list({node for _ in range(take(1)[0]) for node in take(take(1)[0])})
        elif kind in _NODES or 1 <= kind <= 3:
            vertices += take(_NODES.get(kind) or take(1)[0])
        else:
            raise ValueError(f"the cell type {kind} is unknown")
        ends.append(len(vertices))
    return np.array(vertices, np.int64), np.array(ends, np.int64)
