"""What `--plot` gathers for `select`, `pod` and `project`."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix
from ..engine.staging import stage
from ..errors import QdeimError, UsageError
from ..fields.dates import numpy_dates
from ..fields.inputs import Source
from ..fields.layout import Layout, Variable
from ..fields.nodes import read_nodes
from ..formats.cf import attribute
from ..formats.entry import whole
from ..formats.files import Files
from ..model.model import Model
from . import fields, figures
from .canvas import Canvas

_MODES_SHOWN = 4


def point_map(files: Files, model: Model, coordinates: Source | None, grid: str | None) -> Callable[[Array, str], Any]:
    """Check the layout now, and return the function that draws a selection on it."""
    basis = model.basis
    if grid is not None:
        canvas = _on_grid(basis, grid)
    else:
        canvas = Canvas(model.layout) if coordinates is None else _on_mesh(files, basis, coordinates)

    def visit(block: Block) -> int:
        canvas.write(block.start, np.hypot.reduce(np.abs(block.values), axis=1, keepdims=True))
        return 0

    def draw(indices: Array, title: str) -> Any:
        files.engine.sweep("Row norms", [stage(files.engine, basis, reread=False)], visit)
        return fields.points(basis.name, title, canvas.sheets(files.engine, indices, blank_zeros=True))

    return draw


def _layered(rows: int, sites: dict[str, int]) -> Layout:
    shape = rows // math.prod(sites.values()), *sites.values()
    return Layout((Variable("field", ("layer", *sites), shape, named=True),))


def _on_grid(basis: Matrix, grid: str) -> Canvas:
    if not re.fullmatch(r"[1-9]\d*([x,][1-9]\d*)*", grid):
        raise UsageError(f"--grid cannot be '{grid}'; write the shape as 89x180")
    shape, rows = tuple(map(int, re.split("[x,]", grid))), basis.shape[0]
    if rows % math.prod(shape):
        raise QdeimError(f"{basis.name}: {rows} rows do not fill a grid of {grid}")
    if len(shape) == 1:
        return Canvas(Layout.bare(rows))
    return Canvas(_layered(rows, {"grid row": shape[-2], "grid column": shape[-1]}))


def _on_mesh(files: Files, basis: Matrix, source: Source) -> Canvas:
    nodes = stage(files.engine, read_nodes(files, source, basis.shape[0], for_plot=True))
    count = nodes.shape[0]

    def locate(rows: Array) -> Array:
        wanted, places = np.unique(rows % count, return_inverse=True)
        return files.engine.gather(nodes, wanted)[0].real[places]

    return Canvas(_layered(basis.shape[0], {"node": count}), locate=locate)


def mode_canvas(layout: Layout, rank: int) -> Canvas | None:
    """None where there are no coordinates to draw the modes on."""
    shown = min(rank, _MODES_SHOWN if len(layout.variables) == 1 else _MODES_SHOWN // 2)
    return Canvas(layout, shown) if shown and any(variable.spatial for variable in layout.variables) else None


def pod_figure(files: Files, name: str, sigma: Array, rank: int, energy: float, canvas: Canvas | None) -> Any:
    if canvas is None:
        return figures.spectrum(name, sigma, rank)
    sheets, squares = canvas.sheets(files.engine, blank_zeros=True), (sigma[:rank] / sigma[0]) ** 2
    shares = energy * squares / squares.sum()
    return fields.modes(name, sigma, rank, shares[: sheets[0].values.shape[1]], sheets)


def error_figure(files: Files, name: str, layout: Layout, canvas: Canvas, histories: Array, indices: Array) -> Any:
    times, label, series = np.arange(histories.shape[1]), "snapshot", layout.series()
    if series and series.shape == times.shape:
        if (dates := numpy_dates(series)) is not None and _are_drawable(dates):
            times, label = dates, "date"
        elif (values := whole(series)).dtype.kind in "iuf":
            units = attribute(series, "units")
            times, label = values, layout.snapshot_dimension + f" ({units})" * bool(units)
    return fields.errors(name, times, label, histories, canvas.sheets(files.engine, indices))


def _are_drawable(dates: Array) -> bool:
    """Matplotlib's years run from 1 to 9999, margins included."""
    return bool(((dates > np.datetime64("1000")) & (dates < np.datetime64("9000"))).all())
