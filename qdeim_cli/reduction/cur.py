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


def factorize(engine: Engine, matrix: Matrix, rank: int, choose: Callable[[Engine, Matrix], Interpolant]) -> Skeleton:
    matrix = stage(engine, matrix)
    pod = decompose(engine, matrix, Request(Truncation(rank), whole_spectrum=True))
    sigma, vectors = pod.singular_values, pod.spectrum.vectors[:, :rank]
    store = Store(engine, matrix, rank, matrix.dtype)
    write_modes(pod, ModeSinks(store))
    rows = choose(engine, Staged(Product(matrix, vectors / sigma[:rank]), store))
    columns = choose(engine.alone(), Dense(vectors, matrix.name))

    identity = np.eye(matrix.shape[1], dtype=matrix.dtype)
    selector = identity[:, columns.indices]
    left = Product(matrix, selector)
    right, _ = engine.gather(matrix, rows.indices)
    # A = Q F with orthonormal Q, so C^+ A follows from the small F, however ill-conditioned C is.
    factor = (sigma / sigma[0])[:, None] * adjoint(pod.spectrum.vectors)
    sizes = column_norms(factor[:, columns.indices])
    coefficients = np.linalg.lstsq(factor[:, columns.indices] / sizes, factor, rcond=1e-15)[0] / sizes[:, None]
    middle = np.linalg.lstsq(right.T, coefficients.T, rcond=1e-15)[0].T

    side = replace(pod.side, is_scaled=True)  # a residual of zero is no reason to scale again
    residual = side.gram(identity - selector @ (middle @ right)).matrix
    errors = np.sqrt(np.maximum(np.linalg.eigvalsh(residual), 0)) / side.scale
    relative_error = float(np.linalg.norm(errors / sigma[0]) / np.linalg.norm(sigma / sigma[0]))
    next_sigma = float(sigma[rank]) if rank < len(sigma) else 0.0
    return Skeleton(rows, columns, left, middle, right, float(errors[-1]), relative_error, next_sigma, pod)
