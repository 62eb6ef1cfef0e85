"""Gather the values on a layout's rows, during a sweep, into as many cells as a picture can show.

Each column that is gathered, such as a mode, is a *layer*.
"""

import math
import threading
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import Engine
from ..fields.layout import Layout
from .cells import NOT_SHOWN, Cells
from .sheet import Sheet


class _Extremes(NamedTuple):
    """The greatest and least value so far in each of one variable's cells: cells x layers, with NaN for none."""

    rows: slice  # the variable's, in the layout
    cells: Cells
    highs: Array
    lows: Array


class Canvas:
    """A sink for the first `layers` columns. Each cell keeps its value of largest size, so rows may come twice."""

    def __init__(self, layout: Layout, layers: int = 1) -> None:
        self._layers = layers
        self._lock = threading.Lock()
        self._variables = []
        for variable, first_row in zip(layout.variables, layout.starts, strict=False):
            cells = Cells(variable)
            blank = np.full((math.prod(cells.shape), layers), np.nan)
            rows = slice(first_row, first_row + variable.size)
            self._variables.append(_Extremes(rows, cells, highs=blank, lows=blank.copy()))

    def write(self, start: int, values: Array) -> None:
        """Take in the rows from `start` on. Of complex values, the real part is drawn."""
        values = values[:, : self._layers].real.astype(float)
        stop = start + len(values)
        for variable in self._variables:
            rows = np.arange(max(start, variable.rows.start), min(stop, variable.rows.stop))
            cells = variable.cells.find(rows - variable.rows.start)
            is_shown = cells != NOT_SHOWN
            shown_cells = cells[is_shown]
            shown_values = values[rows[is_shown] - start]
            with self._lock:
                np.fmax.at(variable.highs, shown_cells, shown_values)
                np.fmin.at(variable.lows, shown_cells, shown_values)

    def sheets(self, engine: Engine, points: Array | None = None, blank_zeros: bool = False) -> list[Sheet]:
        """Make a sheet for each variable, with the rows `points` numbered from 1. All ranks must call this.

        With `blank_zeros`, cells that are zero in every layer, as masked rows are, stay blank.
        """
        if points is None:
            points = np.empty(0, int)
        sheets = []
        for variable in self._variables:
            highs = engine.team.combine(variable.highs, np.fmax)
            lows = engine.team.combine(variable.lows, np.fmin)
            values = np.where(highs >= -lows, highs, lows)  # a cell shows its value of largest magnitude
            if blank_zeros:
                values[~values.any(axis=1)] = np.nan
            own = np.flatnonzero((points >= variable.rows.start) & (points < variable.rows.stop))
            sheets.append(variable.cells.make_sheet(values, points[own] - variable.rows.start, numbers=own + 1))
        return sheets
