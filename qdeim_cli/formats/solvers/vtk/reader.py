"""A VTK run. A `.pvd` lists steps, a step has datasets, and a dataset has pieces, perhaps in other files."""

import os
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...address import Address
from ...entry import Entry, reading
from ...files import Files
from ..renumbering import StepMesh
from ..run import FieldSpec, Run
from .file import VtkFile
from .ghosts import GhostOwners
from .pieces import VtkPiece, count_joined_sites, join_pieces, open_pieces, stack_rows
from .steps import VtkStep, list_collection_steps, read_own_time

VtkDataset = list[VtkPiece]

_RECENT_STEPS = 16  # that stay parsed, since a thread asks for a step's mesh straight after its values


class _VtkField(NamedTuple):
    array_name: str  # in the file, where a point field and a cell field may share it
    spec: FieldSpec


class Vtk(Run):
    """A collection, or any other VTK XML file as a run of one step."""

    format = "VTK XML"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._file = VtkFile(path)
        self._fields: dict[str, _VtkField] = {}
        self._mesh_identities: dict[str, Hashable] = {}
        self._ghost_owners = {"point": GhostOwners(), "cell": GhostOwners()}
        self._open_datasets = lru_cache(_RECENT_STEPS)(self._parse_step)
        self._is_collection = self._file.kind == "Collection"
        if self._is_collection:
            self._steps = list_collection_steps(self._file)
        else:
            self._steps = [VtkStep(read_own_time(self._file), [path])]
        if not self._steps:
            raise QdeimError(f"{path}: lists no steps")
        for step in self._steps:
            for step_path in step.paths:
                self._protect(step_path)

    def find(self, name: str) -> list[Entry]:
        """Find a field. All steps are opened only if it is not in those that `describe_fields` looks at."""
        if name and name not in self.describe_fields():
            self._search_for_fields(range(2, len(self._steps) - 1))
            self._forget_entries()
        return super().find(name)

    def read_times(self) -> list[float]:
        return [step.time for step in self._steps]

    def name_step(self, step: int) -> str:
        return str(self._steps[step].paths[0])

    def describe_fields(self) -> dict[str, FieldSpec]:
        """Describe the fields of the first, second and last steps, and any others that `find` has come upon."""
        if not self._fields:
            self._add_fields(self._first_datasets)
            last_step = len(self._steps) - 1
            if last_step > 0:
                self._search_for_fields(sorted({1, last_step}))
        return {name: field.spec for name, field in self._fields.items()}

    def read_step(self, name: str, step: int) -> Array | None:
        field = self._fields[name]
        location = field.spec.location
        datasets = self._first_datasets if step == 0 else self._open_datasets(step)
        datasets = _drop_empty_pieces(datasets, location)
        if not any(field.array_name in piece.find_fields(location) for piece in chain(*datasets)):
            return None
        read = partial(VtkPiece.read_field, name=field.array_name, location=location)
        return self._fill_ghosts(_read_joined(datasets, location, read), datasets, location)

    def has_positions(self, location: str) -> bool:
        datasets = _drop_empty_pieces(self._first_datasets, location)
        return all(piece.has_mesh() for piece in chain(*datasets))

    def read_positions(self, location: str) -> Array:
        return _read_joined_positions(_drop_empty_pieces(self._first_datasets, location), location)

    def identify_mesh(self, location: str) -> Hashable:
        if location not in self._mesh_identities:
            datasets = _drop_empty_pieces(self._first_datasets, location)
            self._mesh_identities[location] = _identify_sites(datasets, location)
        return self._mesh_identities[location]

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        datasets = _drop_empty_pieces(self._open_datasets(step), location)
        if not all(piece.has_mesh() for piece in chain(*datasets)):
            return None
        return StepMesh(
            identify_points=partial(_identify_points, datasets),
            identify_cells=partial(_identify_cells, datasets),
            read_positions=partial(_read_joined_positions, datasets, location),
        )

    def _fill_ghosts(self, values: Array, datasets: list[VtkDataset], location: str) -> Array:
        """Give the ghosts that remain among a step's joined sites x components values those of their owners."""
        pieces = list(chain(*datasets))
        if len(pieces) == 1 or not any(piece.marks_ghosts(location) for piece in pieces):
            return values
        is_ghost = _read_joined(datasets, location, partial(VtkPiece.read_ghosts, location=location))
        if not is_ghost.any() or not all(piece.has_mesh() for piece in pieces):
            return values
        mesh = _identify_sites(datasets, location)
        read_positions = partial(
            self._read_mesh_whole, len(values), partial(_read_joined_positions, datasets, location)
        )
        return self._ghost_owners[location].fill_ghosts(values, is_ghost, mesh, read_positions)

    def _protect(self, path: str) -> None:
        """Count a step's file and its pieces as inputs, so that no output replaces them even if it is left out."""
        if self._is_collection:
            self.files.opened(Address(path))
            suffix = os.path.splitext(path)[1].lower()
            if not suffix.startswith(".p"):  # only a parallel file, such as .pvtu, lists others
                return
        with suppress(QdeimError):  # reading that step says what is wrong
            for source in self._open_file(path).list_sources():
                self.files.opened(Address(source))

    def _open_file(self, path: str) -> VtkFile:
        return VtkFile(path) if self._is_collection else self._file

    def _parse_step(self, step: int) -> list[VtkDataset]:
        return [open_pieces(self._open_file(path)) for path in self._steps[step].paths]

    @cached_property
    def _first_datasets(self) -> list[VtkDataset]:
        """The first step, which also gives the mesh."""
        return self._open_datasets(0)

    def _search_for_fields(self, steps: Iterable[int]) -> None:
        for step in steps:
            with suppress(QdeimError), reading(self.path):  # a damaged step may yet be left out
                self._add_fields(self._open_datasets(step))

    def _add_fields(self, datasets: list[VtkDataset]) -> None:
        """Note a step's new fields. One whose name is taken at the other location is called `NAME@LOCATION`."""
        for location in ("point", "cell"):
            for name, spec in _describe_joined_fields(datasets, location).items():
                is_taken = name in self._fields and self._fields[name].spec.location != location
                label = f"{name}@{location}" if is_taken else name
                self._fields.setdefault(label, _VtkField(name, spec))


def _identify_points(datasets: list[VtkDataset]) -> Hashable:
    return tuple(piece.identify_points() for piece in chain(*datasets))


def _identify_cells(datasets: list[VtkDataset]) -> Hashable:
    return tuple(piece.identify_cells() for piece in chain(*datasets))


def _identify_sites(datasets: list[VtkDataset], location: str) -> Hashable:
    cells = _identify_cells(datasets) if location == "cell" else None
    return location, _identify_points(datasets), cells


def _read_joined(datasets: list[VtkDataset], location: str, read: Callable[[VtkPiece], Array]) -> Array:
    """Join the arrays that `read` gives for all pieces of a step."""
    return stack_rows([join_pieces(pieces, location, read) for pieces in datasets])


def _read_joined_positions(datasets: list[VtkDataset], location: str) -> Array:
    return _read_joined(datasets, location, partial(VtkPiece.read_positions, location=location))


def _describe_joined_fields(datasets: list[VtkDataset], location: str) -> dict[str, FieldSpec]:
    """Describe the fields that any piece of a step has at a location, with the sites of all pieces."""
    datasets = _drop_empty_pieces(datasets, location)
    specs: dict[str, FieldSpec] = {}
    for piece in chain(*datasets):
        with reading(piece.file.path):
            for name, spec in piece.describe_fields(location).items():
                earlier = specs.get(name, spec)  # only some pieces may need room for NaN
                specs[name] = spec._replace(dtype=np.result_type(earlier.dtype, spec.dtype))
    if not specs:
        return {}

    for piece in chain(*datasets):
        if not piece.find_fields(location):  # its size is trusted only if it has values to show for it
            first_name = next(iter(specs))
            raise piece.missing_field_error(first_name)
    sites = sum(count_joined_sites(pieces, location) for pieces in datasets)
    return {name: spec._replace(sites=sites) for name, spec in specs.items()}


def _drop_empty_pieces(datasets: list[VtkDataset], location: str) -> list[VtkDataset]:
    """Keep the pieces that have sites. A rank without any writes a piece that may have no arrays."""
    kept = []
    for pieces in datasets:
        filled = [piece for piece in pieces if piece.count_sites(location)]
        if filled:
            kept.append(filled)
    return kept
