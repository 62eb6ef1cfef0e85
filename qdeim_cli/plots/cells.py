"""The *cells* of a picture: as many places as it can show, each of which stands for some rows of one variable.

A grid or a line is coarsened, so that neighbouring sites share a cell. Scattered sites, a *cloud*, are sampled.
Levels and components are laid over each other.
"""

import math

import numpy as np

from ..engine.matrix import Array, divide_up
from ..fields.labels import find_site_names, to_label
from ..fields.layout import Coordinate, Variable
from ..formats.entry import text_of
from ..linalg.dense import spread
from .sheet import Sheet, with_units

NOT_SHOWN = -1

_LINE_CELLS = 2000
_MOST_TICKS = 50
_GRID_SIDE = 400
_CLOUD_SITES = 20_000
_LEAST_COSINE = 0.2  # of the latitude, so that maps near a pole are not stretched without end
_MOST_ELONGATION = 20  # a longer and thinner domain is not drawn to scale


def _units_of(axis: Coordinate) -> str:
    return text_of(axis.entry.attributes.get("units", ""))


def _numbers_stations(axis: Coordinate) -> bool:
    """Tell whether whole numbers only name the sites, unlike a depth in metres."""
    return not _units_of(axis)


def _choose_axes(variable: Variable) -> list[Coordinate]:
    """Choose the coordinates to draw against: all if they share their dimensions, and else the first two that vary."""
    names = find_site_names(variable)  # stations' numbers are no positions
    axes = [axis for axis in variable.spatial if axis is not names or not _numbers_stations(axis)]
    if len({axis.dimensions for axis in axes}) <= 1:
        return axes
    varying = [axis for axis in axes if axis.entry.size > 1]
    return varying[:2] if varying else axes[:1]


def _choose_dimensions(variable: Variable, axes: list[Coordinate]) -> tuple[str, ...]:
    """Choose the dimensions along which the cells differ, in the variable's order."""
    of_axes = tuple(name for axis in axes for name in axis.dimensions)
    if of_axes:
        shown = of_axes
    elif variable.site_dimensions:
        shown = variable.site_dimensions[-2:]
    else:
        shown = variable.dimensions[-2:]
    return tuple(name for name in variable.dimensions if name in shown)


def _choose_aspect(axes: list[Coordinate], low: Array, high: Array) -> float | None:
    """Say how much longer to draw a unit upwards than one across, or None to fill the panel.

    `low` and `high` are the least and greatest position along each of the picture's axes.
    """
    if [axis.kind for axis in axes] == ["longitude", "latitude"]:
        middle_latitude = (low[1] + high[1]) / 2
        return 1 / max(math.cos(math.radians(middle_latitude)), _LEAST_COSINE)
    spans = high - low
    units = {_units_of(axis) for axis in axes}
    if len(units) <= 1 and spans.max() < _MOST_ELONGATION * spans.min():
        return 1.0
    return None


class Cells:
    """One variable's cells. They lie at its coordinates, or else at its indices."""

    def __init__(self, variable: Variable) -> None:
        self._variable = variable
        self._axes = _choose_axes(variable)
        self._names = find_site_names(variable)
        if self._names in self._axes:
            self._names = None  # the axis shows them
        self._dimensions = _choose_dimensions(variable, self._axes)
        self._extents = tuple(variable.shape[variable.dimensions.index(name)] for name in self._dimensions)

        self._sample: Array | None = None  # the sites that a cloud shows, in ascending order
        has_positions = any(axis.dimensions for axis in self._axes)
        if len(self._extents) == 2 and len(self._axes) != 1:
            self.shape = tuple(min(extent, _GRID_SIDE) for extent in self._extents)
        elif has_positions:
            self._sample = spread(math.prod(self._extents), _CLOUD_SITES)
            self.shape = self._sample.shape
        else:
            self.shape = tuple(min(extent, _LINE_CELLS) for extent in self._extents)

    def find(self, rows: Array) -> Array:
        """Return the cell of each of the variable's rows, or NOT_SHOWN."""
        sites = self._variable.places(rows, self._dimensions)
        if self._sample is not None:
            nearest = np.minimum(np.searchsorted(self._sample, sites), len(self._sample) - 1)
            return np.where(self._sample[nearest] == sites, nearest, NOT_SHOWN)
        site_indices = np.unravel_index(sites, self._extents)
        cell_indices = [
            index * count // extent
            for index, count, extent in zip(site_indices, self.shape, self._extents, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(cell_indices, self.shape))

    def make_sheet(self, values: Array, points: Array, numbers: Array) -> Sheet:
        """Place the values, cells x layers, and the K rows `points`, which are marked with the K `numbers`."""
        positions = self._find_positions(np.concatenate([self._middle_rows(), points]))
        low = np.fmin.reduce(positions)
        high = np.fmax.reduce(positions)
        widest_first = np.argsort(low - high, kind="stable")
        plane = np.sort(widest_first[:2])  # a solid is seen along its thinnest direction

        axes = []
        if self._axes:
            axes = [self._axes[direction] for direction in plane]
            labels = [with_units(axis.name, _units_of(axis)) for axis in axes]
            downward = axes[-1].entry.attributes.get("positive") == "down"
        else:  # as a matrix is printed
            labels = [self._dimensions[-1 - direction] for direction in plane]
            downward = True

        ticks = self._choose_ticks()
        is_on_axis = len(ticks) == self._extents[0]
        return Sheet(
            name=self._variable.name,
            units=text_of(self._variable.attributes.get("units", "")),
            labels=labels,
            shape=self.shape,
            positions=positions[: len(values), plane],
            values=values,
            points=positions[len(values) :, plane],
            numbers=numbers,
            aspect=_choose_aspect(axes, low[plane], high[plane]),
            downward=downward,
            point_names=[] if is_on_axis else self._name_rows(points),
            ticks=ticks,
        )

    def _name_rows(self, rows: Array) -> list[str]:
        """Name the sites of these rows. The list is empty if they have no names."""
        if self._names is None or not len(rows):
            return []
        return [to_label(name) for name in self._variable.at(self._names, rows).tolist()]

    def _choose_ticks(self) -> dict[int, str]:
        """Name as many sites as an axis has room for, if they have names and no positions."""
        if self._axes or self._names is None or self._names.dimensions != self._dimensions:
            return {}
        (count,) = self._extents
        places = np.arange(0, count, divide_up(count, _MOST_TICKS))
        return dict(zip(places.tolist(), map(to_label, self._names.take(places).tolist()), strict=True))

    def _middle_sites(self) -> list[Array]:
        """Return, for each shown dimension, the index of every cell's middle site."""
        if self._sample is not None:
            return list(np.unravel_index(self._sample, self._extents))
        middles = []
        for cells, count, extent in zip(np.indices(self.shape), self.shape, self._extents, strict=True):
            # The last site before (cell + 1/2) * extent / count, in whole numbers.
            middles.append(((2 * cells.ravel() + 1) * extent - 1) // (2 * count))
        return middles

    def _middle_rows(self) -> Array:
        """Return a row at every cell's middle site, on the first level and component."""
        middles = self._middle_sites()
        by_dimension = dict(zip(self._dimensions, middles, strict=True))
        zeros = np.zeros_like(middles[0])
        indices = [by_dimension.get(name, zeros) for name in self._variable.dimensions]
        return np.asarray(np.ravel_multi_index(indices, self._variable.shape))

    def _find_positions(self, rows: Array) -> Array:
        """Return where K rows lie: K x 1, 2 or 3."""
        if self._axes:
            columns = [self._variable.at(axis, rows) for axis in self._axes]
        else:
            columns = [self._variable.places(rows, (name,)) for name in reversed(self._dimensions)]
        return np.column_stack(columns).astype(float)
