"""The positions of points and cells, for the kinds of mesh that several formats share."""

from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array


class Connectivity(NamedTuple):
    """The vertices of cells or faces of any size. Number i has `vertices[ends[i - 1] : ends[i]]`."""

    vertices: Array
    ends: Array


def pad_to_3d(points: Array) -> Array:
    """Turn n x 1, n x 2 or n x 3 coordinates into n x 3, in double precision. The added axes are zero."""
    return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))


def as_indices(values: Array) -> Array:
    """Convert indices that may have been parsed as floats. A NaN becomes a number that fails the checks of range."""
    with np.errstate(invalid="ignore"):
        return values.astype(np.int64)


def combine_axes(axes: list[Array]) -> Array:
    """List every point of the grid with these axes, as points x axes. The first axis, x, varies fastest."""
    slowest_first = np.meshgrid(*axes[::-1], indexing="ij", copy=False)
    return np.stack(slowest_first[::-1], axis=-1, dtype=float).reshape(-1, len(axes))


def average_grid_corners(grid: Array) -> Array:
    """Compute the cells x 3 centres of a structured grid from its points, which are nz x ny x nx x 3 or ny x nx x 3."""
    for axis, points in enumerate(grid.shape[:-1]):
        if points > 1:
            grid = (np.delete(grid, 0, axis) + np.delete(grid, -1, axis)) / 2
    return grid.reshape(-1, 3)


def average_vertices(points: Array, vertices: Array, ends: Array) -> Array:
    """Compute the cells x 3 centres of an unstructured mesh, as the mean of each cell's vertices.

    Cell i has `vertices[ends[i - 1] : ends[i]]`, which are rows of `points`.
    """
    counts = np.diff(ends, prepend=0)
    cells_fit = (counts >= 0).all() and counts.sum() == len(vertices)
    vertices_exist = vertices.min(initial=0) >= 0 and vertices.max(initial=0) < max(len(points), 1)
    if not (cells_fit and vertices_exist):
        raise ValueError("its cells do not fit its points")
    cell_of_vertex = np.repeat(np.arange(len(ends)), counts)
    sums = [np.bincount(cell_of_vertex, weights=axis[vertices], minlength=len(ends)) for axis in points.T]
    return np.column_stack(sums) / np.maximum(counts, 1)[:, None]
