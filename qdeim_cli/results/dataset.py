"""Results as a CF dataset: each variable on its own dimensions, with the input's coordinates."""

import json
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.staging import Sink
from ..fields.columns import netcdf_name
from ..fields.layout import Layout, Variable
from ..formats.arrays.memory import Contents
from ..formats.cf import TIME, attribute, find_coordinates
from ..formats.entry import Entry, held, text_of, whole
from ..formats.output.target import Target
from ..formats.output.writer import Reserved
from .companions import are_same, decode_companion, describe_companion, follow_renaming, has_description

DESCRIBING = ("units", "long_name", "standard_name")
OWN_DIMENSIONS = "qdeim_dimensions"  # the attribute that lists a variable's dimensions, if any had to be renamed
# A companion never takes such a name, even where that quantity is absent, lest it be read as the quantity.
_SUFFIXES = ("", "_modes", "_mean", "_weights")


@dataclass(frozen=True)
class Quantity:
    """An n x `count` matrix, stored under each variable's name plus `suffix`. With no dimension it is a column."""

    suffix: str
    dtype: np.dtype
    attributes: Callable[[Variable], Mapping[str, Any]]
    dimension: str = ""
    count: int = 1
    leads: bool = False  # its dimension comes first, as time does
    transposed: bool = False  # its sink takes the `count` x n transpose; only for one that leads
    keeps_cell_methods: bool = False  # it stands for the snapshots themselves


class _Appearance(NamedTuple):
    """How a variable appears in the dataset."""

    name: str
    axes: dict[str, str]  # the dataset's name for each of its dimensions
    links: dict[str, str]  # the attributes that refer to its companions


class Dataset:
    """A layout's coordinates, under names that do not clash, and the arrays that are added to them.

    A variable's *companions* are the arrays that describe it: coordinates, their bounds, cell areas and the like.
    Variables share a dimension only if they agree on the coordinates along it.
    """

    def __init__(self, layout: Layout, attributes: Mapping[str, Any]) -> None:
        self.layout = layout
        self.attributes = {"Conventions": "CF-1.8", **attributes}
        self.entries: dict[str, Entry] = {}
        self._sources: dict[str, Entry] = {}  # each companion as its input has it, by its name here
        self._extents: dict[str, int] = {"mode": -1}  # of the dimensions; this one is kept for the modes
        self._along: dict[str, dict[str, Entry]] = {}  # for each dimension, the companions that have it
        self._series_dimension = ""
        self.series_coordinates: list[str] = []
        self._quantity_names: set[str] = set()

        names = name_variables([variable.name for variable in layout.variables])
        self._taken = {"singular_values", "coefficients"}
        self._taken.update(name + suffix for name in names for suffix in _SUFFIXES)
        self._appearances = list(map(self._place, layout.variables, names))

    def _claim_dimension(self, name: str, extent: int, owner: str, companions: Sequence[Entry] = ()) -> str:
        """Return a dimension of this extent, with the owner's name added as often as the name is in other use."""
        along = {entry.name: entry for entry in companions if name in entry.dimensions}
        claimed = netcdf_name(name)
        while not self._may_use(claimed, extent, name, along):
            claimed = f"{claimed}_{owner}"
        self._extents[claimed] = extent
        self._along[claimed] = along | self._along.get(claimed, {})
        return claimed

    def _may_use(self, dimension: str, extent: int, old_name: str, along: Mapping[str, Entry]) -> bool:
        """Tell whether a dimension is free, or has this extent and agrees with the companions `along` it."""
        if dimension not in self._extents:
            return dimension not in self._taken and dimension not in self.entries
        if self._extents[dimension] != extent:
            return False
        known = self._along.get(dimension, {})
        if (old_name in known) != (old_name in along):  # a coordinate named as the dimension holds for all its users
            return False
        return all(are_same(known[name], along[name]) for name in known.keys() & along.keys())

    def _place(self, variable: Variable, name: str) -> _Appearance:
        """Add a variable's dimensions and companions."""
        companions = variable.companions()
        extents = dict(zip(variable.dimensions, variable.shape, strict=True))
        axes = self._claim_dimensions(extents, companions, name)
        coordinate_names = {coordinate.entry.name: coordinate.name for coordinate in variable.coordinates}
        new_names = self._add_companions(companions, axes, coordinate_names)

        links = follow_renaming(variable, new_names)
        coordinates = [new_names[entry.name] for entry in find_coordinates(variable, companions)]
        auxiliary = [coordinate for coordinate in coordinates if coordinate not in self._extents]
        if auxiliary:
            links["coordinates"] = " ".join(auxiliary)
        if variable.named and any(axes[dimension] != dimension for dimension in variable.dimensions):
            links[OWN_DIMENSIONS] = json.dumps(variable.dimensions)
        return _Appearance(name, axes, links)

    def _claim_dimensions(self, extents: Mapping[str, int], companions: list[Entry], owner: str) -> dict[str, str]:
        """Claim these dimensions and those of the companions. Return the dataset's name for each."""
        extents = dict(extents)
        for companion in companions:
            for name, extent in zip(companion.dimensions, companion.shape, strict=True):
                extents.setdefault(name, extent)
        return {name: self._claim_dimension(name, extent, owner, companions) for name, extent in extents.items()}

    def _add_companions(
        self, companions: list[Entry], axes: Mapping[str, str], coordinate_names: Mapping[str, str]
    ) -> dict[str, str]:
        """Add the companions that the dataset lacks, and return its name for each of them."""
        new_names = {}
        for companion in companions:
            dimensions = tuple(axes[dimension] for dimension in companion.dimensions)
            name = self._name_companion(companion, dimensions)
            new_names[companion.name] = name
            if name not in self.entries:
                self._sources[name] = companion
                self.add(replace(decode_companion(companion), name=name, dimensions=dimensions))
        for companion in companions:
            name = new_names[companion.name]
            if self._sources[name] is companion:
                attributes = describe_companion(companion, new_names, coordinate_names.get(companion.name))
                self.add(replace(self.entries[name], attributes=attributes))
        return new_names

    def _name_companion(self, companion: Entry, dimensions: tuple[str, ...]) -> str:
        """Choose the name of a companion that has these dimensions in the dataset."""
        is_axis = companion.dimensions == (companion.name,)
        name = dimensions[0] if is_axis else netcdf_name(companion.name)
        if self._may_hold(name, companion, dimensions):
            return name
        name = "_".join([name, *dimensions[:1], "coordinate"])
        if self._may_hold(name, companion, dimensions):
            return name
        return _number_apart(name, {*self.entries, *self._extents, *self._taken})

    def _may_hold(self, name: str, companion: Entry, dimensions: tuple[str, ...]) -> bool:
        """Tell whether a name is free for a companion, or is that of an equal one."""
        if name in self.entries:
            source = self._sources.get(name)
            if source is None or self.entries[name].dimensions != dimensions:
                return False
            # Those on a shared dimension were compared when it was claimed.
            was_compared = bool(dimensions) and source.name == companion.name
            return was_compared or are_same(source, companion)
        return name not in self._taken and (name not in self._extents or dimensions == (name,))

    def add(self, entry: Entry) -> None:
        self.entries[entry.name] = entry

    def add_series(self, count: int) -> str:
        """Add the snapshots' times or labels with their companions, if there are any. Return their dimension."""
        name = self.layout.snapshot_dimension
        if name in self._extents or name in self.entries:
            name = "snapshot"
        name = _number_apart(netcdf_name(name), {*self._extents, *self.entries})
        name = self._claim_dimension(name, count, "snapshots")
        self._series_dimension = name
        series = self.layout.series()
        if not series:
            return name

        others = series.companions() if series.companions else []
        axes = {series.dimensions[0]: name}
        for other in others:
            for dimension, extent in zip(other.dimensions[1:], other.shape[1:], strict=True):
                axes[dimension] = self._claim_dimension(dimension, extent, "snapshots")
        others = [other for other in others if other.name != series.name]
        series = replace(series, attributes={**_name_series(series, name), **series.attributes})
        new_names = self._add_companions([series, *others], axes, {})
        self.series_coordinates = [new_names[other.name] for other in find_coordinates(series, others)]
        return name

    def _link(self, quantity: Quantity, place: int) -> dict[str, str]:
        """Make the attributes by which a quantity of the variable at this place refers to the rest of the dataset."""
        links = dict(self._appearances[place].links)
        if not quantity.dimension or quantity.dimension != self._series_dimension:
            return links
        if self.series_coordinates:
            links["coordinates"] = " ".join([*links.get("coordinates", "").split(), *self.series_coordinates])
        if quantity.keeps_cell_methods:
            links["cell_methods"] = self._find_cell_methods(place)
        return {key: value for key, value in links.items() if value}

    def _find_cell_methods(self, place: int) -> str:
        """Return the snapshots' `cell_methods` for a variable, or else its own, with the dataset's names for axes."""
        layout = self.layout
        methods = attribute(layout.variables[place], "cell_methods")
        if len(layout.cell_methods) == len(layout.variables):
            methods = layout.cell_methods[place] or methods
        axes = {layout.snapshot_dimension: self._series_dimension, **self._appearances[place].axes}
        words = []
        for word in methods.split():
            name = word.removesuffix(":")
            if word.endswith(":") and name in axes:
                word = f"{axes[name]}:"
            elif word.endswith(":") and TIME.fullmatch(name) and name not in self.entries:
                word = "time:"  # a standard name, which needs no axis
            words.append(word)
        return " ".join(words)

    def _reserved(self, quantity: Quantity) -> list[Reserved]:
        """Describe the quantity's array for each variable. Where two want one name, the earlier quantity has it."""
        found = []
        for place, variable in enumerate(self.layout.variables):
            appearance = self._appearances[place]
            dimensions = tuple(appearance.axes[name] for name in variable.dimensions)
            shape = variable.shape
            if quantity.dimension and quantity.leads:
                dimensions = (quantity.dimension, *dimensions)
                shape = (quantity.count, *shape)
            elif quantity.dimension:
                dimensions = (*dimensions, quantity.dimension)
                shape = (*shape, quantity.count)
            fill = {"_FillValue": quantity.dtype.type(np.nan)} if quantity.dtype.kind == "f" else {}
            attributes = {**fill, **quantity.attributes(variable), **self._link(quantity, place)}
            name = _number_apart(
                appearance.name + quantity.suffix, {*self._quantity_names, *self.entries, *self._extents}
            )
            self._quantity_names.add(name)
            column_rows = variable.size if quantity.leads and not quantity.transposed else 0
            found.append(Reserved(name, dimensions, shape, quantity.dtype, attributes, column_rows))
        return found

    def create(self, target: Target, quantities: Sequence[Quantity], others: Sequence[Reserved] = ()) -> list[Sink]:
        """Write all but the quantities and the `others`, and return a sink for each of those."""
        reserved = [item for quantity in quantities for item in self._reserved(quantity)]
        sinks = target.define(list(self.entries.values()), [*reserved, *others], self.attributes)
        variables = len(self.layout.variables)
        joined: list[Sink] = []
        for number, quantity in enumerate(quantities):
            own = sinks[number * variables : (number + 1) * variables]
            join = _SideBySide if quantity.transposed else _Stacked
            joined.append(join(own, self.layout.starts))
        return [*joined, *sinks[len(reserved) :]]

    def in_memory(self, matrices: Sequence[tuple[Quantity, Array]]) -> Contents:
        """Return the whole dataset, given each quantity with its n x `count` values."""
        entries = [
            held(entry.name, whole(entry), entry.dimensions, entry.attributes) for entry in self.entries.values()
        ]
        for quantity, values in matrices:
            parts = np.split(values, self.layout.starts[1:-1])
            for array, part in zip(self._reserved(quantity), parts, strict=True):
                if quantity.leads:
                    part = part.T
                entries.append(held(array.name, part.reshape(array.shape), array.dimensions, array.attributes))
        return Contents(entries, self.attributes)


def described_as(long_name: str, keep: Sequence[str] = (), **more: str) -> Callable[[Variable], dict[str, str]]:
    """Return a function that gives a quantity's attributes for a variable.

    They are `long_name`, with the variable's own in place of {}, the variable's attributes to `keep`, and `more`.
    """

    def attributes(variable: Variable) -> dict[str, str]:
        own = {key: text_of(variable.attributes[key]) for key in DESCRIBING if key in variable.attributes}
        name = long_name.format(own.get("long_name", variable.name))
        return {"long_name": name, **{key: own[key] for key in keep if key in own}, **more}

    return attributes


def name_variables(names: Sequence[str]) -> list[str]:
    """Give each variable a name that NetCDF takes, and that no other has."""
    found: list[str] = []
    for name in names:
        found.append(_number_apart(netcdf_name(name), found))
    return found


def _number_apart(name: str, taken: Collection[str]) -> str:
    """Return the name, with a number added if it is taken."""
    candidate = name
    number = 1
    while candidate in taken:
        number += 1
        candidate = f"{name}_{number}"
    return candidate


def _name_series(series: Entry, name: str) -> dict[str, str]:
    """Return the description that CF asks for, if the snapshots' coordinate has none."""
    if has_description(series.attributes):
        return {}
    if " since " in text_of(series.attributes.get("units", "")):
        return {"standard_name": "time"}
    return {"long_name": name}


@dataclass(frozen=True)
class _Stacked:
    """Gives each variable's sink its own rows."""

    sinks: Sequence[Sink]
    starts: Sequence[int]

    def write(self, start: int, values: Array) -> None:
        for sink, (first, stop) in zip(self.sinks, pairwise(self.starts), strict=True):
            part = values[max(first - start, 0) : max(stop - start, 0)]
            if len(part):
                sink.write(max(start - first, 0), part)


@dataclass(frozen=True)
class _SideBySide:
    """Gives each variable's sink its own columns of the transpose."""

    sinks: Sequence[Sink]
    starts: Sequence[int]

    def write(self, start: int, values: Array) -> None:
        for sink, (first, stop) in zip(self.sinks, pairwise(self.starts), strict=True):
            sink.write(start, values[:, first:stop])
