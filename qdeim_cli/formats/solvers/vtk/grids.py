"""VTK's structured grids, in any of its formats. A grid's *shape* is its number of sites along x, y and z."""

from collections.abc import Sequence

import numpy as np

from ....engine.matrix import Array
from ..geometry import average_grid_corners, combine_axes


def count_grid_cells(point_shape: Sequence[int]) -> list[int]:
    """Find the shape of a grid's cells. A flat grid has one layer of them."""
    return [count - 1 if count > 1 else count for count in point_shape]


def compute_grid_centres(points: Array, point_shape: Sequence[int]) -> Array:
    """Compute the cells x 3 centres from the points x 3 positions."""
    nx, ny, nz = point_shape
    return average_grid_corners(points.reshape(nz, ny, nx, 3))


def compute_image_points(
    corner: Sequence[int], point_shape: Sequence[int], origin: Array, spacing: Array, direction: Array
) -> Array:
    """Compute an image's points x 3 positions. `corner` has its first indices, and `direction` is a 3 x 3 matrix."""
    axes = [first + np.arange(count) for first, count in zip(corner, point_shape, strict=True)]
    return np.asarray(origin + (combine_axes(axes) * spacing) @ direction.reshape(3, 3).T)
