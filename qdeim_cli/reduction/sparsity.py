"""What the pattern of a square matrix says."""

from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse
from ..engine.sweep import Engine
from .galerkin import Places


class _Triangles(NamedTuple):
    """How many entries lie below and above the diagonal."""

    lower: int
    upper: int


def stencil_of(engine: Engine, pattern: Matrix, rows: Array) -> Array:
    """List the sorted columns that these rows touch. A stored zero counts: a Jacobian can vanish at one state only."""
    if isinstance(pattern, Sparse):
        return np.unique(pattern.values[rows].indices).astype(np.int64)
    engine.require(3 * len(rows) * pattern.row_bytes, f"{pattern.name}: holding {len(rows)} rows of a dense pattern")
    values, _ = engine.gather(pattern, rows)
    return np.flatnonzero(values.any(axis=0))


def triangle_warning(operator: Matrix) -> str | None:
    """Return a warning if a sparse operator has entries on one side of its diagonal only."""
    if not isinstance(operator, Sparse):
        return None
    return _warn_if_one_sided(_count_triangles(*operator.values.nonzero()))


def nonzeros_triangle_warning(engine: Engine, nonzeros: Matrix, places: Places) -> str | None:
    """Return the same warning for the matrices whose entries are the rows of `nonzeros`."""
    counts = engine.sweep("Surveying", [nonzeros], lambda block: _count_triangles(*places(block.ids)))
    return _warn_if_one_sided(_Triangles(*counts))


def _count_triangles(rows: Array, columns: Array) -> _Triangles:
    return _Triangles(int(np.count_nonzero(rows > columns)), int(np.count_nonzero(rows < columns)))


def _warn_if_one_sided(counts: _Triangles) -> str | None:
    if bool(counts.lower) == bool(counts.upper):
        return None
    side = "lower" if counts.lower else "upper"
    return (
        f"holds only its {side} triangle, and is used as it is; "
        "if it stands for a symmetric matrix, export both triangles"
    )
