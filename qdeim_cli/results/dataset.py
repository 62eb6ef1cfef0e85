"""Results as a CF dataset: each variable on its own dimensions, with the input's coordinates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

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
    """An n x `count` matrix, stored as `V` + `suffix` for each variable V. Without a dimension it is a column."""

    suffix: str
    dtype: np.dtype
    attributes: Callable[[Variable], Mapping[str, Any]]
    dimension: str = ""
    count: int = 1
    leads: bool = False  # its dimension comes first, as time does
    transposed: bool = False  # its sink takes the `count` x n transpose; only for one that leads


class Dataset:
    """A layout's coordinates, under names that do not clash, and the arrays that are added to them."""

    def __init__(self, layout: Layout, attributes: Mapping[str, Any]) -> None:
        self.layout, self.attributes = layout, {"Conventions": "CF-1.8", **attributes}
        self.entries: dict[str, Entry] = {}
        self._extents: dict[str, int] = {"mode": -1}  # kept for the modes
        self._taken = {
            "singular_values",
            "coefficients",
            *(netcdf_name(variable.name) for variable in layout.variables),
        }
        self._placed = [self._place(variable) for variable in layout.variables]

    def _dimension(self, name: str, extent: int, owner: str) -> str:
        name = netcdf_name(name)
        while name in self._taken or self._extents.setdefault(name, extent) != extent:
            name = f"{name}_{netcdf_name(owner)}"
        return name

    def _place(self, variable: Variable) -> tuple[tuple[str, ...], dict[str, str]]:
        """Add its companions. Returns its dimensions, and the attributes that refer to them."""
        extents = dict(zip(variable.dimensions, variable.shape, strict=True))
        companions = variable.companions()
        extents |= {name: size for item in companions for name, size in zip(item.dimensions, item.shape, strict=True)}
        axes = {name: self._dimension(name, extent, variable.name) for name, extent in extents.items()}
        names, originals = {}, {coordinate.entry.name: coordinate.name for coordinate in variable.coordinates}
        for item in companions:
            dimensions = tuple(axes[name] for name in item.dimensions)
            name = dimensions[0] if (item.name,) == item.dimensions else netcdf_name(item.name)
            known = self.entries.get(name)
            if name in self._taken or (
                known.dimensions != dimensions if known else name in self._extents and (name,) != dimensions
            ):
                name = "_".join([name, *dimensions[:1], "coordinate"])
            names[item.name] = name
        for item in companions:
            attributes = _referring(descriptive(item), item, names)
            if originals.get(item.name, names[item.name]) != names[item.name]:
                attributes["qdeim_name"] = originals[item.name]
            if not attributes.keys() & {"long_name", "standard_name"} and item.name in originals:
                attributes["standard_name" if kind_of(item) in ("latitude", "longitude") else "long_name"] = (
                    kind_of(item) if kind_of(item) in ("latitude", "longitude") else originals[item.name]
                )
            dimensions = tuple(axes[name] for name in item.dimensions)
            self.entries.setdefault(
                names[item.name],
                replace(_decoded(item), name=names[item.name], dimensions=dimensions, attributes=attributes),
            )
        attached = {name for item in (variable, *companions) for name in named_in(item, *ATTACHING)}  # type: ignore[arg-type]
        listed = [name for old, name in names.items() if old not in attached and name not in self._extents]
        links = _referring(
            {key: variable.attributes[key] for key in ATTACHING if key in variable.attributes}, variable, names
        )
        return tuple(axes[name] for name in variable.dimensions), links | (
            {"coordinates": " ".join(listed)} if listed else {}
        )

    def add(self, entry: Entry) -> None:
        self.entries[entry.name] = entry

    def add_series(self, count: int) -> str:
        """Add the snapshots' times or labels, if there are any, and return their dimension."""
        name = self.layout.snapshot_dimension
        name = self._dimension("snapshot" if name in (*self._extents, *self.entries) else name, count, "snapshots")
        if series := self.layout.series():
            described = series.attributes.keys() & {"long_name", "standard_name"}
            naming = (
                {"standard_name": "time"}
                if " since " in text_of(series.attributes.get("units", ""))
                else {"long_name": name}
            )
            self.add(held(name, whole(series), (name,), {**({} if described else naming), **series.attributes}))
        return name

    def _reserved(self, quantity: Quantity) -> list[Reserved]:
        """Describe the quantity's array for each variable."""
        found = []
        for variable, (dimensions, links) in zip(self.layout.variables, self._placed, strict=True):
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
        sinks = iter(target.define(list(self.entries.values()), [*reserved, *others], self.attributes))
        joined: list[Sink] = []
        for quantity in quantities:
            own = [next(sinks) for _ in self.layout.variables]
            join = _SideBySide if quantity.transposed else _Stacked
            joined.append(join(own, self.layout.starts))
        return [*joined, *sinks]

    def in_memory(self, matrices: Sequence[tuple[Quantity, Array]]) -> Contents:
        entries = [
            held(entry.name, whole(entry), entry.dimensions, entry.attributes) for entry in self.entries.values()
        ]
        for quantity, values in matrices:
            for item, part in zip(self._reserved(quantity), np.split(values, self.layout.starts[1:-1]), strict=True):
                part = part.T if quantity.leads else part
                entries.append(held(item.name, part.reshape(item.shape), item.dimensions, item.attributes))
        return Contents(entries, self.attributes)


def described_as(long_name: str, keep: Sequence[str] = (), **more: str) -> Callable[[Variable], dict[str, str]]:
    """Attributes for a quantity: a long name with {} for the variable's, and those of the variable to `keep`."""

    def attributes(variable: Variable) -> dict[str, str]:
        own = {key: text_of(variable.attributes[key]) for key in DESCRIBING if key in variable.attributes}
        name = long_name.format(own.get("long_name", variable.name))
        return {"long_name": name, **{key: own[key] for key in keep if key in own}, **more}

    return attributes


def _referring(attributes: dict[str, Any], item: Any, names: Mapping[str, str]) -> dict[str, Any]:
    """Attributes that name other arrays follow their new names, or go if those are not written."""
    for key in attributes.keys() & {*ATTACHING, "coordinates"}:
        words = text_of(attributes.pop(key)).split()
        if key in ATTACHING and set(named_in(item, key)) <= names.keys():
            attributes[key] = " ".join(names.get(word, word) for word in words)
    return attributes


def _decoded(entry: Entry) -> Entry:
    """Unpacked, and with NaN for what is missing, so that it needs none of its attributes to be read."""
    if entry.dtype.hasobject:
        return entry
    packed = entry.attributes.keys() & {"scale_factor", "add_offset", "_Unsigned"}
    dtype = np.dtype(
        float
        if packed
        else "i1"
        if entry.dtype.kind == "b"
        else np.promote_types(entry.dtype, "f4")
        if entry.dtype.kind == "f"
        else entry.dtype
    )

    def load() -> Reader:
        read, decoder = entry.load(), Decoder(entry.name, entry.dtype, entry.attributes, lambda message: None)

        def decoded(box: Box) -> Array:
            stored = np.asarray(read(box))
            return (decoder(stored.reshape(-1)).reshape(stored.shape) if dtype.kind == "f" else stored).astype(dtype)

        return decoded

    return replace(entry, dtype=dtype, load=load)


@dataclass(frozen=True)
class _Stacked:
    """Gives each variable's sink its own rows."""

    sinks: Sequence[Sink]
    starts: Sequence[int]

    def write(self, start: int, values: Array) -> None:
        for sink, first, stop in zip(self.sinks, self.starts, self.starts[1:], strict=False):
            if len(part := values[max(first - start, 0) : max(stop - start, 0)]):
                sink.write(max(start - first, 0), part)


@dataclass(frozen=True)
class _SideBySide:
    """Gives each variable's sink its own columns of the transpose."""

    sinks: Sequence[Sink]
    starts: Sequence[int]

    def write(self, start: int, values: Array) -> None:
        for sink, (first, stop) in zip(self.sinks, pairwise(self.starts), strict=True):
            sink.write(start, values[:, first:stop])
