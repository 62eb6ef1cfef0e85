"""Cut arrays to a region, without reading the rest.

A *grid axis* is a dimension whose coordinate does not depend on the other dimensions, as that of a list of stations
does. The *whole grid* is a variable's grid before it was cut. A *run* is a range of consecutive indices.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.rawfile import Box
from ..engine.views import View
from ..errors import QdeimError
from ..formats.cf import find_coordinates, named_in
from ..formats.entry import Entry, Reader, held
from .axes import Axes, as_matrix
from .conditions import (
    FULL_TURN,
    Condition,
    describe_values,
    find_coordinate,
    meets,
    parse_conditions,
    parse_ends,
    wraps,
)
from .decoding import descriptive
from .inputs import Named
from .layout import Coordinate, Layout, Region, Variable, find_row_axes, variable_of

_POSITIONS = ("latitude", "longitude", "x", "y", "z")


class AxisCut(NamedTuple):
    """What is kept of one grid axis."""

    places: Array
    longitude: Coordinate | None = None  # set if the cut crosses the seam, where the file's longitudes jump
    turns: Array | None = None  # to add to each kept longitude, so that they no longer jump


def list_site_coordinates(variable: Variable) -> list[Coordinate]:
    """List a variable's coordinates, and those that hold one value for all its sites, such as its level."""
    scalars = [entry for entry in find_coordinates(variable, variable.companions()) if not entry.shape]
    return [*variable.coordinates, *map(Coordinate, scalars)]


def is_grid_axis(variable: Variable, coordinate: Coordinate) -> bool:
    """Tell whether a coordinate runs along a grid axis, and not along stations, a mesh or a curvilinear grid."""
    if len(coordinate.dimensions) != 1:
        return False
    kinds = {other.kind for other in variable.coordinates if other.dimensions == coordinate.dimensions}
    if "label" in kinds or len(kinds.intersection(_POSITIONS)) > 1:
        return False
    return coordinate.dimensions == (coordinate.name,) or len(variable.site_dimensions) > 1


def require_some(name: str, flags: Array, conditions: Sequence[Condition], coordinates: Sequence[Coordinate]) -> None:
    """Refuse conditions that leave no site, and say what their coordinates hold."""
    if not flags.any():
        asked = " ".join(f"--where {condition}" for condition in conditions)
        values = "; ".join(dict.fromkeys(describe_values([coordinate]) for coordinate in coordinates))
        raise QdeimError(f"{name}: {asked} leaves no site; {values}")


def find_cuts(name: str, variable: Variable, conditions: Sequence[Condition]) -> dict[str, AxisCut]:
    """Find what the conditions keep of each grid axis that they shorten, by its dimension."""
    by_dimension: dict[str, dict[Condition, Coordinate]] = {}
    for condition in conditions:
        coordinate = find_coordinate(condition.name, variable.coordinates)
        if coordinate and is_grid_axis(variable, coordinate):
            by_dimension.setdefault(coordinate.dimensions[0], {})[condition] = coordinate

    cuts = {}
    for dimension, along in by_dimension.items():
        flags = np.all([meets(condition, coordinate) for condition, coordinate in along.items()], axis=0)
        require_some(name, flags, list(along), list(along.values()))
        if not flags.all():
            cuts[dimension] = _cut_axis(flags, along)
    return cuts


def _cut_axis(flags: Array, along: Mapping[Condition, Coordinate]) -> AxisCut:
    """Keep the flagged places. Longitudes from both sides of the seam are joined, and count from the range's start."""
    places = np.flatnonzero(flags)
    circular = [condition for condition, coordinate in along.items() if wraps(coordinate)]
    if not circular:
        return AxisCut(places)
    longitude = along[circular[0]]
    west, east = parse_ends(circular[0])
    if not math.isfinite(east - west):
        return AxisCut(places)

    middle = west + (east - west if east >= west else (east - west) % FULL_TURN) / 2
    degrees = longitude.all()
    turns = np.round((middle - degrees[places]) / FULL_TURN)
    if not np.ptp(turns):
        return AxisCut(places)
    # A grid may repeat its first meridian at its end, which is then kept once.
    _, order = np.unique(degrees[places] + FULL_TURN * turns, return_index=True)
    if np.median(np.diff(degrees)) < 0:
        order = order[::-1]
    return AxisCut(places[order], longitude, turns[order])


def cut_entry(entry: Entry, cuts: Mapping[str, AxisCut]) -> Entry:
    """Make a view of an array and of its companions on the smaller grid."""
    if not cuts:
        return entry
    return replace(_cut_dimensions(entry, cuts), companions=cache(partial(_cut_companions, entry, cuts)))


def _cut_dimensions(entry: Entry, cuts: Mapping[str, AxisCut]) -> Entry:
    for axis, dimension in enumerate(entry.dimensions):
        if dimension in cuts:
            entry = _cut_along(entry, axis, cuts[dimension].places)
    return entry


def _cut_companions(entry: Entry, cuts: Mapping[str, AxisCut]) -> list[Entry]:
    found = []
    for companion in entry.companions() if entry.companions else []:
        companion = _cut_dimensions(companion, cuts)
        for dimension, (_, longitude, turns) in cuts.items():
            if longitude is None or turns is None or dimension not in companion.dimensions:
                continue
            if companion.name in (longitude.entry.name, *named_in(longitude.entry, "bounds")):
                turn = 2 * math.pi if longitude.in_radians else FULL_TURN
                companion = _shift(companion, dimension, turn * turns)
        found.append(companion)
    return found


def _shift(entry: Entry, dimension: str, amounts: Array) -> Entry:
    """Add an amount to each index of one dimension of a small array."""
    values = as_matrix(entry.name, entry, ()).read_rows(slice(0, entry.size)).reshape(entry.shape)
    values = values + amounts.reshape([-1 if name == dimension else 1 for name in entry.dimensions])
    if entry.dtype.kind == "f":
        values = values.astype(entry.dtype.newbyteorder("="))
    return held(entry.name, values, entry.dimensions, descriptive(entry))


def _cut_along(entry: Entry, axis: int, places: Array) -> Entry:
    """Make a view of an array at these places of one axis. It keeps its chunks, which tell what a read costs."""
    shape = (*entry.shape[:axis], len(places), *entry.shape[axis + 1 :])
    return replace(entry, shape=shape, load=partial(_load_cut, entry, axis, places), identity=None)


def _load_cut(entry: Entry, axis: int, places: Array) -> Reader:
    return partial(_read_cut, entry.load(), axis, places)


def _read_cut(read: Reader, axis: int, places: Array, box: Box) -> Array:
    pieces = [read((*box[:axis], slice(*run), *box[axis + 1 :])) for run in _to_runs(places[box[axis]])]
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis)


def _to_runs(places: Array) -> list[list[int]]:
    """List the start and the stop of each run."""
    breaks = np.flatnonzero(np.diff(places) != 1) + 1
    return [[int(run[0]), int(run[-1]) + 1] for run in np.split(places, breaks)]


def describe_region(whole: Variable, conditions: Sequence[Condition], cuts: Mapping[str, AxisCut]) -> Region:
    """Record how a variable on the whole grid was cut."""
    runs = [
        _to_runs(cuts[dimension].places) if dimension in cuts else [[0, extent]]
        for dimension, extent in zip(whole.dimensions, whole.shape, strict=True)
    ]
    return Region([str(condition) for condition in conditions], list(whole.shape), runs)


def cut_by_coordinates(array: Named, like: Variable) -> Entry:
    """Cut an array that has no snapshots to a variable's region, as far as its own coordinates tell how."""
    if like.region is None:
        return array.entry
    own = variable_of(array.entry, (), "")
    return cut_entry(array.entry, find_cuts(array.name, own, parse_conditions(like.region.where)))


def is_cut(variable: Variable) -> bool:
    return variable.region is not None and tuple(variable.region.shape) != variable.shape


def on_whole_grid(variable: Variable) -> Variable:
    """Describe a variable before it was cut. Only the coordinates of its other axes are still known."""
    if variable.region is None:
        return variable
    shape = tuple(variable.region.shape)
    shortened = {name for name, old, new in zip(variable.dimensions, shape, variable.shape, strict=True) if old != new}
    companions = [entry for entry in variable.companions() if shortened.isdisjoint(entry.dimensions)]
    return replace(variable, shape=shape, companions=companions.copy)


def _list_kept_places(region: Region) -> list[Array]:
    return [np.concatenate([np.arange(*run) for run in runs]) for runs in region.runs]


def _find_own_whole_rows(variable: Variable) -> Array:
    if variable.region is None:
        return np.arange(variable.size)
    return np.ravel(np.ravel_multi_index(np.ix_(*_list_kept_places(variable.region)), variable.region.shape))


def cut_by_position(entry: Entry, axes: Axes, like: Variable) -> Entry:
    """Cut an array whose rows are those of a variable's whole grid, in their order, be it a grid or a flat list."""
    assert like.region is not None
    long_axes = find_row_axes(entry, axes, named=False)
    if len(long_axes) == 1:
        return _cut_along(entry, long_axes[0], _find_own_whole_rows(like))
    if [entry.shape[axis] for axis in long_axes] != [extent for extent in like.region.shape if extent > 1]:
        return entry
    kept = zip(_list_kept_places(like.region), like.region.shape, strict=True)
    for axis, places in zip(long_axes, [places for places, extent in kept if extent > 1], strict=True):
        entry = _cut_along(entry, axis, places)
    return entry


class WholeGrid(NamedTuple):
    layout: Layout
    kept_rows: Array  # for each row of the region, its row in `layout`


def find_whole_grid(layout: Layout) -> WholeGrid:
    """Describe a layout before it was cut."""
    whole = Layout(tuple(map(on_whole_grid, layout.variables)))
    starts = zip(layout.variables, whole.starts, strict=False)
    return WholeGrid(whole, np.concatenate([start + _find_own_whole_rows(variable) for variable, start in starts]))


class RegionOfColumn(View):
    """The listed rows of a column on the whole grid."""

    def __init__(self, source: Matrix, kept_rows: Array) -> None:
        super().__init__(source, (len(kept_rows), 1))
        self._kept_rows = kept_rows

    def read(self, rows: slice, columns: slice) -> Array:
        return self.source.take(self._kept_rows[rows])

    def take(self, rows: Array) -> Array:
        return self.source.take(self._kept_rows[rows])
