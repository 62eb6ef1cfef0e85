"""Results as a CF dataset: each variable on its own dimensions, with the input's coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.rawfile import Box
from ..engine.staging import Sink
from ..fields.columns import netcdf_name
from ..fields.decoding import Decoder, descriptive
from ..fields.layout import Layout, Variable
from ..formats.arrays.memory import Contents
from ..formats.cf import ATTACHING, kind_of, named_in
from ..formats.entry import Entry, Reader, held, text_of, whole
from ..formats.output.target import Target
from ..formats.output.writer import Reserved

DESCRIBING = ("units", "long_name", "standard_name")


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


class _Appearance(NamedTuple):
    """How a variable appears in the dataset."""

    dimensions: tuple[str, ...]
    links: dict[str, str]  # the attributes that refer to its companions


class Dataset:
    """A layout's coordinates, under names that do not clash, and the arrays that are added to them.

    A variable's *companions* are the arrays that describe it: coordinates, their bounds, cell areas and the like.
    """

    def __init__(self, layout: Layout, attributes: Mapping[str, Any]) -> None:
        self.layout = layout
        self.attributes = {"Conventions": "CF-1.8", **attributes}
        self.entries: dict[str, Entry] = {}
        self._extents: dict[str, int] = {"mode": -1}  # of the dimensions; this one is kept for the modes
        self._taken = {"singular_values", "coefficients"}
        self._taken.update(netcdf_name(variable.name) for variable in layout.variables)
        self._appearances = [self._place(variable) for variable in layout.variables]

    def _claim_dimension(self, name: str, extent: int, owner: str) -> str:
        """Return a dimension of this extent, with the owner's name added as often as the name is in other use."""
        name = netcdf_name(name)
        while name in self._taken or self._extents.setdefault(name, extent) != extent:
            name = f"{name}_{netcdf_name(owner)}"
        return name

    def _place(self, variable: Variable) -> _Appearance:
        """Add a variable's dimensions and companions."""
        companions = variable.companions()
        extents = dict(zip(variable.dimensions, variable.shape, strict=True))
        for companion in companions:
            extents.update(zip(companion.dimensions, companion.shape, strict=True))
        axes = {name: self._claim_dimension(name, extent, variable.name) for name, extent in extents.items()}

        new_names = {companion.name: self._name_companion(companion, axes) for companion in companions}
        coordinate_names = {coordinate.entry.name: coordinate.name for coordinate in variable.coordinates}
        for companion in companions:
            name = new_names[companion.name]
            attributes = _describe_companion(companion, new_names, coordinate_names.get(companion.name))
            dimensions = tuple(axes[dimension] for dimension in companion.dimensions)
            entry = replace(_decoded(companion), name=name, dimensions=dimensions, attributes=attributes)
            self.entries.setdefault(name, entry)
        return _Appearance(
            tuple(axes[name] for name in variable.dimensions), self._link(variable, companions, new_names)
        )

    def _name_companion(self, companion: Entry, axes: Mapping[str, str]) -> str:
        """Choose a companion's name in the dataset. `axes` has the dataset's name for each of its dimensions."""
        dimensions = tuple(axes[dimension] for dimension in companion.dimensions)
        if companion.dimensions == (companion.name,):
            name = dimensions[0]
        else:
            name = netcdf_name(companion.name)
        if name in self.entries:
            clashes = self.entries[name].dimensions != dimensions
        else:
            clashes = name in self._extents and dimensions != (name,)
        if clashes or name in self._taken:
            return "_".join([name, *dimensions[:1], "coordinate"])
        return name

    def _link(self, variable: Variable, companions: list[Entry], new_names: Mapping[str, str]) -> dict[str, str]:
        """Make the attributes by which a variable's arrays refer to its companions."""
        own = {key: variable.attributes[key] for key in ATTACHING if key in variable.attributes}
        links = _follow_renaming(own, variable, new_names)
        attached = set(named_in(variable, *ATTACHING))
        for companion in companions:
            attached.update(named_in(companion, *ATTACHING))
        auxiliary = [new for old, new in new_names.items() if old not in attached and new not in self._extents]
        if auxiliary:
            links["coordinates"] = " ".join(auxiliary)
        return links

    def add(self, entry: Entry) -> None:
        self.entries[entry.name] = entry

    def add_series(self, count: int) -> str:
        """Add the snapshots' times or labels, if there are any, and return their dimension."""
        name = self.layout.snapshot_dimension
        if name in self._extents or name in self.entries:
            name = "snapshot"
        name = self._claim_dimension(name, count, "snapshots")
        series = self.layout.series()
        if series:
            self.add(held(name, whole(series), (name,), {**_name_series(series, name), **series.attributes}))
        return name

    def _reserved(self, quantity: Quantity) -> list[Reserved]:
        """Describe the quantity's array for each variable."""
        found = []
        for variable, (dimensions, links) in zip(self.layout.variables, self._appearances, strict=True):
            shape = variable.shape
            if quantity.dimension and quantity.leads:
                dimensions = (quantity.dimension, *dimensions)
                shape = (quantity.count, *shape)
            elif quantity.dimension:
                dimensions = (*dimensions, quantity.dimension)
                shape = (*shape, quantity.count)
            fill = {"_FillValue": quantity.dtype.type(np.nan)} if quantity.dtype.kind == "f" else {}
            attributes = {**fill, **quantity.attributes(variable), **links}
            name = netcdf_name(variable.name) + quantity.suffix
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


def _has_description(attributes: Mapping[str, Any]) -> bool:
    return "long_name" in attributes or "standard_name" in attributes


def _name_series(series: Entry, name: str) -> dict[str, str]:
    """Return the description that CF asks for, if the snapshots' coordinate has none."""
    if _has_description(series.attributes):
        return {}
    if " since " in text_of(series.attributes.get("units", "")):
        return {"standard_name": "time"}
    return {"long_name": name}


def _describe_companion(companion: Entry, new_names: Mapping[str, str], coordinate: str | None) -> dict[str, Any]:
    """Return a companion's attributes in the dataset. `coordinate` is its name for users, if it is a coordinate."""
    attributes = _follow_renaming(descriptive(companion), companion, new_names)
    if coordinate is None:
        return attributes
    if coordinate != new_names[companion.name]:
        attributes["qdeim_name"] = coordinate
    if not _has_description(attributes):
        kind = kind_of(companion)
        if kind in ("latitude", "longitude"):
            attributes["standard_name"] = kind
        else:
            attributes["long_name"] = coordinate
    return attributes


def _follow_renaming(attributes: dict[str, Any], owner: Any, new_names: Mapping[str, str]) -> dict[str, Any]:
    """Make the attributes that name other arrays use their new names. Drop those whose arrays are not written."""
    attributes.pop("coordinates", None)
    for key in ATTACHING:
        if key not in attributes:
            continue
        words = text_of(attributes.pop(key)).split()
        if set(named_in(owner, key)) <= new_names.keys():
            attributes[key] = " ".join(new_names.get(word, word) for word in words)
    return attributes


def _decoded(entry: Entry) -> Entry:
    """Unpack an entry, with NaN for what is missing, so that it needs none of its attributes to be read."""
    if entry.dtype.hasobject:
        return entry
    dtype = _decoded_dtype(entry)

    def load() -> Reader:
        read = entry.load()
        decode = Decoder(entry.name, entry.dtype, entry.attributes, lambda message: None)

        def read_decoded(box: Box) -> Array:
            values = np.asarray(read(box))
            if dtype.kind == "f":
                values = decode(values.reshape(-1)).reshape(values.shape)
            return values.astype(dtype)

        return read_decoded

    return replace(entry, dtype=dtype, load=load)


def _decoded_dtype(entry: Entry) -> np.dtype:
    """Choose a type that NetCDF has, and that holds the entry's decoded values."""
    if entry.attributes.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        return np.dtype(float)
    if entry.dtype.kind == "b":
        return np.dtype("i1")
    if entry.dtype.kind == "f":
        return np.promote_types(entry.dtype, "f4")
    return entry.dtype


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
