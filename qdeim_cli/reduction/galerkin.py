"""Projection with a test basis T, which is the state basis V in a plain Galerkin model: a reduced model's operators."""

from collections.abc import Callable

import numpy as np

from ..engine.blocks import Block, checked
from ..engine.matrix import Array, Matrix, Sparse, Storage, double
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import View, weighted
from ..linalg.dense import adjoint
from ..linalg.operators import require_finite, require_mass_matrix, sparse_product

Places = Callable[[Array], tuple[Array, Array]]  # from the numbers of nonzeros to their rows and columns


class _MassProduct(View):
    def __init__(self, basis: Matrix, mass: Sparse) -> None:
        super().__init__(basis, storage=Storage(costly=True))
        self.mass, self.dtype = mass, double(basis.dtype, mass.dtype)

    def read(self, rows: slice, columns: slice) -> Array:
        return sparse_product(self.mass, rows, self.source, lambda values: values[:, columns])


def times_weights(engine: Engine, basis: Matrix, weights: Matrix | None) -> Matrix:
    """W V, for a column of weights or a sparse mass matrix."""
    if isinstance(weights, Sparse):
        require_mass_matrix(weights)
        return stage(engine, _MassProduct(basis, weights))
    return weighted(weighted(basis, weights), weights)  # each applies the square root


def project_columns(engine: Engine, test: Matrix, matrix: Matrix) -> Array:
    """T* B."""
    return engine.sweep(
        "Projecting",
        [test, stage(engine, matrix, reread=False)],
        lambda modes, block: adjoint(modes.values) @ block.values,
        result_bytes=test.shape[1] * matrix.row_bytes,
    )


def project_operator(engine: Engine, test: Matrix, operator: Matrix, basis: Matrix) -> Array:
    """T* A V."""
    if isinstance(operator, Sparse):
        require_finite(operator)

        def visit_sparse(modes: Block) -> Array:
            return adjoint(modes.values) @ sparse_product(operator, modes.rows, basis, lambda values: values)

        return engine.sweep("Projecting", [test], visit_sparse)
    rows = basis.shape[0]
    engine.require(4 * rows * basis.row_bytes, f"{operator.name}: projecting a dense operator")
    whole, _ = engine.gather(basis, np.arange(rows))  # small beside the n x n operator

    def visit_dense(block: Block, modes: Block) -> Array:
        return adjoint(modes.values) @ (block.values @ whole)

    return engine.sweep("Projecting", [stage(engine, operator, reread=False), test], visit_dense)


def project_nonzeros(engine: Engine, test: Matrix, nonzeros: Matrix, places: Places, basis: Matrix) -> Array:
    """T* A V, as m x r x r, for each of the m sparse matrices A whose values are the columns of `nonzeros`."""
    from scipy.sparse import csr_array

    def touched(matrix: Matrix, ids: Array) -> tuple[Array, Array]:
        """Each of these rows once, and where each id is among them."""
        distinct, compact = np.unique(ids, return_inverse=True)
        return checked(matrix, distinct, matrix.take(distinct))[0], compact

    def visit(block: Block) -> Array:
        rows, columns = places(block.ids)
        (left, rows), (right, columns) = touched(test, rows), touched(basis, columns)
        left, shape = adjoint(left), (len(left), len(right))
        return np.array([left @ (csr_array((values, (rows, columns)), shape) @ right) for values in block.values.T])

    result_bytes = nonzeros.shape[1] * test.shape[1] * basis.row_bytes
    engine.require(4 * result_bytes, f"{nonzeros.name}: projecting {nonzeros.shape[1]} matrices")
    width = test.row_bytes + basis.row_bytes
    return engine.sweep("Projecting", [nonzeros], visit, extra_row_bytes=width, result_bytes=result_bytes)
