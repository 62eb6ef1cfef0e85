"""Which rows are neighbours: the same variable and component, at sites that lie side by side."""

from typing import Any

import numpy as np

from ..engine.matrix import Array
from .layout import Layout, Variable
from .sites import positions

_NEAREST = 4  # of scattered sites


def find_neighbours(layout: Layout) -> Any:
    """Return the symmetric n x n SciPy array that has 1 for each pair of neighbouring rows."""
    from scipy.sparse import coo_array

    pairs = np.hstack(
        [_pair_rows(variable) + start for variable, start in zip(layout.variables, layout.starts, strict=False)]
    )
    edges = coo_array(
        (np.ones(pairs.shape[1], np.float32), (pairs[0], pairs[1])), shape=(layout.rows, layout.rows)
    ).tocsr()
    return (edges + edges.T).sign()


def _pair_rows(variable: Variable) -> Array:
    """List pairs of the variable's own rows, as a 2 x k array.

    Along an axis of a grid, neighbours have consecutive numbers. Along a list of sites with positions, they are the
    nearest ones.
    """
    rows = np.arange(variable.size).reshape(variable.shape)
    pairs = [np.empty((2, 0), int)]
    for name in variable.site_dimensions:
        along = np.moveaxis(rows, variable.dimensions.index(name), 0)
        first, second = _pair_sites(variable, name, len(along))
        pairs.append(np.stack([along[first].ravel(), along[second].ravel()]))
    return np.hstack(pairs)


def _pair_sites(variable: Variable, dimension: str, count: int) -> tuple[Array, Array]:
    """Pair the places along one dimension."""
    spatial = variable.spatial
    if len(spatial) < 2 or any(coordinate.dimensions != (dimension,) for coordinate in spatial):
        return np.arange(count - 1), np.arange(1, count)
    from scipy.spatial import KDTree

    points = positions(spatial, [coordinate.all() for coordinate in spatial])
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    wanted = min(_NEAREST + 1, len(placed))  # each site is among its own nearest
    if wanted < 2:
        return placed[:0], placed[:0]
    _, nearest = KDTree(points[placed]).query(points[placed], wanted)
    first = np.repeat(placed, wanted)
    second = placed[nearest.ravel()]
    return first[first != second], second[first != second]
