"""Products of an n x n operator with a tall matrix, one block of rows at a time."""

from collections.abc import Callable

import numpy as np

from ..engine.blocks import checked
from ..engine.matrix import Array, Matrix, Sparse, length, split
from ..errors import QdeimError

_ASYMMETRY = 1e-10


def sparse_product(operator: Sparse, rows: slice, matrix: Matrix, function: Callable[[Array], Array]) -> Array:
    """Compute these rows of the operator times `function(matrix)`. Only the rows that they touch are read."""
    band = operator.values[rows]
    touched, compact_columns = np.unique(band.indices, return_inverse=True)
    compact = type(band)((band.data, compact_columns, band.indptr), shape=(length(rows), len(touched))).tocsc()
    product = compact[:, :0] @ function(matrix.take(touched[:0]))  # zeros of the right shape and type
    for piece in split(slice(0, len(touched)), max(length(rows), 16)):
        values, _ = checked(matrix, touched[piece], matrix.take(touched[piece]))
        product += compact[:, piece] @ function(values)
    return np.asarray(product)


def require_finite(operator: Sparse) -> None:
    if not np.isfinite(operator.values.data).all():
        raise QdeimError(f"{operator.name}: the matrix holds NaN or infinity")


def require_mass_matrix(mass: Sparse) -> None:
    require_finite(mass)
    values = mass.values
    if abs(values - values.conj().T).max() > max(_ASYMMETRY, 8 * mass.precision) * abs(values).max():
        raise QdeimError(f"{mass.name}: a mass matrix must be symmetric; if this is one triangle, store both")
    not_positive = np.flatnonzero(values.diagonal().real <= 0)
    if not_positive.size:
        raise not_positive_definite(mass, f"diagonal entry {not_positive[0]} is not positive")


def not_positive_definite(mass: Matrix, evidence: str) -> QdeimError:
    return QdeimError(f"{mass.name}: a mass matrix must be positive definite, but {evidence}")
