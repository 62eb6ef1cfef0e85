"""Small dense helpers that the algorithms share."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import may_overflow

EPS = float(np.finfo(np.float64).eps)
TIE = 1e-12
_BLOCK_NUMBERS = 1 << 15
_LANCZOS_ORDER = 192  # from this order on, its steps cost less than an SVD
_LANCZOS_STEPS = 150


def adjoint(values: Array) -> Array:
    """Return the conjugate transpose. For real values it is a view, which lets `adjoint(a) @ a` run as SYRK."""
    return values.conj().T if values.dtype.kind == "c" else values.T


def squared(values: Array) -> Array:
    return np.asarray(values.real**2 + values.imag**2 if values.dtype.kind == "c" else values * values)


def row_squares(values: Array) -> Array:
    """Return the squared norm of each row."""
    if values.dtype.kind == "c":
        if values.strides[1] != values.itemsize:
            return np.asarray(row_squares(values.real) + row_squares(values.imag))
        values = values.view(values.real.dtype)
    return np.asarray(np.einsum("ij,ij->i", values, values))


def column_squares(values: Array) -> Array:
    return row_squares(values.T)


def column_norms(values: Array) -> Array:
    """Return the norm of each column, without squares, so that those of any size keep theirs."""
    return np.asarray(np.hypot.reduce(np.abs(values), axis=0))


def blockwise(function: Callable[[Array], Array], values: Array, width: int) -> Array:
    """Apply a row-wise function to so few rows at a time that temporaries of `width` numbers a row stay small."""
    step = max(1, _BLOCK_NUMBERS // width)
    return np.concatenate([function(values[start : start + step]) for start in range(0, len(values) or 1, step)])


def spectral_norm(values: Array) -> float:
    """Return the largest singular value, or infinity if any entry is not finite."""
    if not np.isfinite(values).all():
        return float("inf")
    if min(values.shape) >= _LANCZOS_ORDER:
        norm = lanczos_norm(lambda vector: adjoint_times(values, values @ vector), values.shape[1], values.dtype)
        if norm is not None:
            return norm
    return float(np.linalg.norm(values, 2))


@may_overflow
def adjoint_times(values: Array, vector: Array) -> Array:
    """Return `adjoint(values) @ vector`, without a conjugated copy of the matrix."""
    return np.asarray((vector.conj() @ values).conj())


@may_overflow
def lanczos_norm(normal: Callable[[Array], Array], order: int, dtype: np.dtype) -> float | None:
    """Find the 2-norm of A, where `normal` applies A*A. Return None if Lanczos's method does not reach rounding."""
    vectors = np.empty((min(order, _LANCZOS_STEPS), order), np.result_type(dtype, float))
    tridiagonal = np.zeros((len(vectors) + 1, len(vectors) + 1))
    start = uniform_hash(np.arange(order), seed=1) - 0.5
    vector = start / np.linalg.norm(start)
    for step in range(len(vectors)):
        vectors[step] = vector
        vector = normal(vectors[step])
        tridiagonal[step, step] = np.vdot(vectors[step], vector).real
        if not 1e-100 < tridiagonal[step, step] < 1e100:
            return None
        for _ in range(2):
            vector -= (vectors[: step + 1] @ vector.conj()).conj() @ vectors[: step + 1]
        size = np.linalg.norm(vector)
        eigenvalues, rotation = np.linalg.eigh(tridiagonal[: step + 1, : step + 1])
        if size * abs(rotation[-1, -1]) <= 1e-13 * eigenvalues[-1]:
            return math.sqrt(eigenvalues[-1])
        tridiagonal[step + 1, step] = size
        vector /= size
    return None


def triangle(values: Array) -> Array:
    """Return R of the QR factorization."""
    return np.asarray(np.linalg.qr(values, mode="r"))


def first_largest(values: Array) -> int:
    """Find the first place whose value agrees with the largest to a relative 1e-12. This is the tie rule."""
    return int(np.argmax(values >= values.max() * (1 - TIE)))


class GramFactor(NamedTuple):
    factor: Array  # F, with F*F equal to the Gram matrix
    scales: Array  # of its columns
    scaled_norm: float  # the 2-norm of the Gram matrix once it is divided by those


def gram_factor(gram: Array, floor: float = 0.0) -> GramFactor:
    """Factor a Gram matrix, with each column of the factor accurate relative to its scale.

    A column's scale is its norm, or `floor` times the largest if that is more. Scaling keeps the small directions.
    `eigh` replaces Cholesky, which fails at rank deficiency.
    """
    norms = np.sqrt(np.maximum(gram.diagonal().real, 0))
    norms = np.maximum(norms, floor * norms.max())
    divisors = np.where(norms > 0, norms, 1)
    eigenvalues, vectors = np.linalg.eigh(gram / divisors / divisors[:, None])
    factor = np.sqrt(np.maximum(eigenvalues, 0))[:, None] * adjoint(vectors) * norms
    return GramFactor(factor, norms, float(eigenvalues[-1]))


def uniform_hash(ids: Array, seed: int = 0) -> Array:
    """Give each id a number in (0, 1) that looks random and is the same in any block (SplitMix64's mixing)."""
    state = ids.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.uint64((seed + 1) * 0xD1342543DE82EF95 % 2**64)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ state >> np.uint64(shift)) * np.uint64(multiplier)
    return np.asarray(((state >> np.uint64(12)) + 0.5) * 2.0**-52)


def spread(rows: int, count: int) -> Array:
    """Pick up to `count` ascending rows, one from each equal stretch, jittered so that no grid aliases them."""
    count = min(rows, count)
    edges = np.arange(count + 1) * rows // max(count, 1)
    return np.asarray(edges[:-1] + (uniform_hash(edges[:-1]) * np.diff(edges)).astype(np.int64))


def reflected(directions: Array, row: Array) -> Array:
    """Mix w x m directions by a Householder reflection, so that the row is orthogonal to all but the first."""
    mirror = directions @ row
    peak = np.abs(mirror).max()
    if not peak:
        return directions.copy()
    mirror /= peak
    mirror[0] += math.sqrt(np.vdot(mirror, mirror).real) * (np.sign(mirror[0]) or 1)
    turned = mirror[:, None] * (mirror.conj() @ directions * (-2 / np.vdot(mirror, mirror).real))
    turned += directions
    return np.asarray(turned)


def weakest_direction(rows: Array, gram: Array) -> tuple[Array, float]:
    """Find the unit v that makes the K x m `rows @ v` shortest, and the gap between their two smallest sigma^2.

    Their Gram matrix is several times faster to factor, and serves where they are large and well conditioned.
    """
    if len(gram) >= 64:
        if len(gram) < 160:  # not worth importing SciPy
            values, vectors = np.linalg.eigh(gram)
        else:
            from scipy.linalg import eigh

            values, vectors = eigh(gram, subset_by_index=(0, 1), check_finite=False)
        gap = float(values[1] - values[0])
        is_well_conditioned = min(values[0], 1000 * gap) > 1e-4 * gram.diagonal().real.max()
        if is_well_conditioned:
            return vectors[:, 0].copy(), gap
    _, sigma, directions = np.linalg.svd(triangle(rows))
    return directions[-1].conj(), float(sigma[-2] ** 2 - sigma[-1] ** 2)
