"""What rows and snapshots are: variables on their dimensions, the coordinates of sites, and times.

A *site* is a place that has values, such as a cell of a grid, a node or a station. It has a row for each variable and
each component. A variable's *own* rows are counted from its first row, and not from that of the whole matrix.
"""

import math
import posixpath
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, compress
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.rawfile import Box
from ..formats.cf import SUPPORTING, SUPPORTS, attribute, base_name, find_coordinates, kind_of, named_in
from ..formats.entry import Entry, Reader, whole
from .axes import MAX_COMPONENTS, Axes, as_matrix

EARTH_RADIUS = 6371.0  # km
_RADIANS = re.compile(r"rad(ians?)?([_ ].*)?", re.IGNORECASE)
_COMPONENT_NAME = re.compile(r"(n_?)?comp(onent)?s?(_.*)?|vector|xyz", re.IGNORECASE)


def take_rows(matrix: Matrix, rows: Array) -> Array:
    """Read the listed rows. Those of a block follow each other, and are read without sorting and picking."""
    if len(rows) and (np.diff(rows) == 1).all():
        return matrix.read_rows(slice(int(rows[0]), int(rows[-1]) + 1))
    return matrix.take(rows)


class Coordinate:
    """An array that says where sites are. It is read as needed, since a mesh's is as long as the basis."""

    def __init__(self, entry: Entry) -> None:
        self.entry = entry
        self.dimensions = entry.dimensions
        self.kind = kind_of(entry)  # what it measures, such as "latitude" or "label"
        self.name = attribute(entry, "qdeim_name") or entry.name
        is_angle = self.kind in ("latitude", "longitude")
        self.in_radians = is_angle and bool(_RADIANS.fullmatch(attribute(entry, "units")))

    @cached_property
    def _values(self) -> Matrix | Array:
        if self.kind == "label":
            return whole(self.entry).ravel()
        return as_matrix(self.name, self.entry, ())

    def take(self, places: Array) -> Array:
        """Read numbers or labels, by their places in C order. Latitudes and longitudes come in degrees."""
        if not isinstance(self._values, Matrix):
            return self._values[places]
        values = take_rows(self._values, places)[:, 0].real
        return np.rad2deg(values) if self.in_radians else values

    def all(self) -> Array:
        """Read all values, as a vector in C order."""
        return self.take(np.arange(self.entry.size))


class Region(NamedTuple):
    """The part of a larger set of sites to which a variable was cut or masked. A model stores it as JSON."""

    where: list[str]  # the conditions on its sites, such as lat=-20:20
    shape: list[int]  # of the whole grid
    runs: list[list[list[int]]]  # for each dimension, the start and stop of each range of indices that was kept


@dataclass(frozen=True)
class Variable:
    """One quantity. Its rows are its `dimensions`, flattened in C order."""

    name: str
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    companions: Callable[[], list[Entry]] = list  # finds its coordinates, and their bounds and the like
    named: bool = False  # the file named its dimensions
    matlab: bool = False  # the file has them in the opposite order
    source: str = ""  # what picks it in a file like its own
    snapshot_axes: Axes | None = None  # those of its own array
    region: Region | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def coordinates(self) -> list[Coordinate]:
        """The companions that locate sites. Scalars tell no two sites apart, and text on a grid is no label."""
        found = []
        for entry in find_coordinates(self, self.companions()):
            is_text_on_grid = entry.dtype.hasobject and len(entry.shape) > 1
            if entry.shape and not is_text_on_grid:
                found.append(Coordinate(entry))
        return found

    def coordinate(self, kind: str) -> Coordinate | None:
        """Find the first coordinate of this kind."""
        for coordinate in self.coordinates:
            if coordinate.kind == kind:
                return coordinate
        return None

    def at(self, coordinate: Coordinate, rows: Array) -> Array:
        """Read the coordinate's values at these of the variable's own rows."""
        return coordinate.take(self.places(rows, coordinate.dimensions))

    def places(self, rows: Array, dimensions: tuple[str, ...]) -> Array:
        """Find where these own rows lie in an array over some of the dimensions, flattened in C order."""
        if dimensions == self.dimensions:
            return rows.copy()
        index = np.unravel_index(rows, self.shape)
        places = np.zeros_like(rows)
        for name in dimensions:
            axis = self.dimensions.index(name)
            places = places * self.shape[axis] + index[axis]
        return places

    @cached_property
    def site_dimensions(self) -> tuple[str, ...]:
        """All dimensions but the one that counts components."""
        if not self.named and len(self.shape) > 1 and self.shape[-1] <= MAX_COMPONENTS:
            return self.dimensions[:-1]
        return tuple(name for name in self.dimensions if not _COMPONENT_NAME.fullmatch(name))

    @cached_property
    def spatial(self) -> list[Coordinate]:
        """The coordinates that give positions: longitude and latitude; else x, y and z; else up to three of numbers."""
        for kinds in (("longitude", "latitude"), ("x", "y", "z")):
            candidates = [self.coordinate(kind) for kind in kinds]
            found = [coordinate for coordinate in candidates if coordinate]
            if len(found) >= 2:
                return found
        last_first = [
            coordinate
            for coordinate in reversed(self.coordinates)
            if coordinate.kind != "label" and set(coordinate.dimensions) <= set(self.site_dimensions)
        ]
        return last_first[:3]


class VariableRows(NamedTuple):
    """Those of some given rows that belong to one variable."""

    variable: Variable
    places: Array  # among the given rows
    own_rows: Array


@dataclass(frozen=True)
class Layout:
    """Variables that are stacked as rows. `series` gives the snapshots' times or labels, or None if they have none."""

    variables: tuple[Variable, ...]
    snapshot_dimension: str = "snapshot"
    series: Callable[[], Entry | None] = NoneType  # unlike a lambda that returns None, this can be pickled
    cell_methods: tuple[str, ...] = ()  # of each variable in these snapshots, such as "time: mean"

    @classmethod
    def bare(cls, rows: int) -> "Layout":
        """Make the layout of a plain matrix, whose rows have only their numbers."""
        return cls((Variable("field", ("row",), (rows,)),))

    @cached_property
    def starts(self) -> list[int]:
        """Each variable's first row, and then the number of rows."""
        return [0, *accumulate(variable.size for variable in self.variables)]

    @property
    def rows(self) -> int:
        return self.starts[-1]

    @property
    def is_bare(self) -> bool:
        return len(self.variables) == 1 and not self.variables[0].named and len(self.variables[0].shape) == 1

    def parts(self, rows: Array) -> Iterator[VariableRows]:
        """Group rows by their variable, for each variable that has some of them."""
        for variable, start in zip(self.variables, self.starts, strict=False):
            places = np.flatnonzero((rows >= start) & (rows < start + variable.size))
            if len(places):
                yield VariableRows(variable, places, rows[places] - start)

    def with_series_of(self, other: "Layout") -> "Layout":
        """Return a layout with these rows and the other's snapshots."""
        return replace(other, variables=self.variables)


def variable_of(entry: Entry, axes: Axes, name: str, source: str = "") -> Variable:
    """Describe what an array holds, if these axes count its snapshots. An empty `name` leaves it the array's own."""
    named = _has_distinct_names(entry) and len(axes) < len(entry.shape)
    kept = find_row_axes(entry, axes, named)
    shape = tuple(entry.shape[axis] for axis in kept) or (1,)
    if named:
        dimensions = tuple(entry.dimensions[axis] for axis in kept)
    elif len(shape) == 1:
        dimensions = ("row",)
    else:
        dimensions = tuple(f"dim_{axis}" for axis in range(len(shape)))
    return Variable(
        name=name or entry.title or base_name(entry) or "field",
        dimensions=dimensions,
        shape=shape,
        attributes=entry.attributes,
        companions=partial(_find_site_companions, entry, axes, dimensions) if named else list,
        named=named,
        matlab=entry.matlab,
        source=source,
        snapshot_axes=axes,
    )


def _has_distinct_names(entry: Entry) -> bool:
    """Tell whether every axis has a name of its own."""
    names = entry.dimensions
    return len(names) == len(entry.shape) and all(names) and len(set(names)) == len(names)


def find_row_axes(entry: Entry, axes: Axes, named: bool) -> list[int]:
    """Find the array's axis for each dimension of its variable. Axes of length 1 count only if they are `named`."""
    kept = [axis for axis, extent in enumerate(entry.shape) if axis not in axes and (named or extent != 1)]
    return kept[::-1] if entry.matlab else kept


def _find_site_companions(entry: Entry, axes: Axes, dimensions: tuple[str, ...]) -> list[Entry]:
    """Find the companions that describe an array's sites, on these dimensions, and not its snapshots."""
    if not entry.companions:
        return []
    snapshot_dimensions = {entry.dimensions[axis] for axis in axes}
    steady = []
    for companion in entry.companions():
        first_step = _at_first_step(companion, snapshot_dimensions)
        if first_step:
            steady.append(first_step)

    found = []
    for companion in steady:
        is_single_time = not companion.shape and kind_of(companion) == "time"
        is_on_sites = set(companion.dimensions) <= set(dimensions)
        if is_on_sites and not is_single_time and SUPPORTS not in companion.attributes:
            found.append(companion)
    return with_supports(found, steady)


def with_supports(chosen: list[Entry], companions: list[Entry]) -> list[Entry]:
    """Add to the chosen companions those that support them, such as their bounds."""
    found = list(chosen)
    others = {companion.name: companion for companion in companions}
    for companion in chosen:
        others.pop(companion.name, None)
    for companion in found:  # the list grows
        for name in map(posixpath.basename, named_in(companion, *SUPPORTING)):
            if name in others:
                found.append(others.pop(name))
    return found


def _at_first_step(entry: Entry, snapshot_dimensions: set[str]) -> Entry | None:
    """Take a companion at the first snapshot, since some models repeat their grid at every time.

    Return None for one that varies with time and is no coordinate of a site.
    """
    counts_snapshots = [name in snapshot_dimensions for name in entry.dimensions]
    if not any(counts_snapshots):
        return entry
    if all(counts_snapshots) or kind_of(entry) in (None, "time", "label"):
        return None
    kept = [not counts for counts in counts_snapshots]
    return replace(
        entry,
        shape=tuple(compress(entry.shape, kept)),
        dimensions=tuple(compress(entry.dimensions, kept)),
        load=lambda: partial(_read_first_step, entry.load(), kept),
        chunks=None,
    )


def _read_first_step(read: Reader, kept: list[bool], box: Box) -> Array:
    """Read a box over the axes that are `kept`, at index 0 of the others."""
    spans = iter(box)
    tile = read(tuple(next(spans) if is_kept else slice(0, 1) for is_kept in kept))
    return np.asarray(tile[tuple(slice(None) if is_kept else 0 for is_kept in kept)])
