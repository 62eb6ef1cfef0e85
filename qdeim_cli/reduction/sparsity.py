"""What the pattern of a square matrix says."""

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, Sparse
from ..engine.sweep import Engine
from .galerkin import Places


def stencil_of(engine: Engine, pattern: Matrix, rows: Array) -> Array:
    """The sorted columns that these rows touch. A stored zero counts: a Jacobian can vanish at one state only."""
    if isinstance(pattern, Sparse):
        return np.unique(pattern.values[rows].indices).astype(np.int64)
    engine.require(3 * len(rows) * pattern.row_bytes, f"{pattern.name}: holding {len(rows)} rows of a dense pattern")
    return np.flatnonzero(engine.gather(pattern, rows)[0].any(axis=0))


def triangle_warning(operator: Matrix) -> str | None:
    """What to tell the user of a sparse operator with entries on one side of its diagonal only."""
    return _doubt(_sides(*operator.values.nonzero())) if isinstance(operator, Sparse) else None


def nonzeros_triangle_warning(engine: Engine, nonzeros: Matrix, places: Places) -> str | None:
    def visit(block: Block) -> Array:
        return _sides(*places(block.ids))

    return _doubt(engine.sweep("Surveying", [nonzeros], visit))


def _sides(rows: Array, columns: Array) -> Array:
    return np.array([np.count_nonzero(rows > columns), np.count_nonzero(rows < columns)])


def _doubt(sides: Array) -> str | None:
    if np.count_nonzero(sides) != 1:
        return None
    return (
        f"holds only its {'lower' if sides[0] else 'upper'} triangle, and is used as it is; "
        "if it stands for a symmetric matrix, export both triangles"
    )
