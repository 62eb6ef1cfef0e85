"""Reduce values on a layout's rows to as many cells as a picture can show."""

import math
import threading
from collections.abc import Callable

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import Engine
from ..fields.layout import Coordinate, Layout, Variable
from ..formats.entry import text_of
from ..linalg.dense import spread
from .sheet import Sheet

Locate = Callable[[Array], Array]  # a variable's rows -> rows x 1, 2 or 3

_LINE_CELLS = 2000
_GRID_SIDE = 400
_CLOUD_SITES = 20_000


def units_of(item: Variable | Coordinate) -> str:
    attributes = item.attributes if isinstance(item, Variable) else item.entry.attributes
    return text_of(attributes.get("units", ""))


class _Cells:
    """One variable's cells. Levels and components are laid over each other; a large mesh is sampled."""

    def __init__(self, variable: Variable, locate: Locate | None) -> None:
        self._variable, self._locate, self._axes = variable, locate, [] if locate else variable.spatial
        if len({axis.dimensions for axis in self._axes}) > 1:
            self._axes = [axis for axis in self._axes if axis.entry.size > 1][:2] or self._axes[:1]
        self.rows = variable.size
        used = {name for axis in self._axes for name in axis.dimensions}
        sites = variable.dimensions[-1:] if locate else (variable.site_dimensions or variable.dimensions)[-2:]
        self._dimensions = tuple(name for name in variable.dimensions if name in (used or sites))
        self._extents = tuple(variable.shape[variable.dimensions.index(name)] for name in self._dimensions)
        is_grid = len(self._extents) == 2
        is_cloud = not is_grid and bool(locate or used)
        self._sample = spread(math.prod(self._extents), _CLOUD_SITES) if is_cloud else None
        self.shape = tuple(min(extent, _GRID_SIDE if is_grid else _LINE_CELLS) for extent in self._extents)
        if self._sample is not None:
            self.shape = self._sample.shape

    def of(self, rows: Array) -> Array:
        """Each row's cell, or -1."""
        sites = self._variable.places(rows, self._dimensions)
        if self._sample is not None:
            cells = np.minimum(np.searchsorted(self._sample, sites), len(self._sample) - 1)
            return np.where(self._sample[cells] == sites, cells, -1)
        along = zip(np.unravel_index(sites, self._extents), self.shape, self._extents, strict=True)
        return np.asarray(np.ravel_multi_index([index * count // extent for index, count, extent in along], self.shape))

    def _middle_rows(self) -> Array:
        if self._sample is not None:
            index = list(np.unravel_index(self._sample, self._extents))
        else:
            along = zip(np.indices(self.shape), self.shape, self._extents, strict=True)
            index = [((2 * cell.ravel() + 2) * extent - 1 - extent) // (2 * count) for cell, count, extent in along]
        known, variable = dict(zip(self._dimensions, index, strict=True)), self._variable
        everywhere = [known.get(name, np.zeros_like(index[0])) for name in variable.dimensions]
        return np.asarray(np.ravel_multi_index(everywhere, variable.shape))

    def _positions(self, rows: Array) -> Array:
        if self._locate:
            return self._locate(rows)
        columns = [self._variable.at(axis, rows) for axis in self._axes]
        columns = columns or [self._variable.places(rows, (name,)) for name in self._dimensions[::-1]]
        return np.column_stack(columns).astype(float)

    def sheet(self, values: Array, points: Array, numbers: Array) -> Sheet:
        positions = self._positions(np.concatenate([self._middle_rows(), points]))
        low, high = np.fmin.reduce(positions), np.fmax.reduce(positions)
        plane = np.sort(np.argsort(low - high, kind="stable")[:2])  # a solid is seen along its thinnest direction
        axes = [self._axes[number] for number in plane] if self._axes else []
        labels = [axis.name + f" ({units_of(axis)})" * bool(units_of(axis)) for axis in axes]
        labels = labels or ["xyz"[number] if self._locate else self._dimensions[::-1][number] for number in plane]
        spans, aspect = (high - low)[plane], None
        if [axis.kind for axis in axes] == ["longitude", "latitude"]:
            aspect = 1 / max(math.cos(math.radians((low[1] + high[1]) / 2)), 0.2)
        elif len(set(map(units_of, axes))) <= 1 and spans.max() < 20 * spans.min():
            aspect = 1.0
        downward = axes[-1].entry.attributes.get("positive") == "down" if axes else not self._locate
        cells, chosen = np.split(positions[:, plane], [len(values)])
        name, units = self._variable.name, units_of(self._variable)
        return Sheet(name, units, labels, self.shape, cells, values, chosen, numbers, aspect, downward)


class Canvas:
    """A sink for the first `layers` columns. Each cell keeps its value of largest size, so rows may come twice."""

    def __init__(self, layout: Layout, layers: int = 1, locate: Locate | None = None) -> None:
        self._layout, self._layers, self._lock = layout, layers, threading.Lock()
        self._cells = [_Cells(variable, locate) for variable in layout.variables]
        self._highs = [np.full((math.prod(cells.shape), layers), np.nan) for cells in self._cells]
        self._lows = [highs.copy() for highs in self._highs]

    def write(self, start: int, values: Array) -> None:
        values = values[:, : self._layers].real.astype(float)
        for cells, highs, lows, first in zip(self._cells, self._highs, self._lows, self._layout.starts, strict=False):
            rows = np.arange(max(start, first), min(start + len(values), first + cells.rows))
            places = cells.of(rows - first)
            own, places = values[rows[places >= 0] - start], places[places >= 0]
            with self._lock:
                np.fmax.at(highs, places, own)
                np.fmin.at(lows, places, own)

    def sheets(self, engine: Engine, points: Array | None = None, blank_zeros: bool = False) -> list[Sheet]:
        """One for each variable, with the `points` numbered from 1. All ranks must call this."""
        points, sheets = np.empty(0, int) if points is None else points, []
        for cells, highs, lows, first in zip(self._cells, self._highs, self._lows, self._layout.starts, strict=False):
            highs, lows = engine.team.combine(highs, np.fmax), engine.team.combine(lows, np.fmin)
            values = np.where(highs >= -lows, highs, lows)
            values[blank_zeros & ~values.any(axis=1)] = np.nan
            own = np.flatnonzero((points >= first) & (points < first + cells.rows))
            sheets.append(cells.sheet(values, points[own] - first, own + 1))
        return sheets
