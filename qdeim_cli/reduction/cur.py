"""The DEIM-induced CUR factorization (Sorensen and Embree 2016) of a tall matrix.

Rows are selected from its leading left singular vectors and columns from the right ones. With the middle factor
C^+ A R^+, the error is at most (row constant + column constant) sigma_{k+1}.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..approximation.interpolation import Interpolant
from ..decomposition.modes import ModeSinks, write_modes
from ..decomposition.pod import Decomposition, decompose
from ..decomposition.routes import Request
from ..decomposition.truncation import Truncation
from ..engine.matrix import Array, Dense, Matrix
from ..engine.staging import stage
from ..engine.store import Staged, Store
from ..engine.sweep import Engine
from ..engine.views import Product
from ..linalg.dense import adjoint, column_norms

Picker = Callable[[Engine, Matrix], Interpolant]  # selects rows of a basis


@dataclass(frozen=True)
class Skeleton:
    rows: Interpolant
    columns: Interpolant
    left: Matrix  # C
    middle: Array  # U
    right: Array  # R
    error: float  # in the 2-norm
    relative_error: float  # in the Frobenius norm
    next_sigma: float
    pod: Decomposition


def factorize(engine: Engine, matrix: Matrix, rank: int, choose: Picker) -> Skeleton:
    """Factor a tall n x N matrix."""
    matrix = stage(engine, matrix)
    pod = decompose(engine, matrix, Request(Truncation(rank), whole_spectrum=True))
    sigma = pod.singular_values
    vectors = pod.spectrum.vectors[:, :rank]
    modes = Store(engine, matrix, rank, matrix.dtype)
    write_modes(pod, ModeSinks(modes))
    rows = choose(engine, Staged(Product(matrix, vectors / sigma[:rank]), modes))
    columns = choose(engine.alone(), Dense(vectors, matrix.name))

    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    selector = identity[:, columns.indices]
    right, _ = engine.gather(matrix, rows.indices)
    middle = _find_middle(pod, columns.indices, right)
    errors = _find_singular_values(pod, identity - selector @ (middle @ right))
    return Skeleton(
        rows=rows,
        columns=columns,
        left=Product(matrix, selector),
        middle=middle,
        right=right,
        error=float(errors[-1]),
        relative_error=float(np.linalg.norm(errors / sigma[0]) / np.linalg.norm(sigma / sigma[0])),
        next_sigma=float(sigma[rank]) if rank < len(sigma) else 0.0,
        pod=pod,
    )


def _find_middle(pod: Decomposition, columns: Array, right: Array) -> Array:
    """Compute C^+ A R^+.

    A = Q F with orthonormal Q, so C^+ A follows from the small F, however ill-conditioned C is.
    """
    sigma = pod.singular_values
    factor = (sigma / sigma[0])[:, None] * adjoint(pod.spectrum.vectors)
    sizes = column_norms(factor[:, columns])
    coefficients = np.linalg.lstsq(factor[:, columns] / sizes, factor, rcond=1e-15)[0] / sizes[:, None]
    return np.asarray(np.linalg.lstsq(right.T, coefficients.T, rcond=1e-15)[0].T)


def _find_singular_values(pod: Decomposition, transform: Array) -> Array:
    """Find the singular values of A times an N x N transform, in ascending order, in one sweep."""
    side = replace(pod.side, is_scaled=True)  # a product that is zero is no reason to scale again
    squares = np.linalg.eigvalsh(side.gram(transform).matrix)
    return np.asarray(np.sqrt(np.maximum(squares, 0)) / side.scale)
