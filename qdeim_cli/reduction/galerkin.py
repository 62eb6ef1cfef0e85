"""Projection with a test basis T, which is the state basis V in a plain Galerkin model: a reduced model's operators."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block, checked
from ..engine.matrix import Array, Matrix, Sparse
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..linalg.dense import adjoint
from ..linalg.operators import require_finite, sparse_product

Places = Callable[[Array], tuple[Array, Array]]  # from the numbers of nonzeros to their rows and columns


def project_columns(engine: Engine, test: Matrix, matrix: Matrix) -> Array:
    """Compute T* B for an n x p matrix B."""

    def visit(modes: Block, block: Block) -> Array:
        return adjoint(modes.values) @ block.values

    matrices = [test, stage(engine, matrix, reread=False)]
    return engine.sweep("Projecting", matrices, visit, result_bytes=test.shape[1] * matrix.row_bytes)


def project_operator(engine: Engine, test: Matrix, operator: Matrix, basis: Matrix) -> Array:
    """Compute T* A V for an n x n matrix A."""
    if isinstance(operator, Sparse):
        return _project_sparse(engine, test, operator, basis)
    rows = basis.shape[0]
    engine.require(4 * rows * basis.row_bytes, f"{operator.name}: projecting a dense operator")
    whole_basis, _ = engine.gather(basis, np.arange(rows))  # small beside the n x n operator

    def visit(block: Block, modes: Block) -> Array:
        return adjoint(modes.values) @ (block.values @ whole_basis)

    return engine.sweep("Projecting", [stage(engine, operator, reread=False), test], visit)


def _project_sparse(engine: Engine, test: Matrix, operator: Sparse, basis: Matrix) -> Array:
    require_finite(operator)

    def visit(modes: Block) -> Array:
        return adjoint(modes.values) @ sparse_product(operator, modes.rows, basis, lambda values: values)

    return engine.sweep("Projecting", [test], visit)


class _Touched(NamedTuple):
    """The rows of a matrix that a list names, each once, and the place of each listed row among them."""

    values: Array
    places: Array


def _read_touched(matrix: Matrix, ids: Array) -> _Touched:
    distinct, places = np.unique(ids, return_inverse=True)
    values, _ = checked(matrix, distinct, matrix.take(distinct))
    return _Touched(values, places)


def project_nonzeros(engine: Engine, test: Matrix, nonzeros: Matrix, places: Places, basis: Matrix) -> Array:
    """Compute T* A V, as m x r x r, for each of the m sparse matrices A whose values are the columns of `nonzeros`."""
    from scipy.sparse import csr_array

    def visit(block: Block) -> Array:
        rows, columns = places(block.ids)
        left = _read_touched(test, rows)
        right = _read_touched(basis, columns)
        left_adjoint = adjoint(left.values)
        shape = (len(left.values), len(right.values))
        products = []
        for entries in block.values.T:
            piece = csr_array((entries, (left.places, right.places)), shape)
            products.append(left_adjoint @ (piece @ right.values))
        return np.array(products)

    result_bytes = nonzeros.shape[1] * test.shape[1] * basis.row_bytes
    engine.require(4 * result_bytes, f"{nonzeros.name}: projecting {nonzeros.shape[1]} matrices")
    width = test.row_bytes + basis.row_bytes
    return engine.sweep("Projecting", [nonzeros], visit, extra_row_bytes=width, result_bytes=result_bytes)
