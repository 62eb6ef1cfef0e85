"""The randomized route: a block Krylov space of fixed depth (Musco and Musco 2015), in memory linear in N."""

from dataclasses import replace

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import adjoint
from .lanczos import multiply_by_sweep
from .spectrum import Spectrum
from .tall import Tall
from .whole import refine

_OVERSAMPLING = 10
_DEPTH = 5
_RITZ_FLOOR = 1e-10  # Ritz vectors of A*A below this fraction of its norm are too inexact to truncate by


def find_randomized_spectrum(tall: Tall, rank: int, seed: int) -> Spectrum:
    order = tall.matrix.shape[1]
    width = min(rank + _OVERSAMPLING, order)
    depth = min(_DEPTH * width, order)
    needed = 5 * depth * (tall.matrix.row_bytes + 2 * depth * tall.matrix.dtype.itemsize)
    tall.engine.require(needed, f"{tall.matrix.name}: a randomized POD of rank {rank}")

    space = np.empty((order, 0), tall.matrix.dtype)
    images = space
    fresh: Array = np.random.default_rng(seed).standard_normal((order, width))
    while space.shape[1] < depth:
        block = np.linalg.qr(np.hstack([space, fresh]))[0][:, space.shape[1] : depth]
        product = multiply_by_sweep(tall, adjoint(block), tall.dtype, "Krylov space", wants_trace=True)
        tall.require_in_range(product.trace)
        fresh = adjoint(product.rows)
        space = np.hstack([space, block])
        images = np.hstack([images, fresh])

    ritz_values, ritz_vectors = np.linalg.eigh(adjoint(space) @ images, "U")
    if ritz_values[-min(rank, depth)] > _RITZ_FLOOR * ritz_values[-1]:
        space = space @ ritz_vectors[:, ::-1][:, :width]
    return replace(refine(tall, space, lambda sigma: rank), total=product.trace, is_whole=False)
