"""A tall matrix A with an inner product on its long side, and the sweeps that every solver makes over it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..engine.blocks import LEAST_BLOCK_ROWS, Block
from ..engine.matrix import Array, Matrix, double
from ..engine.sweep import Engine, may_overflow
from ..engine.team import T
from ..linalg.dense import adjoint, spread
from ..linalg.inner_product import IDENTITY, Image, InnerProduct


class OutOfRange(Exception):
    """The squares of the matrix overflow or vanish. The work must start again with another scale."""


@dataclass(frozen=True)
class Census:
    """What a sweep learns about the snapshots on its way."""

    masked_rows: int = 0
    mean: Matrix | None = None  # n x 1, if the snapshots are centred
    mean_norm: float = 0.0  # scaled as A is
    energies: Matrix | None = None  # n x 1, if asked for: each row's unweighted sum of squared anomalies, scaled too


@dataclass(frozen=True)
class Cut:
    """How a sweep should hand out A."""

    dtype: np.dtype | None = None  # None stands for double precision
    least_rows: int = LEAST_BLOCK_ROWS
    result_bytes: int = 0


class Prepared(NamedTuple):
    """Rows of A, and the column of means that was taken from them, if any."""

    values: Array
    means: Array | None = None


class Gram(NamedTuple):
    matrix: Array
    census: Census


@dataclass(frozen=True)
class Part:
    """A block of the source, and the same rows of A."""

    tall: "Tall"
    block: Block
    values: Array
    means: Array | None

    def image(self, function: Callable[[Array], Array] | None = None) -> Image:
        """Apply a function that acts on each row alone. None stands for the identity."""

        def from_source(rows: Array) -> Array:
            values = self.tall.prepare(rows, self.values.dtype).values
            return values if function is None else function(values)

        values = self.values if function is None else function(self.values)
        return Image(self.block.rows, values, self.tall.matrix, from_source)

    def energy(self, function: Callable[[Array], Array] | None = None) -> float:
        """Return these rows' share of the squared Frobenius norm of A, or of a row-wise function of it."""
        left, right = self.tall.inner.gram_factors(self.image(function))
        order: Literal["C", "F"] = "F" if left.flags.f_contiguous else "C"
        return float(np.vdot(left.ravel(order), right.ravel(order)).real)


@dataclass(frozen=True)
class Tall:
    """A is `scale` times `matrix`. The subclasses in `sides.py` also centre and weight it."""

    engine: Engine
    matrix: Matrix
    inner: InnerProduct = IDENTITY
    scale: float = 1.0  # a power of two, so that it rounds nothing
    is_scaled: bool = False  # the scale was chosen from all entries, so no other would be better

    @property
    def dtype(self) -> np.dtype:
        """The type of A's singular vectors."""
        return double(self.matrix.dtype, self.inner.dtype)

    @property
    def is_centred(self) -> bool:
        return False

    def prepare(self, values: Array, dtype: np.dtype) -> Prepared:
        """Turn rows of `matrix` into rows of A, in the precision of `dtype`."""
        return Prepared(in_precision(self._scaled(values, dtype), dtype))

    def _scaled(self, values: Array, dtype: np.dtype) -> Array:
        """Scale the values, in their own precision or in that of `dtype`, whichever is higher."""
        values = values.astype(np.result_type(values.dtype, np.finfo(dtype).dtype), copy=False)
        if self.scale == 1:
            return values
        return np.asarray(values * self.scale)

    def constrain(self, vectors: Array) -> Array:
        """Remove from approximate right singular vectors (columns) what the true ones cannot hold."""
        return vectors

    def sample(self, count: int) -> Array:
        """Read up to `count` evenly spread rows of A, without its inner product."""
        rows, _ = self.engine.gather(self.matrix, spread(self.matrix.shape[0], count))
        return self.prepare(rows, self.dtype).values

    def sweep(self, label: str, visit: Callable[[Part], T], cut: Cut, start: T | None = None) -> T:
        """Sum `visit` over all rows of A."""
        dtype = self.dtype if cut.dtype is None else cut.dtype

        def visit_block(block: Block) -> T:
            self._require_complete(block)
            values, means = self.prepare(block.values, dtype)
            return visit(Part(self, block, values, means))

        return self.engine.sweep(
            label,
            [self.matrix],
            visit_block,
            extra_row_bytes=self.matrix.shape[1] * dtype.itemsize,
            result_bytes=cut.result_bytes,
            stored=True,
            least_rows=cut.least_rows,
            start=start,
        )

    def _require_complete(self, block: Block) -> None:
        """Refuse masked rows, on a side that cannot have any."""

    def sweep_with_census(
        self, label: str, visit: Callable[[Part], T], cut: Cut, start: T | None = None
    ) -> tuple[T, Census]:
        """Sweep in double precision, and take the census as well."""
        return self.sweep(label, visit, cut, start), Census()

    def gram(self, transform: Array | None) -> Gram:
        """Compute (A T)* W (A T) in one sweep. None stands for the identity."""

        @may_overflow
        def visit(part: Part) -> tuple[Array, Array]:
            image = part.image() if transform is None else part.image(lambda values: values @ transform)
            left, right = self.inner.gram_factors(image)
            return adjoint(left) @ right, self.inner.rounding(image)

        width = self.matrix.shape[1] if transform is None else transform.shape[1]
        cut = Cut(result_bytes=width**2 * self.dtype.itemsize)
        sums, census = self.sweep_with_census("Gram matrix", visit, cut)
        gram, rounding = sums
        self.require_in_range(float(np.abs(gram.diagonal()).sum()))
        self.inner.require_positive(gram, rounding)
        return Gram(gram, census)

    def require_in_range(self, energy: float) -> None:
        """Raise `OutOfRange` if squares of this size are unsafe, unless the matrix has been scaled already."""
        if not self.is_scaled and not 1e-200 < energy < 1e200:
            raise OutOfRange

    def multiply_repeatably(self, values: Array, transform: Array) -> Array:
        """Multiply so that each row is rounded in the same way every time, as correcting it afterwards requires.

        BLAS does so for the same block. A mass matrix meets a row in several blocks, and needs the plain loop.
        """
        if self.inner.couples_rows:
            return np.asarray(np.einsum("ij,jk->ik", np.ascontiguousarray(values), np.ascontiguousarray(transform)))
        return np.asarray(values @ transform)


def in_precision(values: Array, dtype: np.dtype) -> Array:
    """Convert to the precision of `dtype`. Real values stay real."""
    wanted = np.finfo(dtype).dtype
    if values.dtype.kind == "c":
        wanted = np.result_type(wanted, np.complex64)
    return values.astype(wanted, copy=False)
