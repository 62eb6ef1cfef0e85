"""Starting and saving figures, and those that show curves: spectra, errors and comparisons.

They need no display, and marker and line styles tell the series apart without colour. A figure's `name` is that of the
input that it is about. Sizes are in inches.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError, UsageError

Line = Mapping[str, Any]  # one method at one rank, from the table of `compare`

_FORMATS = ("png", "svg", "pdf")
_LONGEST_NAME = 69
_MOST_MARKERS = 50
# Singular values, relative to the largest.
_SINGLE_ROUNDING = 1e-6
_DOUBLE_ROUNDING = 1e-13
_FLAT_SPECTRUM = 1e-4
_BEST_OF = {"relative_error": "best_relative_error", "anomaly_error": "best_anomaly_error"}
_STYLES = ("o-", "s--", "^-.", "D:", "v-", "P--", "X-.", "*:", "h-")


def choose_format(destination: str | os.PathLike[str]) -> str:
    """Return the format that the name asks for, and check before any work that the plot can be made."""
    image_format = Path(destination).suffix.lower().lstrip(".")
    if image_format not in _FORMATS:
        raise UsageError(f"{os.fspath(destination)}: a plot must be named .{', .'.join(_FORMATS)}")
    if find_spec("matplotlib") is None:
        raise QdeimError("--plot needs matplotlib; run: pip install matplotlib (it is the extra qdeim-cli[plot])")
    return image_format


def save(figure: Any, path: Path, image_format: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about glyphs of a file name that the font lacks
        figure.savefig(path, format=image_format, dpi=130)


def start_figure(name: str, title: str, size: tuple[float, float]) -> Any:
    """Make an empty figure, headed by the end of the name and the title."""
    from matplotlib.figure import Figure

    name = name.encode(errors="replace").decode()  # a file's name need not be valid text
    if len(name) > _LONGEST_NAME:
        name = "..." + name[-(_LONGEST_NAME - 3) :]
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(f"{name}\n{title}", parse_math=False, fontsize=11)
    return figure


def _start_panels(name: str, title: str, count: int = 1) -> Any:
    """Make a figure with a row of empty panels."""
    figure = start_figure(name, title, (3 + 4.2 * count, 4.4))
    figure.subplots(1, count)
    for axes in figure.axes:
        axes.grid(alpha=0.25)
    return figure


def _draw_logarithmic(axes: Any, x: Any, y: Any, style: str, **options: Any) -> None:
    """Draw a curve against whole numbers, on a logarithmic axis. Values that it cannot show leave a gap."""
    values = np.array(y, float)
    can_show = np.isfinite(values) & (values > 0)
    values[~can_show] = np.nan
    marker_step = max(1, len(values) // _MOST_MARKERS)
    axes.plot(x, values, style, markersize=4, linewidth=1.2, markevery=marker_step, **options)
    axes.xaxis.get_major_locator().set_params(integer=True)
    if can_show.any():
        axes.set_yscale("log")


def plot_spectrum(name: str, sigma: Array, rank: int) -> Any:
    """Make the figure of the singular values alone."""
    figure = _start_panels(name, "Singular values")
    draw_spectrum(figure.axes[0], sigma, rank)
    return figure


def _count_at_rounding_level(sigma: Array, rank: int) -> int:
    """Count the dropped singular values that are only rounding, such as the one that centring leaves."""
    # Where all but the last two are large, a fall to the rounding of single precision is already one to zero.
    third_last = sigma[max(len(sigma) - 3, 0)]
    rounding = _SINGLE_ROUNDING if third_last > _FLAT_SPECTRUM * sigma[0] else _DOUBLE_ROUNDING
    return int((sigma[rank:] < rounding * sigma[0]).sum())


def draw_spectrum(axes: Any, sigma: Array, rank: int) -> None:
    """Draw the kept and the dropped singular values, without those at rounding level, which would flatten the rest."""
    hidden = _count_at_rounding_level(sigma, rank)
    sigma = sigma[: len(sigma) - hidden]
    modes = np.arange(1, len(sigma) + 1)
    _draw_logarithmic(axes, modes[:rank], sigma[:rank], "o-", label="kept")
    if rank < len(sigma):
        _draw_logarithmic(axes, modes[rank:], sigma[rank:], "x:", color="gray", label="dropped")
    axes.axvline(rank + 0.5, color="black", linestyle="--", linewidth=1, label=f"cut at rank {rank}")
    axes.set(xlabel="mode", ylabel="singular value")
    axes.legend(title=f"{hidden} at rounding level not shown" if hidden else None)


def plot_errors_per_snapshot(name: str, errors: Array, best: Array, constant: float) -> Any:
    """Make the figure of N relative errors, between the N best ones and their bounds."""
    figure = _start_panels(name, "Error per snapshot")
    axes = figure.axes[0]
    numbers = np.arange(len(errors))
    with np.errstate(over="ignore", invalid="ignore"):  # the constant may be infinite
        bounds = constant * best
    _draw_logarithmic(axes, numbers, bounds, "^--", color="gray", label=f"bound: {constant:.4g} x best")
    _draw_logarithmic(axes, numbers, errors, "o-", label="interpolation")
    _draw_logarithmic(axes, numbers, best, "x:", color="black", label="best (orthogonal projection)")
    axes.set(xlabel="snapshot", ylabel="relative error")
    axes.legend()
    return figure


def plot_comparison(name: str, results: Sequence[Line]) -> Any:
    """Make the figure of `compare`, with a panel for each measure and a curve for each method."""
    by_sensors = any(line["constant"] is None for line in results)  # fewer sensors than modes have no constant
    x_key = "points" if by_sensors else "rank"
    x_label = "number of sensors" if by_sensors else "rank"
    measures = _choose_measures(results, by_sensors)

    by_method: dict[str, list[Line]] = {}
    for line in sorted(results, key=lambda line: line[x_key]):
        by_method.setdefault(line["method"], []).append(line)

    figure = _start_panels(name, f"Selection methods by {x_label}", len(measures))
    for measure, axes in zip(measures, figure.axes, strict=True):
        for (method, lines), style in zip(by_method.items(), cycle(_STYLES)):
            values = _column(lines, measure)
            if any(value is not None for value in values):
                _draw_logarithmic(axes, _column(lines, x_key), values, style, label=method, fillstyle="none")
        if measure in _BEST_OF:
            last_method = list(by_method)[-1]  # the best error depends on the rank alone
            _draw_best_error(axes, by_method[last_method], _BEST_OF[measure], by_sensors)
        axes.set(xlabel=x_label, ylabel=measure.replace("_", " "))
        axes.legend()
    return figure


def _column(lines: Sequence[Line], key: str) -> list[Any]:
    return [line[key] for line in lines]


def _choose_measures(results: Sequence[Line], by_sensors: bool) -> list[str]:
    """Choose the keys to draw: the constant, and the error on snapshots or else the expected one."""
    has_snapshots = results[0]["relative_error"] is not None
    is_centred = any(line["anomaly_error"] is not None for line in results)
    measured = "anomaly_error" if is_centred else "relative_error"  # a large mean makes the latter look small
    if by_sensors and has_snapshots:
        return [measured]  # the one measure that all the methods share
    error = measured if has_snapshots else "expected_error"
    measures = [key for key in ("constant", error) if any(line[key] is not None for line in results)]
    return measures or ["constant"]


def _draw_best_error(axes: Any, lines: Sequence[Line], key: str, by_sensors: bool) -> None:
    """Draw the error of orthogonal projection by rank, unless the axis counts sensors that differ from the ranks."""
    ranks = _column(lines, "rank")
    if by_sensors and ranks != _column(lines, "points"):
        return
    if lines[0][key] is None:  # snapshots with gaps have none
        return
    label = "best with as many modes" if by_sensors else "best"
    _draw_logarithmic(axes, ranks, _column(lines, key), "x:", color="black", label=label)
