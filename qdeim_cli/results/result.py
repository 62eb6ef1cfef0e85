"""A result: named quantities on a layout. One writer for each kind of destination takes it, and gives back sinks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.staging import Sink
from ..engine.team import Team
from ..fields.layout import Layout
from ..formats.arrays.memory import Contents
from ..formats.entry import Entry, held
from ..formats.output.sinks import ArraySink
from ..formats.output.target import Target
from ..formats.output.writer import Reserved
from .dataset import Dataset, Quantity

SNAPSHOTS = "<snapshots>"  # stands for the dimension of the snapshots, whose name comes from the layout

NamedSinks = dict[str, Sink]


@dataclass(frozen=True)
class Result:
    """What a command is about to compute. It holds descriptions, and no large values."""

    layout: Layout
    attributes: Mapping[str, Any]
    quantities: Mapping[str, Quantity]  # these have n rows; a format without names takes the first alone
    snapshots: int = 0  # the length of the dimension SNAPSHOTS, if anything has it
    known: Sequence[Entry] = ()  # small arrays whose values are there already
    tables: Mapping[str, Reserved] = field(default_factory=dict)  # matrices off the layout; sinks take the transpose


def open_result(result: Result, target: Target | None) -> NamedSinks:
    """Make room in the target, and return a sink for each part that its format can hold."""
    if target is None:
        return {}
    return _choose_writer(target)(result, target)


def _choose_writer(target: Target) -> Callable[[Result, Target], NamedSinks]:
    if target.is_time_table:
        return _open_time_table
    return _open_netcdf if target.is_dataset else _open_bare_array


def _open_time_table(result: Result, target: Target) -> NamedSinks:
    from .time_table import open_time_table

    return {"fields": open_time_table(result.layout, result.quantities["fields"], target)}


def _open_bare_array(result: Result, target: Target) -> NamedSinks:
    name, quantity = next(iter(result.quantities.items()))
    return {name: target.create(_sink_shape(quantity, result.layout.rows), quantity.dtype)}


def _open_netcdf(result: Result, target: Target) -> NamedSinks:
    dataset, quantities, tables = _build_dataset(result)
    sinks = dataset.create(target, list(quantities.values()), list(tables.values()))
    return dict(zip([*quantities, *tables], sinks, strict=True))


class HeldResult:
    """Some parts of a result, gathered in memory."""

    def __init__(self, result: Result, names: Iterable[str], team: Team) -> None:
        self._result = result
        self._team = team
        self.sinks = {name: self._create_sink(name) for name in names}

    def _create_sink(self, name: str) -> ArraySink:
        if name in self._result.tables:
            table = self._result.tables[name]
            sink = ArraySink(table.shape[::-1], table.dtype)
        else:
            quantity = self._result.quantities[name]
            sink = ArraySink(_sink_shape(quantity, self._result.layout.rows), quantity.dtype)
        if self._team.size > 1:
            sink.values[...] = 0  # each rank fills its own share, and the shares are summed
        return sink

    def array(self, name: str) -> Array | None:
        """Return a part once it is filled, or None if it is not held. All ranks must ask."""
        if name not in self.sinks:
            return None
        values = self._team.combine(self.sinks[name].values, np.add)
        if name in self._result.tables or self._result.quantities[name].transposed:
            return values.T
        return values

    def contents(self) -> Contents:
        """Return what a NetCDF file of the result would hold. Every part must be held."""
        dataset, quantities, tables = _build_dataset(self._result)
        arrays: dict[str, Any] = {name: self.array(name) for name in self.sinks}
        for name, table in tables.items():
            dataset.add(held(table.name, arrays[name], table.dimensions, table.attributes))
        return dataset.in_memory([(quantity, arrays[name]) for name, quantity in quantities.items()])


def as_xarray(contents: Contents | str | None) -> Any:
    """Open a result that is in memory, or in the NetCDF file at a path."""
    if contents is None:
        raise ValueError("this result went to a file that is not NetCDF, so it has no layout")
    if isinstance(contents, Contents):
        return contents.to_xarray()
    import xarray

    return xarray.open_dataset(contents, engine="h5netcdf")


def _sink_shape(quantity: Quantity, rows: int) -> tuple[int, ...]:
    if not quantity.dimension:
        return (rows,)
    if quantity.transposed:
        return (quantity.count, rows)
    return (rows, quantity.count)


class _Built(NamedTuple):
    dataset: Dataset
    quantities: dict[str, Quantity]
    tables: dict[str, Reserved]


def _build_dataset(result: Result) -> _Built:
    """Lay out the coordinates and the known arrays, and give the dimension SNAPSHOTS its real name."""
    dataset = Dataset(result.layout, result.attributes)
    for entry in result.known:
        dataset.add(entry)
    series = dataset.add_series(result.snapshots) if result.snapshots else ""

    def resolve(dimension: str) -> str:
        return series if dimension == SNAPSHOTS else dimension

    quantities = {name: replace(item, dimension=resolve(item.dimension)) for name, item in result.quantities.items()}
    tables = {}
    for name, table in result.tables.items():
        attributes = dict(table.attributes)
        if SNAPSHOTS in table.dimensions and dataset.series_coordinates:
            attributes["coordinates"] = " ".join(dataset.series_coordinates)
        tables[name] = table._replace(dimensions=tuple(map(resolve, table.dimensions)), attributes=attributes)
    return _Built(dataset, quantities, tables)
