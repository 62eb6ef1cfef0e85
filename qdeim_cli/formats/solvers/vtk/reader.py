"""A VTK run. A `.pvd` lists steps, a step has datasets, and a dataset has pieces, perhaps in other files."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...address import Address, by_numbers
from ...entry import Entry, reading
from ...files import Files
from ..run import Quantity, Run
from .document import Document
from .pieces import KINDS, Piece, grid_order

Dataset = list[Piece]


class Vtk(Run):
    format = "VTK XML"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._document = Document(path)
        self._fields: dict[str, tuple[str, Quantity]] = {}  # with the name in the file
        self._identities: dict[str, Hashable] = {}
        self._is_collection = self._document.kind == "Collection"
        self._steps = _listed_steps(self._document) if self._is_collection else [(self._own_time(), [path])]
        if not self._steps:
            raise QdeimError(f"{path}: lists no steps")
        for listed in (name for _, names in self._steps for name in names):
            self._protect(listed)

    def _protect(self, path: str) -> None:
        """No output may replace a file of the run, even of a step that is left out."""
        if self._is_collection:
            self.files.opened(Address(path))
        if not self._is_collection or os.path.splitext(path)[1].lower().startswith(".p"):
            with suppress(QdeimError):  # reading that step says what is wrong
                for source in _sources(self._open(path)):
                    self.files.opened(Address(source))

    def _open(self, path: str) -> Document:
        return Document(path) if self._is_collection else self._document

    def _own_time(self) -> float:
        for document in [self._document, *map(Document, _sources(self._document)[:1])]:
            for array in document.body.iterfind("FieldData/*"):
                if array.get("Name") in ("TimeValue", "TIME") and int(array.get("NumberOfTuples", 1)) == 1:
                    return float(document.values(array, 1)[0])
        return math.nan

    def _datasets(self, step: int) -> list[Dataset]:
        return [_pieces(self._open(path)) for path in self._steps[step][1]]

    @cached_property
    def _mesh(self) -> list[Dataset]:
        return self._datasets(0)

    def times(self) -> list[float]:
        return [time for time, _ in self._steps]

    def step_name(self, step: int) -> str:
        return str(self._steps[step][1][0])

    def quantities(self) -> dict[str, Quantity]:
        if not self._fields:
            self._list_fields(self._mesh)
            self._search(sorted({1, len(self._steps) - 1} & set(range(1, len(self._steps)))))
        return {name: quantity for name, (_, quantity) in self._fields.items()}

    def find(self, name: str) -> list[Entry]:
        """Few steps are opened to list the fields, and all only if the wanted one is not among them."""
        if name and name not in self.quantities():
            self._search(range(2, len(self._steps) - 1))
            vars(self).pop("_entries", None)
        return super().find(name)

    def _search(self, steps: Iterable[int]) -> None:
        for step in steps:
            with suppress(QdeimError), reading(self.path):  # a damaged step may yet be left out
                self._list_fields(self._datasets(step))

    def _list_fields(self, datasets: list[Dataset]) -> None:
        for location in ("point", "cell"):
            filled = _filled(datasets, location)
            found: dict[str, Quantity] = {}
            for piece in (piece for pieces in filled for piece in pieces):
                with reading(piece.document.path):
                    found |= dict(piece.quantities(location))
            if not found:
                continue
            sites = 0
            for pieces in filled:
                for piece in pieces:  # its size is trusted only if it has values to show for it
                    _require_field(piece, location, next(iter(piece.fields(location) or found)))
                order = grid_order(pieces, location)
                sites += sum(piece.sites(location) for piece in pieces) if order is None else len(order)
            for name, quantity in found.items():
                taken = name in self._fields and self._fields[name][1].location != location
                self._fields.setdefault(f"{name}@{location}" if taken else name, (name, quantity._replace(sites=sites)))

    def step_values(self, name: str, step: int) -> Array | None:
        name, (location, *_) = self._fields[name]
        datasets = _filled(self._datasets(step) if step else self._mesh, location)
        if not any(name in piece.fields(location) for pieces in datasets for piece in pieces):
            return None

        def values(piece: Piece) -> Array:
            _require_field(piece, location, name)
            return piece.values(piece.fields(location)[name], location)

        return _joined(datasets, location, values)

    def has_positions(self, location: str) -> bool:
        return all(piece.has_mesh() for pieces in _filled(self._mesh, location) for piece in pieces)

    def positions(self, location: str) -> Array:
        return _joined(_filled(self._mesh, location), location, lambda piece: piece.positions(location))

    def mesh_identity(self, location: str) -> Hashable:
        if location not in self._identities:
            datasets = _filled(self._mesh, location)
            self._identities[location] = location, *(p.mesh_identity(location) for pieces in datasets for p in pieces)
        return self._identities[location]


def _require_field(piece: Piece, location: str, name: str) -> None:
    if name not in piece.fields(location):
        raise QdeimError(f"{piece.document.path}: lacks '{name}', which other pieces have; name their files instead")


def _filled(datasets: list[Dataset], location: str) -> list[Dataset]:
    """A rank without sites writes a piece that may have no arrays."""
    return [kept for pieces in datasets if (kept := [piece for piece in pieces if piece.sites(location)])]


def _joined(datasets: list[Dataset], location: str, read: Callable[[Piece], Array]) -> Array:
    def stacked(parts: list[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def whole(pieces: Dataset) -> Array:
        values = stacked([read(piece) for piece in pieces])
        return values if (order := grid_order(pieces, location)) is None else values[order]

    return stacked([whole(pieces) for pieces in datasets])


def _beside(document: Document, name: str) -> str:
    return os.path.join(os.path.dirname(str(document.path)), name.replace("\\", "/"))


def _sources(document: Document) -> list[str]:
    return [_beside(document, name) for piece in document.body.iterfind("Piece") if (name := piece.get("Source"))]


def _pieces(document: Document) -> Dataset:
    """A parallel file may lead only to serial ones, so there can be no cycle."""
    sources = _sources(document)
    if len(set(map(os.path.realpath, sources))) < len(sources):
        raise QdeimError(f"{document.path}: lists a piece twice; correct the list")
    pieces = []
    for serial in map(Document, sources) if document.kind in [f"P{kind}" for kind in KINDS] else [document]:
        if serial.kind not in KINDS:
            raise QdeimError(f"{serial.path}: is a {serial.kind}, not a single mesh; name the files that hold meshes")
        with reading(serial.path):
            pieces += [Piece(serial, element) for element in serial.body.iterfind("Piece")]
    return pieces


def _listed_steps(collection: Document) -> list[tuple[float, list[str]]]:
    """The parts of one time are one step. A part that comes again, as after a restart, belongs to another."""
    steps: dict[tuple[float | None, int], list[tuple[str, str]]] = defaultdict(list)
    seen: Counter[tuple[object, ...]] = Counter()
    for item in collection.body.iter("DataSet"):
        time = float(item.attrib["timestep"]) if item.get("timestep") else None
        part = item.get("part", "0")
        seen[key := (time, part, item.get("group"))] += 1
        steps[time, seen[key]].append((part, _beside(collection, item.attrib["file"])))
    return [
        (math.nan if time is None else time, [path for _, path in sorted(parts, key=lambda part: by_numbers(part[0]))])
        for (time, _), parts in steps.items()
    ]
