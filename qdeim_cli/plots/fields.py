"""The figures that show fields: selected points, modes and errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.matrix import Array, divide_up
from .figures import draw_spectrum, start_figure
from .sheet import Sheet, choose_line_style, draw_sheet, with_units

_DARK_BLUE = "#17406b"


def _make_blues() -> Any:
    """Make the colour map for sizes. Its lightest blue still stands out from a blank."""
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("sizes", ["#dcebf5", "#7fb2d6", _DARK_BLUE])


def _tallest(sheets: Sequence[Sheet]) -> float:
    return max(sheet.height for sheet in sheets)


def plot_points(name: str, title: str, sheets: Sequence[Sheet]) -> Any:
    """Make the figure of the selected points on the basis's row norms, with a panel for each variable."""
    columns = 1 if len(sheets) < 3 else 2
    rows = divide_up(len(sheets), columns)
    panel_height = 0.8 + 6.8 * _tallest(sheets)
    figure = start_figure(name, title, (8.5 * columns, 0.5 + rows * panel_height))
    for number, sheet in enumerate(sheets, 1):
        axes = figure.add_subplot(rows, columns, number)
        draw_sheet(axes, sheet, "row norm of the basis", _make_blues())
        axes.set_title(sheet.name if len(sheets) > 1 else "", parse_math=False)
    return figure


def plot_modes(name: str, sigma: Array, rank: int, shares: Array, sheets: Sequence[Sheet]) -> Any:
    """Make the figure of the spectrum, above the leading modes of each variable.

    `shares` has each of those modes' share of the energy.
    """
    panels = [(sheet, mode) for sheet in sheets for mode in range(len(shares))]
    rows = divide_up(len(panels), 2)
    panel_height = 1 + 4.2 * _tallest(sheets)
    figure = start_figure(name, "Singular values and leading modes", (12, 3.5 + rows * panel_height))
    grid = figure.add_gridspec(1 + rows, 2, height_ratios=[3] + [panel_height] * rows)
    draw_spectrum(figure.add_subplot(grid[0, :]), sigma, rank)
    for place, (sheet, mode) in enumerate(panels, start=2):  # the spectrum takes the first two places
        axes = figure.add_subplot(grid[place])
        draw_sheet(axes, sheet, sheet.name, "RdBu_r", mode, signed=True)
        axes.set_facecolor("white" if sheet.is_line else "0.8")  # white is zero on a map, so blanks are grey
        axes.set_title(f"mode {mode + 1}: {shares[mode]:.1%} of the energy", size=10)
    return figure


def plot_errors(name: str, times: Array, time_label: str, histories: Array, sheets: Sequence[Sheet]) -> Any:
    """Make the figure of each variable's error over the N `times`, beside its map. `histories` is variables x N."""
    panel_height = 1 + 5.4 * _tallest(sheets)
    size = (12, 0.6 + panel_height * len(sheets))
    figure = start_figure(name, "Root-mean-square error, by snapshot and by site", size)
    panels = figure.subplots(len(sheets), 2, squeeze=False, width_ratios=[2, 3])
    for (history_axes, map_axes), history, sheet in zip(panels, histories, sheets, strict=True):
        label = with_units(f"error of {sheet.name}", sheet.units)
        _draw_history(history_axes, times, history)
        history_axes.set_xlabel(time_label, parse_math=False)
        history_axes.set_ylabel(label, parse_math=False)
        draw_sheet(map_axes, sheet, label, _make_blues())
    return figure


def _draw_history(axes: Any, times: Array, errors: Array) -> None:
    """Draw N errors against their N times, which may be dates, and need not be in order."""
    from matplotlib.dates import ConciseDateFormatter

    order = np.argsort(times, kind="stable")
    axes.plot(times[order], errors[order], choose_line_style(len(times)), color=_DARK_BLUE, linewidth=1)
    largest = np.fmax.reduce(errors, initial=0)
    axes.set_ylim(0, 1.1 * largest if largest else 1)
    axes.grid(alpha=0.25)
    if times.dtype.kind == "M":
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
