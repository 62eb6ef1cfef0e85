"""Read `--coordinates`: where a layout's sites lie, if its snapshots do not say so themselves.

The input gives *nodes*, each with a position. They are matched to the sites by label if both have labels, and else
by their order.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.rawfile import Box
from ..errors import QdeimError
from ..formats.cf import attribute, base_name, kind_of
from ..formats.companions import with_companions
from ..formats.entry import Entry, held, reading, whole
from ..formats.files import Files
from .axes import as_matrix
from .columns import find_labelled_table, follows_rows, order_sites
from .conditions import Where, parse_conditions
from .inputs import Named, Opened, Source, find_only_array, open_sources
from .labels import find_site_names, list_headings, parse_heading
from .layout import Coordinate, Layout, Variable, take_rows
from .site_tables import kind_of_heading

_CARTESIAN = ("x", "y", "z")
_GEOGRAPHIC = ("latitude", "longitude")
_NAMES = {"latitude": "lat", "longitude": "lon"}
_DEGREES = {"latitude": "degrees_north", "longitude": "degrees_east"}
_CHECKED_NODES = 1000
_POLE = 90.001  # degrees, with room for rounding


class _Direction(NamedTuple):
    """One coordinate of all the nodes, which is a column of a matrix."""

    kind: str
    units: str
    matrix: Matrix
    column: int

    def take(self, nodes: Array) -> Array:
        """Read the values at these nodes, with angles in degrees."""
        values = take_rows(self.matrix, nodes)[:, self.column].real
        in_radians = self.kind in _GEOGRAPHIC and self.units.lower().startswith("rad")
        return np.rad2deg(values) if in_radians else values


class _Nodes(NamedTuple):
    name: str  # of the input, for messages
    directions: list[_Direction]
    labels: list[Entry]  # vectors that may name the nodes

    @property
    def size(self) -> int:
        return self.directions[0].matrix.shape[0]


def with_coordinates(files: Files, source: Source, layout: Layout) -> Layout:
    """Return the layout with the positions that the source gives, in place of its own. Labels stay.

    Each variable gets `lat` and `lon` in degrees, or else `x` and perhaps `y` and `z`, on its dimensions of sites.
    They are read as needed. One whose rows only run through the nodes, once or more, becomes layers x nodes.
    """
    nodes = _read_nodes(open_sources(files, source, "coordinates", plain=True), layout)
    spans_variables = len(layout.variables) > 1 and nodes.size == layout.rows
    variables = []
    for variable, start in zip(layout.variables, layout.starts, strict=False):
        order = _order_by_labels(files, nodes, variable)
        names = find_site_names(variable)
        if order is not None and names:
            variables.append(_place(variable, names.dimensions, nodes, order.take))
        elif spans_variables:
            variables.append(_place_by_order(variable, nodes, variable.size, first=start))
        else:
            variables.append(_place_by_order(variable, nodes, nodes.size, first=0))
    return replace(layout, variables=tuple(variables))


def place_for_region(files: Files, source: Source, where: Where, variable: Variable) -> Variable:
    """Give a variable the source's positions if --where asks for one. A grid is still cut by its own axes."""
    positions = {*_CARTESIAN, *_GEOGRAPHIC, *_NAMES.values()}
    asks_for_position = any(condition.name.lower() in positions for condition in parse_conditions(where))
    is_grid = len({axis.dimensions for axis in variable.spatial if axis.kind in positions}) > 1
    if is_grid or not asks_for_position:
        return variable
    return with_coordinates(files, source, Layout((variable,))).variables[0]


def _read_nodes(inputs: list[Opened], layout: Layout) -> _Nodes:
    """Open the positions, from a table with labels, from arrays or columns with names, or from a bare matrix."""
    opened = inputs[0]
    if len(inputs) == 1 and not opened.address.name:
        table = find_labelled_table(inputs, layout)
        if table:
            return _read_matrix(table)
        with reading(str(opened.address)):
            nodes = _read_headed_columns(opened) if opened.container.format == "text" else _read_named_arrays(opened)
        if nodes:
            opened.container.files.opened(opened.address)
            return nodes
    return _read_matrix(find_only_array(inputs, "coordinates"))


def _read_headed_columns(opened: Opened) -> _Nodes | None:
    """Open a text table's columns by their headings. Return None if those name no coordinate."""
    name = str(opened.address)
    headings = [heading for heading in opened.container.names() if parse_heading(heading).role != "label"]
    kinds = [kind_of_heading(heading) for heading in headings]
    if not set(kinds).intersection(_CARTESIAN + _GEOGRAPHIC) and len(headings) == len(opened.container.names()):
        return None
    directions = []
    for place, kind in _choose_kinds(name, kinds).items():
        column = as_matrix(*opened.arrays(headings[place])[0], ())
        directions.append(_Direction(kind, parse_heading(headings[place]).unit, column, 0))
    return _Nodes(name, directions, labels=[])


def _read_named_arrays(opened: Opened) -> _Nodes | None:
    """Open latitudes and longitudes, or x and y, that are arrays of their own. Return None if there are none."""
    container = opened.container
    name = str(opened.address)
    entries = [with_companions(container, entry) for entry in container.entries()]
    arrays = entries + [other for entry in entries if entry.companions for other in entry.companions()]
    by_kind = {kind_of(entry): entry for entry in reversed(arrays)}
    for kinds in (_GEOGRAPHIC, _CARTESIAN):
        found = {kind: by_kind[kind] for kind in kinds if kind in by_kind}
        if len(found) < 2 or len({(entry.shape, entry.dimensions) for entry in found.values()}) > 1:
            continue
        directions = [
            _Direction(kind, attribute(entry, "units"), as_matrix(name, entry, ()), 0) for kind, entry in found.items()
        ]
        dimensions = next(iter(found.values())).dimensions
        beside = [entry for entry in arrays + container.labels("") if entry.dimensions == dimensions]
        labels = [entry for entry in beside if entry.dtype.hasobject or (base_name(entry),) == dimensions]
        return _Nodes(name, directions, labels)
    return None


def _read_matrix(array: Named) -> _Nodes:
    """Open an array with a row for each node, or its transpose. Its columns may have headings."""
    name, entry = array
    headings = list_headings(entry)
    companions = entry.companions() if entry.companions else []
    is_transposed = len(entry.shape) == 2 and entry.shape[0] <= len(_CARTESIAN) < entry.shape[1]
    if is_transposed and not any(map(kind_of_heading, headings)) and entry.dimensions[:1] != ("site",):
        matrix = as_matrix(name, entry, (0,))
        node_dimensions = entry.dimensions[1:]
    else:
        matrix = as_matrix(name, entry, None)
        node_dimensions = entry.dimensions[:1]
    width = matrix.shape[1]
    labels = [other for other in companions if other.dimensions == node_dimensions and len(other.shape) == 1]
    across = [other for other in companions if other.dtype.hasobject and other.dimensions != node_dimensions]
    headings = list(Coordinate(across[0]).all()) if across and across[0].size == width else [""] * width

    places = list(range(width))
    if width == len(_CARTESIAN) + 1 and not any(headings) and _starts_with_node_numbers(matrix):
        del places[0]
    directions = []
    for chosen, kind in _choose_kinds(name, [kind_of_heading(headings[place]) for place in places]).items():
        place = places[chosen]
        directions.append(_Direction(kind, parse_heading(headings[place]).unit, matrix, place))
    return _Nodes(name, directions, labels)


def _starts_with_node_numbers(matrix: Matrix) -> bool:
    first_column = matrix.read_rows(slice(0, min(matrix.shape[0], _CHECKED_NODES)))[:, 0].real
    return bool((first_column == np.round(first_column)).all() and (np.diff(first_column) > 0).all())


def _choose_kinds(name: str, kinds: list[str | None]) -> dict[int, str]:
    """Choose the columns that give positions, from what their headings say. Return the kind of each, by its place."""
    for wanted in (_GEOGRAPHIC, _CARTESIAN):
        found = {kinds.index(kind): kind for kind in wanted if kind in kinds}
        if len(found) >= 2:
            return found
    if not 0 < len(kinds) <= len(_CARTESIAN):
        raise QdeimError(
            f"{name}: has {len(kinds)} columns, but coordinates must have 1, 2 or 3; "
            "head those that are meant x, y and z, or lat and lon"
        )
    return dict(zip(range(len(kinds)), _CARTESIAN, strict=False))


def _order_by_labels(files: Files, nodes: _Nodes, variable: Variable) -> Array | None:
    """Find the node of each of the variable's named sites. Return None if labels do not tell."""
    if not nodes.labels or not find_site_names(variable):
        return None
    dimensions = nodes.labels[0].dimensions
    numbers = replace(held("", np.arange(nodes.size), dimensions), companions=nodes.labels.copy)
    if nodes.size == variable.size and len(variable.shape) > 1 and follows_rows(numbers, Layout((variable,))):
        return None
    ordered = order_sites(files, Named(nodes.name, numbers), variable)
    return whole(ordered) if ordered else None


def _place_by_order(variable: Variable, nodes: _Nodes, count: int, first: int) -> Variable:
    """Give a variable `count` nodes from the `first` on, in the order that they have."""
    find_nodes = partial(np.add, first)
    extents = dict(zip(variable.dimensions, variable.shape, strict=True))
    sites = variable.site_dimensions
    # Levels may share their positions, and come before or after the dimensions that have them.
    choices = [sites[skipped:] for skipped in range(len(sites))] + [sites[:kept] for kept in range(1, len(sites))]
    for dimensions in choices:
        if math.prod(extents[name] for name in dimensions) == count:
            return _place(variable, dimensions, nodes, find_nodes)
    if count == variable.size or (len(variable.shape) == 1 and variable.size % count == 0):
        shape = (variable.size // count, count)
        layered = replace(variable, dimensions=("layer", "node"), shape=shape, companions=list, named=True)
        return _place(layered, ("node",), nodes, find_nodes)
    site_count = math.prod(extents[name] for name in sites)
    raise QdeimError(f"{nodes.name}: has {count} positions, but coordinates must be {site_count} x 1, 2 or 3")


def _place(
    variable: Variable, dimensions: tuple[str, ...], nodes: _Nodes, find_nodes: Callable[[Array], Array]
) -> Variable:
    """Give a variable coordinates on these dimensions. `find_nodes` takes places on them, counted in C order."""
    shape = tuple(variable.shape[variable.dimensions.index(name)] for name in dimensions)
    entries = []
    for direction in nodes.directions:
        kind = direction.kind
        _check_latitudes(nodes, direction)
        units = _DEGREES.get(kind, direction.units)
        read = partial(_read_box, direction, shape, find_nodes)
        attributes = {"units": units} if units else {}
        load = partial(partial, read)
        entries.append(Entry(_NAMES.get(kind, kind), shape, np.dtype(float), load, attributes, dimensions))
    # Beside a lone x, any other numbers would pass for a second direction.
    kept = [
        coordinate.entry
        for coordinate in variable.coordinates
        if coordinate.kind == "label" or (len(entries) > 1 and coordinate.kind not in _CARTESIAN + _GEOGRAPHIC)
    ]
    return replace(_name_dimensions(variable), companions=[*kept, *entries].copy)


def _name_dimensions(variable: Variable) -> Variable:
    """Mark a bare array's dimensions as named, as a model keeps coordinates only on those. Components stay such."""
    if variable.named:
        return variable
    sites = variable.site_dimensions
    dimensions = tuple(name if name in sites else "component" for name in variable.dimensions)
    return replace(variable, dimensions=dimensions, named=True)


def _check_latitudes(nodes: _Nodes, direction: _Direction) -> None:
    if direction.kind != "latitude":
        return
    degrees = direction.take(np.arange(min(nodes.size, _CHECKED_NODES)))
    beyond = degrees[np.abs(degrees) > _POLE]
    if beyond.size:
        raise QdeimError(f"{nodes.name}: has the latitude {beyond[0]:g}; it may be swapped with the longitude")


def _read_box(direction: _Direction, shape: tuple[int, ...], find_nodes: Callable[[Array], Array], box: Box) -> Array:
    ranges = [np.arange(*span.indices(extent)) for span, extent in zip(box, shape, strict=True)]
    places = ranges[0] if len(shape) == 1 else np.asarray(np.ravel_multi_index(np.ix_(*ranges), shape))
    return direction.take(find_nodes(places.ravel())).reshape(places.shape).astype(float)
