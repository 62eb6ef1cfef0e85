"""A piece of a VTK dataset: its fields and its mesh. And how the pieces of one dataset join."""

import math
from collections.abc import Hashable, Iterator
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ..run import Quantity, cell_centres, in_space
from .document import Document
from .encoding import TYPES

_GRIDS = ("ImageData", "RectilinearGrid", "StructuredGrid")
# The groups of cells, in the order of their data.
_CELLS = {"UnstructuredGrid": ("Cells",), "PolyData": ("Verts", "Lines", "Polys", "Strips")}
KINDS = (*_GRIDS, *_CELLS)


class Piece:
    def __init__(self, document: Document, element: Element) -> None:
        self.document, self._element = document, element
        self.corner: list[int] = []  # a grid's first indices, along x, y and z
        if document.kind in _GRIDS:
            extent = [int(word) for word in element.attrib["Extent"].split()]
            self.corner = extent[::2]
            points = [max(extent[2 * axis + 1] - extent[2 * axis] + 1, 0) for axis in range(3)]
            self.shapes = {"point": points, "cell": [count - (count > 1) for count in points]}
        else:
            cells = sum(map(self._count, _CELLS[document.kind]))
            self.shapes = {"point": [self._count("Points")], "cell": [cells]}

    def _count(self, what: str) -> int:
        return int(self._element.get(f"NumberOf{what}", 0))

    def _arrays(self, group: str) -> list[Element]:
        return [item for item in self._element.iterfind(f"{group}/*") if item.get("type") in TYPES]

    def sites(self, location: str) -> int:
        return math.prod(self.shapes[location])

    def fields(self, location: str) -> dict[str, Element]:
        arrays = self._arrays(f"{location.title()}Data")
        if any(int(array.get("TimeStep", "0").split()[-1]) for array in arrays):
            raise QdeimError(f"{self.document.path}: holds several time steps; save one file for each")
        return {array.get("Name") or f"{location}_data_{number}": array for number, array in enumerate(arrays)}

    def quantities(self, location: str) -> Iterator[tuple[str, Quantity]]:
        for name, array in self.fields(location).items():
            sites, components = self.sites(location), _components(array)
            yield name, Quantity(location, sites, components, self.document.dtype(array, sites * components))

    def values(self, array: Element, location: str) -> Array:
        """sites x components."""
        sites = self.sites(location)
        return self.document.values(array, sites * _components(array)).reshape(sites, -1)

    def has_mesh(self) -> bool:
        return self.document.kind == "ImageData" or bool(self._arrays("Points") or self._arrays("Coordinates"))

    def mesh_identity(self, location: str) -> Hashable:
        groups = ["Points", "Coordinates", *(_CELLS.get(self.document.kind, ()) if location == "cell" else ())]
        arrays = tuple(self.document.fingerprint(array) for group in groups for array in self._arrays(group))
        return arrays, *self.corner, *self.shapes[location], *self.document.body.attrib.items()

    def positions(self, location: str) -> Array:
        """sites x 3."""
        points = self._points()
        if location == "point":
            return points
        if not self.corner:
            groups = [group for group in _CELLS[self.document.kind] if self._count(group)]
            return np.concatenate([self._centres(points, group) for group in groups])
        grid = points.reshape(*self.shapes["point"][::-1], 3)
        for axis in np.flatnonzero(np.array(grid.shape[:3]) > 1):
            grid = (np.delete(grid, 0, axis) + np.delete(grid, -1, axis)) / 2
        return grid.reshape(-1, 3)

    def _centres(self, points: Array, group: str) -> Array:
        arrays = {array.get("Name"): array for array in self._arrays(group)}
        ends = self.document.values(arrays["offsets"], self._count(group)).astype(np.int64)
        return cell_centres(points, self.document.values(arrays["connectivity"], int(ends[-1])).astype(np.int64), ends)

    def _points(self) -> Array:
        document, shape = self.document, self.shapes["point"]
        if document.kind == "RectilinearGrid":
            return _lattice([document.values(*axis) for axis in zip(self._arrays("Coordinates"), shape, strict=True)])
        if document.kind != "ImageData":
            return in_space(self.values(self._arrays("Points")[0], "point"))
        origin, spacing, direction = (
            np.array(document.body.get(name, default).split(), float)
            for name, default in (("Origin", "0 0 0"), ("Spacing", "1 1 1"), ("Direction", "1 0 0 0 1 0 0 0 1"))
        )
        indices = _lattice([first + np.arange(count) for first, count in zip(self.corner, shape, strict=True)])
        return np.asarray(origin + (indices * spacing) @ direction.reshape(3, 3).T)


def _components(array: Element) -> int:
    if (count := int(array.get("NumberOfComponents") or 1)) < 1:
        raise ValueError(f"an array has {count} components")
    return count


def _lattice(axes: list[Array]) -> Array:
    """Every combination, with x fastest."""
    return np.stack(np.meshgrid(*axes[::-1], indexing="ij", copy=False)[::-1], -1, dtype=float).reshape(-1, 3)


def grid_order(pieces: list[Piece], location: str) -> Array | None:
    """For pieces that tile a grid, sharing its edges: each site's row in their stack. None for other pieces."""
    if len(pieces) < 2 or not all(piece.corner for piece in pieces):
        return None
    starts = np.array([piece.corner[::-1] for piece in pieces])
    starts -= starts.min(axis=0)
    stops = starts + [piece.shapes[location][::-1] for piece in pieces]
    shape = stops.max(axis=0).tolist()
    if math.prod(shape) > sum(piece.sites(location) for piece in pieces):
        return None
    order, row = np.full(shape, -1), 0
    for start, stop, piece in zip(starts, stops, pieces, strict=True):
        order[tuple(map(slice, start, stop))] = row + np.arange(piece.sites(location)).reshape(stop - start)
        row += piece.sites(location)
    return order.ravel() if order.min() >= 0 else None
