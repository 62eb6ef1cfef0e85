"""Write the names of sites: along an axis, or beside their marks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..engine.matrix import Array

_LONGEST_NAME = 24  # characters
# Sizes are in points.
_FONT_SIZE = 8
_LETTER_WIDTH = 0.6 * _FONT_SIZE
_MARK_RADIUS = 7
_SIDES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])  # the best first


def _shorten(name: str) -> str:
    """Make a name fit to print. A long one loses its middle, since names often differ only at one end."""
    name = " ".join(name.encode(errors="replace").decode().split())
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


def name_ticks(axes: Any, names: dict[int, str]) -> None:
    """Put names on the horizontal axis, at the places that are their keys."""
    labels = [_shorten(name) for name in names.values()]
    axes.set_xticks(list(names), labels, rotation=90, size=_FONT_SIZE, parse_math=False)


def name_points(axes: Any, points: Array, names: Sequence[str]) -> None:
    """Write a name beside each of K x 2 points, on the side where it covers least."""
    from matplotlib.patheffects import withStroke

    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    points = points[placed]
    labels = [_shorten(names[place]) for place in placed.tolist()]
    axes.autoscale_view()
    axes.apply_aspect()
    panel = axes.bbox.size * 72 / axes.figure.dpi
    marks = axes.transLimits.transform(points) * panel
    taken = np.hstack([marks - _MARK_RADIUS, marks + _MARK_RADIUS])
    style = {"size": _FONT_SIZE, "ha": "center", "va": "center", "parse_math": False, "zorder": 4}
    halo = [withStroke(linewidth=2, foreground="white")]
    for point, mark, label in zip(points, marks, labels, strict=True):
        half = np.array([_LETTER_WIDTH * len(label), _FONT_SIZE]) / 2
        offsets = _SIDES * (half + _MARK_RADIUS + 1)
        boxes = np.hstack([mark + offsets - half, mark + offsets + half])
        outside = 4 * half.prod() - _measure_overlaps(boxes, np.array([[0, 0, *panel]]))
        side = np.argmin(np.round(_measure_overlaps(boxes, taken) + outside))
        taken = np.vstack([taken, boxes[side]])
        axes.annotate(label, point, offsets[side], textcoords="offset points", path_effects=halo, **style)


def _measure_overlaps(boxes: Array, others: Array) -> Array:
    """Sum the area that each box shares with the others. A box is a row of left, bottom, right and top."""
    low = np.maximum(boxes[:, None, :2], others[:, :2])
    high = np.minimum(boxes[:, None, 2:], others[:, 2:])
    return np.asarray(np.maximum(high - low, 0).prod(axis=2).sum(axis=1))
