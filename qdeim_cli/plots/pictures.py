"""What `--plot` gathers for `select`, `pod` and `project`."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix
from ..engine.staging import stage
from ..errors import QdeimError, UsageError
from ..fields.dates import numpy_dates
from ..fields.inputs import Source
from ..fields.layout import Layout, Variable
from ..fields.nodes import with_coordinates
from ..formats.cf import attribute
from ..formats.entry import whole
from ..formats.files import Files
from ..model.model import Model
from . import fields, figures
from .canvas import Canvas
from .sheet import with_units

_MODES_SHOWN = 4  # of a single variable; half as many of each of several
_GRID_PATTERN = r"[1-9]\d*([x,][1-9]\d*)*"  # such as 89x180 or 3,89,180


class _TimeAxis(NamedTuple):
    """Where N snapshots lie along an axis."""

    values: Array
    label: str


def prepare_point_map(
    files: Files, model: Model, coordinates: Source | None, grid: str | None
) -> Callable[[Array, str], Any]:
    """Check the layout now, and return the function that draws a selection on it."""
    basis = model.basis
    if grid is not None:
        canvas = _make_grid_canvas(basis, grid)
    elif coordinates is not None:
        canvas = Canvas(with_coordinates(files, coordinates, model.layout))
    else:
        canvas = Canvas(model.layout)

    def visit(block: Block) -> int:
        norms = np.hypot.reduce(np.abs(block.values), axis=1, keepdims=True)  # squares could overflow
        canvas.write(block.start, norms)
        return 0  # there is nothing to merge

    def draw(indices: Array, title: str) -> Any:
        files.engine.sweep("Row norms", [stage(files.engine, basis, reread=False)], visit)
        return fields.plot_points(basis.name, title, canvas.sheets(files.engine, indices, blank_zeros=True))

    return draw


def _make_layered_layout(rows: int, sites: dict[str, int]) -> Layout:
    """Lay the rows out as layers, such as components, that each cover all sites. `sites` has each axis's length."""
    layers = rows // math.prod(sites.values())
    shape = (layers, *sites.values())
    return Layout((Variable("field", ("layer", *sites), shape, named=True),))


def _make_grid_canvas(basis: Matrix, grid: str) -> Canvas:
    """Make the canvas for --grid, whose last two axes are drawn."""
    if not re.fullmatch(_GRID_PATTERN, grid):
        raise UsageError(f"--grid cannot be '{grid}'; write the shape as 89x180")
    shape = [int(extent) for extent in re.split("[x,]", grid)]
    rows = basis.shape[0]
    if rows % math.prod(shape):
        raise QdeimError(f"{basis.name}: {rows} rows do not fill a grid of {grid}")
    if len(shape) == 1:
        return Canvas(Layout.bare(rows))
    return Canvas(_make_layered_layout(rows, {"grid row": shape[-2], "grid column": shape[-1]}))


def make_mode_canvas(layout: Layout, rank: int) -> Canvas | None:
    """Make the canvas for the leading modes. Return None where there are no coordinates to draw them on."""
    has_coordinates = any(variable.spatial for variable in layout.variables)
    if not rank or not has_coordinates:
        return None
    most = _MODES_SHOWN if len(layout.variables) == 1 else _MODES_SHOWN // 2
    return Canvas(layout, layers=min(rank, most))


def plot_pod(files: Files, name: str, sigma: Array, rank: int, energy: float, canvas: Canvas | None) -> Any:
    """Make the figure of `pod`: the spectrum, and the modes on the canvas. `energy` is the kept modes' share."""
    if canvas is None:
        return figures.plot_spectrum(name, sigma, rank)
    sheets = canvas.sheets(files.engine, blank_zeros=True)
    shown = sheets[0].values.shape[1]
    squares = (sigma[:rank] / sigma[0]) ** 2
    shares = energy * squares / squares.sum()
    return fields.plot_modes(name, sigma, rank, shares[:shown], sheets)


def plot_error_maps(files: Files, name: str, layout: Layout, canvas: Canvas, histories: Array, indices: Array) -> Any:
    """Make the figure of `project`: the errors by snapshot, variables x N, and those by site on the canvas."""
    times = _choose_time_axis(layout, histories.shape[1])
    return fields.plot_errors(name, times.values, times.label, histories, canvas.sheets(files.engine, indices))


def _choose_time_axis(layout: Layout, count: int) -> _TimeAxis:
    """Place `count` snapshots by their dates, or else by their numeric coordinate, or else by their numbers."""
    numbers = _TimeAxis(np.arange(count), "snapshot")
    series = layout.series()
    if not series or series.shape != (count,):
        return numbers
    dates = numpy_dates(series)
    if dates is not None and _are_drawable(dates):
        return _TimeAxis(dates, "date")
    values = whole(series)
    if values.dtype.kind in "iuf":
        return _TimeAxis(values, with_units(layout.snapshot_dimension, attribute(series, "units")))
    return numbers


def _are_drawable(dates: Array) -> bool:
    """Tell whether the dates, with margins around them, lie within Matplotlib's years 1 to 9999."""
    return bool(((dates > np.datetime64("1000")) & (dates < np.datetime64("9000"))).all())
