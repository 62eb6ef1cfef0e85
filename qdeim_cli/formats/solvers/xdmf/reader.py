"""XDMF's fields. Each has the steps of the collections that hold it, and their pieces are stacked in their order."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ..field_runs import FieldRuns
from ..run import Quantity, Run
from .document import Document, extents, setting
from .items import heavy_place, item_of, values_of
from .mesh import Mesh, is_checkpoint
from .steps import Series, all_series, merged

_COMPARED_FREEDOMS = 4096
_LOCATIONS = {"cell": "cell", "face": "face", "edge": "face"}
Piece = tuple[Element, Element]  # a grid and one of its attributes


class Xdmf(FieldRuns):
    format = "XDMF"

    def runs(self) -> dict[str, Run]:
        document = Document(self.path, self.files)
        attributes: dict[Element, dict[str, Element]] = {}
        holders: dict[str, list[Series]] = {}
        for series in all_series(document):
            grids = dict.fromkeys(grid for step in series for grid in step.grids)
            attributes |= {grid: _attributes(document, grid) for grid in grids if grid not in attributes}
            for name in dict.fromkeys(name for grid in grids for name in attributes[grid]):
                holders.setdefault(name, []).append(series)
        for item in document.elements("DataItem"):  # no output may replace these, even if their steps are left out
            if name := heavy_place(item)[0]:
                document.beside(item, name)
        return {name: _Field(document, name, series, attributes) for name, series in holders.items()}


def _attributes(document: Document, grid: Element) -> dict[str, Element]:
    found: dict[str, Element] = {}
    for attribute in document.children(grid, "Attribute"):
        name, centre = attribute.get("Name") or "unnamed", setting(attribute, "Center", default="node")
        if centre != "grid":
            clashes = name in found and centre != setting(found[name], "Center", default="node")
            found[f"{name}_{centre}" if clashes else name] = attribute
    return found


class _Field(Run):
    def __init__(
        self, document: Document, name: str, series: list[Series], attributes: dict[Element, dict[str, Element]]
    ) -> None:
        super().__init__(document.path, document.files)
        self.document, self.name, self._series, self._attributes = document, name, series, attributes

    @cached_property
    def _steps(self) -> Series:
        return merged(self.document, self._series)

    def _pieces(self, step: int) -> list[Piece]:
        grids = self._steps[step].grids
        return [(grid, self._attributes[grid][self.name]) for grid in grids if self.name in self._attributes[grid]]

    def _values_item(self, attribute: Element) -> Element:
        return self.document.children(attribute, "DataItem")[int(is_checkpoint(attribute))]

    @cached_property
    def _first(self) -> list[Piece]:
        """Of the first step that can be read, so that --slice can leave out those before it."""
        written = [pieces for pieces in map(self._pieces, range(len(self._steps))) if pieces]
        for pieces in written:
            with suppress(QdeimError):
                for _, attribute in pieces:
                    item_of(self.document, self._values_item(attribute))
                return pieces
        return written[0]

    @cached_property
    def _meshes(self) -> list[tuple[Mesh, int]]:
        """Each piece's mesh and number of sites; empty unless they place all values."""
        found = []
        for grid, attribute in self._first:
            parts = [part for tag in ("Topology", "Geometry") for part in self.document.children(grid, tag)[:1]]
            if len(parts) < 2:
                return []
            size, mesh = item_of(self.document, self._values_item(attribute)).size, Mesh(self.document, *parts)
            try:
                sites = mesh.sites(attribute)
            except QdeimError as error:
                self.files.warn_once(self.path, f"is read without positions: {error}")
                return []
            if sites and size % sites:
                self.files.warn_once(self.path, f"'{self.name}' does not fit its mesh, and is read without positions")
            if size and (not sites or size % sites):
                return []
            found.append((mesh, sites if size else 0))
        return found

    def times(self) -> Sequence[float]:
        return [step.time for step in self._steps]

    def quantities(self) -> dict[str, Quantity]:
        attribute = self._first[0][1]
        items = [item_of(self.document, self._values_item(piece)) for _, piece in self._first]
        size, dtype = sum(item.size for item in items), np.result_type(*(item.dtype for item in items))
        if sites := sum(sites for _, sites in self._meshes):
            components = size // sites
        else:
            shape = extents(self._values_item(attribute).get("Dimensions", ""))
            scalar = setting(attribute, "AttributeType", "Type", default="scalar") == "scalar" or len(shape) < 2
            components = 1 if scalar else math.gcd(shape[-1], size) or 1
        location = _LOCATIONS.get(setting(attribute, "Center"), "point")
        dtype = dtype if dtype.kind in "fc" else np.dtype(float)
        return {self.name: Quantity(location, size // components, components, dtype)}

    def step_values(self, name: str, step: int) -> Array | None:
        if not (pieces := self._pieces(step)):
            return None
        if is_checkpoint(pieces[0][1]) and not np.array_equal(self._numbering(pieces), self._first_numbering):
            raise QdeimError(
                f"{self.step_name(step)}: numbers its degrees of freedom anew, as after a restart on other ranks; "
                "keep the steps of one run with --slice, or write them all again from one"
            )
        values = [values_of(self.document, self._values_item(attribute)) for _, attribute in pieces]
        return values[0] if len(values) == 1 else np.concatenate(values)

    def _numbering(self, pieces: list[Piece]) -> Array:
        """The first cells' degrees of freedom in a checkpoint. All of them would cost more to read than the values."""
        item = item_of(self.document, self.document.children(pieces[0][1], "DataItem")[0])
        return item.read(tuple(slice(0, min(extent, _COMPARED_FREEDOMS)) for extent in item.shape))

    @cached_property
    def _first_numbering(self) -> Array:
        return self._numbering(self._first)

    def has_positions(self, location: str) -> bool:
        return bool(self._meshes)

    def positions(self, location: str) -> Array:
        pairs = zip(self._meshes, self._first, strict=True)
        return np.concatenate([mesh.positions(attribute) for (mesh, sites), (_, attribute) in pairs if sites])
