"""Draw one variable's values at its sites, as a map or a line, with numbered points on top."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine.matrix import Array
from .names import name_points, name_ticks

_MOST_NUMBERED = 60  # more points are drawn as small dots
_MOST_DOTTED = 200  # a line through this many values or more has no dots


@dataclass(frozen=True)
class Sheet:
    """All that it takes to draw one variable, as a line (d = 1) or as a map (d = 2)."""

    name: str
    units: str
    labels: list[str]  # of the d axes
    shape: tuple[int, ...]  # of the cells
    positions: Array  # cells x d
    values: Array  # cells x layers, with NaN for blanks
    points: Array  # K x d, to be marked
    numbers: Array  # K, to be written on the marks
    aspect: float | None  # None where the axes have unlike units
    downward: bool  # the second axis grows downwards, as depth does
    point_names: list[str]  # K, or none if the sites have no names
    ticks: dict[int, str]  # names by their places, on a line of sites that have no positions

    @property
    def is_line(self) -> bool:
        return len(self.labels) == 1

    @property
    def height(self) -> float:
        """The height that suits a panel of width 1."""
        if self.is_line or self.aspect is None:
            return 0.5
        across, up = np.nanmax(self.positions, axis=0) - np.nanmin(self.positions, axis=0)
        if across > 0:
            return float(np.clip(self.aspect * up / across, 0.25, 0.9))
        return 0.9


def with_units(label: str, units: str | None) -> str:
    """Put the units, if there are any, in brackets after the label."""
    return f"{label} ({units})" if units else label


def choose_line_style(count: int) -> str:
    """Choose the style of a line through `count` values: with dots, unless they would run together."""
    return ".-" if count < _MOST_DOTTED else "-"


def draw_sheet(axes: Any, sheet: Sheet, label: str, colours: Any, layer: int = 0, signed: bool = False) -> None:
    """Draw one layer, whose values `label` names. With `signed`, the colours are symmetric about zero."""
    values = sheet.values[:, layer]
    axes.set_xlabel(sheet.labels[0], parse_math=False)
    if sheet.is_line:
        axes.set_ylabel(label, parse_math=False)
        points = _draw_line(axes, sheet, values)
    else:
        axes.set_ylabel(sheet.labels[1], parse_math=False)
        shading = _draw_map(axes, sheet, values, colours, signed)
        bar = axes.figure.colorbar(shading, cax=axes.inset_axes((1.02, 0, 0.025, 1)))
        bar.set_label(label, parse_math=False)
        axes.set_aspect(sheet.aspect or "auto")
        axes.yaxis.set_inverted(sheet.downward)
        points = sheet.points
    _mark_points(axes, points, sheet.numbers)
    if sheet.point_names and len(points) <= _MOST_NUMBERED:
        name_points(axes, points, sheet.point_names)


def _draw_line(axes: Any, sheet: Sheet, values: Array) -> Array:
    """Draw the values against their positions, and return where the sheet's points lie on that line: K x 2."""
    order = np.argsort(sheet.positions[:, 0])
    x = sheet.positions[order, 0]
    y = values[order]
    if sheet.ticks:  # neighbours in a list have nothing to do with each other, so no line joins them
        axes.vlines(x, 0, y, color="#b5cbde", linewidth=1)
        axes.plot(x, y, ".", color="#4f7ca3")
        name_ticks(axes, sheet.ticks)
    else:
        axes.plot(x, y, choose_line_style(len(x)), color="#4f7ca3", linewidth=1)
    axes.grid(alpha=0.25)
    heights = np.interp(sheet.points[:, 0], x, np.nan_to_num(y))
    return np.column_stack([sheet.points, heights])


def _mark_points(axes: Any, points: Array, numbers: Array) -> None:
    """Mark K x 2 points, with their numbers if there is room."""
    are_numbered = len(points) <= _MOST_NUMBERED
    style = {"color": "#b2182b", "edgecolors": "white", "linewidths": 0.8, "zorder": 3, "clip_on": False}
    axes.scatter(points[:, 0], points[:, 1], s=150 if are_numbered else 20, **style)
    if are_numbered:
        for number, (x, y) in zip(numbers, points, strict=True):
            axes.text(x, y, str(number), color="white", size=7, weight="bold", ha="center", va="center_baseline")


def _draw_map(axes: Any, sheet: Sheet, values: Array, colours: Any, signed: bool) -> Any:
    """Shade a grid's cells if that can be done, and else draw a dot for each. Return what a colour bar needs."""
    top = np.fmax.reduce(np.abs(values), initial=0) or 1
    style = {"cmap": colours, "vmin": -top if signed else 0, "vmax": top, "rasterized": True}
    x, y = sheet.positions.T
    is_grid = len(sheet.shape) == 2 and min(sheet.shape) > 1
    if is_grid and np.isfinite(sheet.positions).all():
        shading = _shade_grid(axes, x.reshape(sheet.shape), y.reshape(sheet.shape), values.reshape(sheet.shape), style)
        if shading is not None:
            return shading
    size = np.clip(100_000 / len(values), 4, 60)
    return axes.scatter(x, y, c=values, s=size, linewidths=0, **style)


def _shade_grid(axes: Any, x: Array, y: Array, image: Array, style: dict[str, Any]) -> Any:
    """Shade the cells whose centres are `x` and `y`, all of one shape. Return None for a grid that has a seam."""
    x_is_constant_along_rows = (x == x[:, :1]).all()
    if x_is_constant_along_rows:
        x, y, image = x.T, y.T, image.T
    is_rectilinear = (x == x[0]).all() and (y == y[:, :1]).all()
    if is_rectilinear:
        across = np.argsort(x[0])
        up = np.argsort(y[:, 0])
        return axes.pcolormesh(x[0, across], y[up, 0], image[np.ix_(up, across)], **style)

    # Cells across a seam, such as the date line, would be smeared over the whole map.
    longest_step = max(np.abs(np.diff(x, axis=axis)).max() for axis in (0, 1))
    if longest_step > np.ptp(x) / 2:
        return None
    return axes.pcolormesh(_find_corners(x), _find_corners(y), image, **style)


def _find_corners(centres: Array) -> Array:
    """Average p x q centres, continued in straight lines past the edges, to (p + 1) x (q + 1) corners."""
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return np.asarray(padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4
