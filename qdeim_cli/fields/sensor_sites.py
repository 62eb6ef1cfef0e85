"""Where sensors stand: the distances between rows, and the rows that share a site."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from .layout import EARTH_RADIUS, Layout, Variable
from .sites import positions


class Spacing(NamedTuple):
    """The least distance between sensors, as a straight line between their positions."""

    positions: Callable[[Array], Array]  # from k rows to their k x d positions
    distance: float


def space_by_layout(layout: Layout, distance: float) -> Spacing:
    """Measure distances by the layout's own coordinates. On the globe, `distance` is in km along the surface."""
    kinds = _spatial_kinds(layout.variables[0])
    if not kinds or any(_spatial_kinds(variable) != kinds for variable in layout.variables):
        raise QdeimError(
            "--min-distance needs the same coordinates for every variable; give them with --coordinates FILE"
        )
    on_globe = kinds == ("longitude", "latitude")

    def locate(rows: Array) -> Array:
        found = np.empty((len(rows), 3 if on_globe else len(kinds)))
        for variable, among, own in layout.parts(rows):
            values = [variable.at(coordinate, own) for coordinate in variable.spatial]
            found[among] = positions(variable.spatial, values)
        return found

    if on_globe and distance <= math.pi * EARTH_RADIUS:
        chord = 2 * EARTH_RADIUS * math.sin(distance / 2 / EARTH_RADIUS)
        return Spacing(locate, chord)
    return Spacing(locate, distance)


def _spatial_kinds(variable: Variable) -> tuple[str | None, ...]:
    return tuple(coordinate.kind for coordinate in variable.spatial)


class SharedSites:
    """Sites that all of a layout's variables share. A sensor at one reads each variable's every component."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        first = layout.variables[0]
        self._shape = _site_shape(first)
        for variable in layout.variables:
            has_other_axes = variable.named and first.named and variable.site_dimensions != first.site_dimensions
            if has_other_axes or _site_shape(variable) != self._shape:
                raise QdeimError(
                    f"--by-site needs variables on the same sites, but '{variable.name}' and '{first.name}' are not"
                )

    def rows_of(self, sites: Array) -> Array:
        """Return the k x c rows of k sites."""
        index = np.unravel_index(sites, self._shape) if self._shape else ()
        pairs = zip(self._layout.variables, self._layout.starts, strict=False)
        return np.hstack([start + _rows_in_variable(variable, index, len(sites)) for variable, start in pairs])

    def site_of(self, rows: Array) -> Array:
        """Return the site of each row."""
        sites = np.empty_like(rows)
        for variable, among, own in self._layout.parts(rows):
            sites[among] = variable.places(own, variable.site_dimensions)
        return sites


def _site_shape(variable: Variable) -> list[int]:
    extents = dict(zip(variable.dimensions, variable.shape, strict=True))
    return [extents[name] for name in variable.site_dimensions]


def _rows_in_variable(variable: Variable, index: tuple[Array, ...], count: int) -> Array:
    """Return the variable's own rows at `count` sites, which `index` gives along each of its site dimensions."""
    strides = {name: math.prod(variable.shape[axis + 1 :]) for axis, name in enumerate(variable.dimensions)}
    first_rows = np.zeros(count, np.int64)
    for places, name in zip(index, variable.site_dimensions, strict=True):
        first_rows += places * strides[name]
    steps = np.zeros(1, np.int64)  # from a site's first row to each of its components
    for name, extent in zip(variable.dimensions, variable.shape, strict=True):
        if name not in variable.site_dimensions:
            steps = (steps[:, None] + strides[name] * np.arange(extent)).ravel()
    return np.asarray(first_rows[:, None] + steps)
