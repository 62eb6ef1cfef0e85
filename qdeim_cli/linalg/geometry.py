"""The shape of a basis: whether it is orthonormal, and if not, its triangular factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, split
from ..engine.sweep import Engine, may_overflow
from ..engine.views import scaled
from ..errors import QdeimError
from .dense import EPS, adjoint, column_norms, gram_factor, spectral_norm, triangle, uniform_hash

_EXACTLY_ORTHONORMAL = 1e-11
_NEARLY_ORTHONORMAL = 1e-5  # a basis stored in single precision deserves no warning
_CHOLESKY_DISTANCE = 0.9  # from the identity, which bounds the Gram matrix's condition number by 19
_SMALLEST_COLUMN = 1e-100  # the squares of a shorter one may have vanished
_LARGEST_EXPONENT = 1020
_SAFE_SQUARES = (2.0**-30, 2.0**50)  # of the columns, so that the rows' fit single precision


@dataclass(frozen=True)
class Geometry:
    """`factor` is the m x m R with R*R = U*U, or None for the identity. `scale` is a power of two that tames U."""

    factor: Array | None = None
    scale: float = 1.0

    @cached_property
    def _inverse(self) -> Array:
        assert self.factor is not None
        return np.linalg.inv(self.factor)

    @cached_property
    def singular_range(self) -> tuple[float, float]:
        if self.factor is None:
            return 1.0, 1.0
        # An SVD would lose the smallest below eps times the largest; inverting a triangle does not.
        return 1 / spectral_norm(self._inverse), spectral_norm(self.factor)

    @cached_property
    def orthonormal(self) -> bool:
        if self.factor is None or _distance_from_identity(self.factor) <= _NEARLY_ORTHONORMAL:
            return True
        return all(abs(value - 1) <= _NEARLY_ORTHONORMAL for value in self.singular_range)

    @property
    def weakest(self) -> float:
        """The smallest singular value, to five digits."""
        return 1.0 if self.orthonormal else self.singular_range[0]

    @property
    def norm_factor(self) -> Array | None:
        """The factor, or None where it differs from the identity by no more than single precision's rounding."""
        return None if self.orthonormal else self.factor

    def warning(self, weighted: bool) -> str | None:
        """Return what to tell the user of a basis that is not orthonormal."""
        if self.orthonormal:
            return None
        low, high = self.singular_range
        sense = " under the weights" if weighted else ""
        return (
            f"the basis is not orthonormal{sense} (singular values {low:.6g} to {high:.6g}); "
            "it is used as it is, and the constant is ||M||, not ||(S'U)^-1||"
        )

    def leading(self, rank: int) -> "Geometry":
        """Return the geometry of the first `rank` columns."""
        return self if self.factor is None else Geometry(self.factor[:rank, :rank], self.scale)

    def whiten(self, rows: Array) -> Array:
        """Turn k x m rows of U into the same rows of the orthonormal basis U R^-1."""
        if self.factor is None or not len(rows):
            return rows
        return np.asarray(rows @ self._inverse)

    def stretch(self, coefficients: Array) -> Array:
        """Turn m x N coefficients of U into those of the orthonormal basis, by multiplying with R."""
        return coefficients if self.factor is None else np.asarray(self.factor @ coefficients)


def _distance_from_identity(square: Array) -> float:
    """Return the Frobenius norm of the difference, which bounds how far any singular value is from 1."""
    total = 0.0
    for rows in split(slice(0, len(square)), 64):  # keeps the temporary small
        difference = square[rows].copy()
        difference[:, rows] -= np.eye(len(difference))
        total += np.vdot(difference, difference).real
    return math.sqrt(total)


def unit_scale(engine: Engine, matrix: Matrix) -> float:
    """Find the power of two that brings the largest entry near 1, so that squares neither overflow nor vanish."""

    def largest(block: Block) -> float:
        return float(max(np.abs(block.values.real).max(), np.abs(block.values.imag).max()))

    _, exponent = math.frexp(engine.sweep("Scaling", [matrix], largest, max))
    return 2.0 ** min(-exponent, _LARGEST_EXPONENT)


@may_overflow
def measure(
    engine: Engine,
    basis: Matrix,
    watch: Callable[[Block], None] | None = None,
    held_gram: Callable[[], Array] | None = None,
) -> Geometry:
    """Measure a basis: one sweep for an orthonormal one, a few more for any other. `watch` sees each block.

    U*U is applied to a fixed noise vector, which costs no more than reading. A basis stored in single precision will
    fail that test, so its whole U*U is summed at once, unless `held_gram` can give it from what `watch` kept.
    """
    modes = basis.shape[1]
    engine.require(12 * modes * basis.row_bytes, f"{basis.name}: work on {modes} modes")
    noise = uniform_hash(np.arange(modes))
    probe = np.where(noise < 0.5, noise - 1, noise).astype(basis.dtype)  # no entry is near zero
    sums_gram = basis.precision > _EXACTLY_ORTHONORMAL and held_gram is None

    @may_overflow
    def visit(block: Block) -> Array:
        if watch:
            watch(block)
        if sums_gram:
            return adjoint(block.values) @ block.values
        return np.asarray(((block.values @ probe).conj() @ block.values).conj())

    total = engine.sweep("Surveying", [basis], visit, result_bytes=modes * basis.row_bytes if sums_gram else 0)
    product = total @ probe if sums_gram else total
    if np.linalg.norm(product - probe) <= _EXACTLY_ORTHONORMAL:
        return Geometry()
    if _SAFE_SQUARES[0] < np.abs(product).max() < _SAFE_SQUARES[1]:
        if not sums_gram:
            total = held_gram() if held_gram else _gram(engine, basis)
        return Geometry(_triangular_factor(engine, basis, total))
    scale = unit_scale(engine, basis)
    tamed = scaled(basis, scale)
    return Geometry(_triangular_factor(engine, tamed, _gram(engine, tamed)) / scale, scale)


def measure_norm(engine: Engine, basis: Matrix) -> Array | None:
    """Find an m x m F with ||F c|| = ||U c|| in one sweep, or None if the basis is orthonormal.

    Unlike a geometry's factor it may be singular, as it is under weights that are zero on most rows.
    """
    engine.require(12 * basis.shape[1] * basis.row_bytes, f"{basis.name}: work on {basis.shape[1]} modes")
    gram = _gram(engine, basis)
    if np.abs(gram - np.eye(len(gram))).max() <= _NEARLY_ORTHONORMAL:
        return None
    return gram_factor(gram).factor


def _gram(engine: Engine, basis: Matrix, inverse: Array | None = None) -> Array:
    """Sum the Gram matrix of the basis, or of the basis times `inverse`."""

    def visit(block: Block) -> Array:
        values = block.values if inverse is None else block.values @ inverse
        return adjoint(values) @ values

    return engine.sweep("Factoring the basis", [basis], visit, result_bytes=basis.shape[1] * basis.row_bytes)


def _triangular_factor(engine: Engine, basis: Matrix, gram: Array) -> Array:
    """Factor a basis with this Gram matrix. Cholesky alone serves where the columns are nearly orthogonal."""
    norms = np.sqrt(gram.diagonal().real)
    is_near = _distance_from_identity(gram) < _CHOLESKY_DISTANCE
    if not is_near and norms.min() > _SMALLEST_COLUMN:
        is_near = _distance_from_identity(gram / norms / norms[:, None]) < _CHOLESKY_DISTANCE
    if is_near:
        with engine.dense_work(len(gram)):
            return np.linalg.cholesky(gram, upper=True)
    return _iterated_factor(engine, basis, gram)


def _iterated_factor(engine: Engine, basis: Matrix, gram: Array) -> Array:
    """Iterate Cholesky QR: each round factors the Gram matrix of the basis as the last round left it."""
    rows, modes = basis.shape
    factor = np.eye(modes, dtype=basis.dtype)
    for attempt in range(5):
        if attempt:
            gram = _gram(engine, basis, np.linalg.inv(factor))
        step, norms, _ = gram_factor(gram)
        if not attempt and norms.min() < _SMALLEST_COLUMN:
            peaks = engine.sweep("Scaling", [basis], lambda block: np.abs(block.values).max(axis=0), np.maximum)
            factor *= np.maximum(peaks, 1e-300)
            continue
        if not norms.all():
            raise rank_deficient(basis, f"column {int(np.argmin(norms))} is zero or depends on earlier ones")
        weakest = np.linalg.svd(step / norms, compute_uv=False)[-1]
        if weakest < 1e-7:  # rounding hides what is there: lift it, and look again in the next round
            step = np.vstack([step, np.diag(1e-7 * norms)])
        factor = triangle(step) @ factor
        if weakest > 0.01:
            break
    singular = np.linalg.svd(factor / column_norms(factor), compute_uv=False)
    rank = int((singular > 10 * EPS * math.sqrt(rows * modes) * singular[0]).sum())
    if rank < modes:
        raise rank_deficient(basis, f"its {modes} columns have numerical rank {rank}")
    return factor


def rank_deficient(basis: Matrix, evidence: str) -> QdeimError:
    return QdeimError(f"{basis.name}: the basis is rank-deficient: {evidence}. Lower --rank, or run `qdeim pod` on it")
