"""XDMF's fields. Each has the steps of the collections that hold it, and their pieces are stacked in their order."""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ..field_runs import FieldRuns
from ..renumbering import StepMesh, compute_checksum
from ..run import FieldSpec, Run
from .attributes import find_attributes, find_numbering, find_values, get_centre, is_checkpoint
from .items import DataItem, identify_element, locate_heavy_data, open_item, read_item
from .mesh import XdmfMesh
from .steps import Series, find_series, merge_series
from .tree import XdmfTree, declared_shape, get_setting

_LOCATION_OF_CENTRE = {"cell": "cell", "face": "face", "edge": "face"}  # any other is `point`

GridAttributes = dict[Element, dict[str, Element]]  # each grid's attributes, by name


class _FieldPiece(NamedTuple):
    grid: Element
    attribute: Element


class _PlacedPiece(NamedTuple):
    attribute: Element
    mesh: XdmfMesh
    sites: int


class Xdmf(FieldRuns):
    format = "XDMF"

    def make_runs(self) -> dict[str, Run]:
        tree = XdmfTree(self.path, self.files)
        attributes: GridAttributes = {}
        series_of_field: dict[str, list[Series]] = {}
        for series in find_series(tree):
            grids = [grid for step in series for grid in step.grids]
            for grid in grids:
                if grid not in attributes:
                    attributes[grid] = find_attributes(tree, grid)
            distinct_names = dict.fromkeys(name for grid in grids for name in attributes[grid])
            for name in distinct_names:
                series_of_field.setdefault(name, []).append(series)
        _protect_heavy_data(tree)
        return {name: _XdmfField(tree, name, series, attributes) for name, series in series_of_field.items()}


def _protect_heavy_data(tree: XdmfTree) -> None:
    """Count all files of values as inputs, so that no output replaces one even if its steps are left out."""
    for item in tree.find_all("DataItem"):
        name = locate_heavy_data(item).file
        if name:
            tree.register_file(item, name)


class _XdmfField(Run):
    """One field, and the series that have it."""

    def __init__(self, tree: XdmfTree, name: str, series: list[Series], attributes: GridAttributes) -> None:
        super().__init__(tree.path, tree.files)
        self._tree = tree
        self._name = name
        self._series = series
        self._attributes = attributes
        self._checksums: dict[Hashable, Hashable] = {}  # by where the values are stored

    def read_times(self) -> Sequence[float]:
        return [step.time for step in self._steps]

    def describe_fields(self) -> dict[str, FieldSpec]:
        items = [self._open_values(piece) for piece in self._first_pieces]
        size = sum(item.size for item in items)
        dtype = np.result_type(*(item.dtype for item in items))
        if dtype.kind not in "fc":
            dtype = np.dtype(float)
        attribute = self._first_pieces[0].attribute
        mesh_sites = sum(piece.sites for piece in self._placed_pieces)
        components = size // mesh_sites if mesh_sites else self._guess_components(attribute, size)
        location = _LOCATION_OF_CENTRE.get(get_centre(attribute), "point")
        return {self._name: FieldSpec(location, size // components, components, dtype)}

    def read_step(self, name: str, step: int) -> Array | None:
        pieces = self._find_pieces(step)
        if not pieces:
            return None
        if is_checkpoint(pieces[0].attribute) and not self._keeps_numbering(pieces):
            raise QdeimError(
                f"{self.name_step(step)}: numbers its degrees of freedom anew, as after a restart on other ranks; "
                "keep the steps of one run with --slice, or write them all again from one"
            )
        values = [read_item(self._tree, find_values(self._tree, piece.attribute)) for piece in pieces]
        return values[0] if len(values) == 1 else np.concatenate(values)

    def has_positions(self, location: str) -> bool:
        return bool(self._placed_pieces)

    def read_positions(self, location: str) -> Array:
        return _read_joined_positions(self._placed_pieces)

    def find_first_step(self) -> int:
        return self._first_step

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        pieces = self._find_pieces(step)
        meshes = [mesh for mesh in map(self._find_mesh, pieces) if mesh is not None]
        if not self._placed_pieces or not pieces or len(meshes) < len(pieces):
            return None
        identify_cells = partial(self._identify_cells, meshes)
        identify_points = partial(self._identify_points, meshes)
        if is_checkpoint(pieces[0].attribute):  # its sites are placed through the cells
            identify_points = partial(self._identify_points_and_cells, meshes)
        return StepMesh(
            identify_points,
            identify_cells,
            read_positions=lambda: _read_joined_positions(self._place_all(pieces)),
            source=tuple((mesh.locate_points(), mesh.locate_cells()) for mesh in meshes),
        )

    def _identify_points(self, meshes: list[XdmfMesh]) -> Hashable:
        return tuple(self._checksum_once(mesh.locate_points(), mesh.identify_points) for mesh in meshes)

    def _identify_cells(self, meshes: list[XdmfMesh]) -> Hashable:
        return tuple(self._checksum_once(mesh.locate_cells(), mesh.identify_cells) for mesh in meshes)

    def _identify_points_and_cells(self, meshes: list[XdmfMesh]) -> Hashable:
        return self._identify_points(meshes), self._identify_cells(meshes)

    def _checksum_once(self, source: Hashable, compute: Callable[[], Hashable]) -> Hashable:
        if source not in self._checksums:
            self._checksums[source] = compute()
        return self._checksums[source]

    @cached_property
    def _steps(self) -> Series:
        return merge_series(self._tree, self._series)

    def _find_pieces(self, step: int) -> list[_FieldPiece]:
        """Find the grids of a step that have this field."""
        pieces = []
        for grid in self._steps[step].grids:
            attributes = self._attributes[grid]
            if self._name in attributes:
                pieces.append(_FieldPiece(grid, attributes[self._name]))
        return pieces

    def _open_values(self, piece: _FieldPiece) -> DataItem:
        return open_item(self._tree, find_values(self._tree, piece.attribute))

    @cached_property
    def _first_step(self) -> int:
        """The first step that can be read, so that --slice can leave out the steps before it."""
        written_steps = [step for step in range(len(self._steps)) if self._find_pieces(step)]
        for step in written_steps:
            with suppress(QdeimError):
                for piece in self._find_pieces(step):
                    self._open_values(piece)
                return step
        return written_steps[0]  # opening it again gives the error

    @cached_property
    def _first_pieces(self) -> list[_FieldPiece]:
        return self._find_pieces(self._first_step)

    @cached_property
    def _placed_pieces(self) -> list[_PlacedPiece]:
        return self._place_all(self._first_pieces)

    def _place_all(self, pieces: list[_FieldPiece]) -> list[_PlacedPiece]:
        """Return a step's pieces with their meshes, or none unless the meshes place all values."""
        placed = []
        for piece in pieces:
            placed_piece = self._place(piece)
            if placed_piece is None:
                return []
            placed.append(placed_piece)
        return placed

    def _find_mesh(self, piece: _FieldPiece) -> XdmfMesh | None:
        topologies = self._tree.find_children(piece.grid, "Topology")
        geometries = self._tree.find_children(piece.grid, "Geometry")
        if not topologies or not geometries:
            return None
        return XdmfMesh(self._tree, topologies[0], geometries[0])

    def _place(self, piece: _FieldPiece) -> _PlacedPiece | None:
        """Match a piece's values with the sites of its mesh. Return None if it has no mesh that places them."""
        mesh = self._find_mesh(piece)
        if mesh is None:
            return None
        size = self._open_values(piece).size
        try:
            sites = mesh.count_sites(piece.attribute)
        except QdeimError as error:
            self.files.warn_once(self.path, f"is read without positions: {error}")
            return None
        if size == 0:
            return _PlacedPiece(piece.attribute, mesh, sites=0)
        if sites == 0:
            return None
        if size % sites:
            self.files.warn_once(self.path, f"'{self._name}' does not fit its mesh, and is read without positions")
            return None
        return _PlacedPiece(piece.attribute, mesh, sites)

    def _guess_components(self, attribute: Element, size: int) -> int:
        """Guess the components without a mesh: the last declared axis, as far as it divides the `size` values."""
        shape = declared_shape(find_values(self._tree, attribute))
        if get_setting(attribute, "AttributeType", "Type", default="scalar") == "scalar" or len(shape) < 2:
            return 1
        return max(1, math.gcd(shape[-1], size))

    def _keeps_numbering(self, pieces: list[_FieldPiece]) -> bool:
        """Tell whether a step of a checkpoint numbers its degrees of freedom as the first does."""
        return list(map(self._identify_numbering, pieces)) == list(map(self._identify_numbering, self._first_pieces))

    def _identify_numbering(self, piece: _FieldPiece) -> Hashable:
        item = find_numbering(self._tree, piece.attribute)
        source = identify_element(self._tree, item)
        return self._checksum_once(source, lambda: compute_checksum([read_item(self._tree, item)]))


def _read_joined_positions(pieces: list[_PlacedPiece]) -> Array:
    """Read the sites x 3 positions of a step's pieces."""
    return np.concatenate([piece.mesh.read_positions(piece.attribute) for piece in pieces if piece.sites])
