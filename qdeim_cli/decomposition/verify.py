"""The sweep in double precision that ends a Gram or Lanczos route: Rayleigh-Ritz on the vectors that it proposes.

The error of each singular value becomes the square of its vector's. The sweep also measures the residuals, so that
no route is taken on trust.
"""

from dataclasses import dataclass

import numpy as np

from ..engine.blocks import Block, checked
from ..engine.matrix import Array, double
from ..engine.store import Staged, Store
from ..engine.views import View
from ..linalg.dense import adjoint, row_squares
from .goal import COARSE_ACCURACY, Estimates, Goal, HandOver
from .krylov import orthonormal_rows
from .plan import Route
from .sides import fill_masked
from .spectrum import Images, Spectrum, factor_gram, rank_zero, standard_phases
from .tall import Cut, Part, Tall, in_precision

_SHARE_OF_LIMITS = 0.9
_LEAST_ROWS = 128
_SAFE_SINGLE_ENERGY = (1e-16, 1e30)  # leaves room for the squares of small modes, and for sums


class Inaccurate(HandOver):
    """The proposed vectors miss the goal. Another route in the same precision would miss it too."""


def require_safe_energy(tall: Tall, energy: float, dtype: np.dtype) -> None:
    """Make sure that products in this precision neither overflow nor vanish, for an A of this squared norm."""
    if dtype == double(dtype):
        tall.require_in_range(energy)
        if not energy:
            raise rank_zero(tall)
    elif not _SAFE_SINGLE_ENERGY[0] < energy < _SAFE_SINGLE_ENERGY[1]:
        raise Inaccurate("the values are too large or too small for single precision")


class _Projected(View):
    """A times a few vectors, with NaN in masked rows."""

    def __init__(self, tall: Tall, vectors: Array) -> None:
        super().__init__(tall.matrix, (tall.matrix.shape[0], vectors.shape[1]))
        self.dtype = tall.dtype
        self._tall = tall
        self._vectors = vectors

    def multiply(self, values: Array) -> Array:
        """Multiply rows of A. Ranks must agree on the rounding of the rows that a mass matrix makes them share."""
        if self._tall.engine.team.size > 1:
            return self._tall.multiply_repeatably(values, self._vectors)
        return np.asarray(values @ self._vectors)

    def read(self, rows: slice, columns: slice) -> Array:
        block = Block(rows.start, *checked(self.source, range(rows.start, rows.stop), self.source.read_rows(rows)))
        product = self.multiply(self._tall.prepare(block.values, self.dtype).values)
        return fill_masked(block, product, np.nan)[:, columns]


@dataclass(frozen=True)
class Verdict:
    """The SVD of A on the span of some vectors, and how far that is from the true one."""

    spectrum: Spectrum
    estimates: Estimates
    residuals: Array  # for each right singular vector v, the row (A* W A v - sigma^2 v)*
    is_accurate: bool

    def accept(self) -> Spectrum:
        """Return the spectrum, or raise `Inaccurate`."""
        if not self.is_accurate:
            raise Inaccurate("the residuals are too large")
        return self.spectrum


def verify(tall: Tall, proposed: Array, goal: Goal, route: Route) -> Verdict:
    """Find the SVD of A on the span of the proposed columns, and judge it by the goal."""
    # Residuals that may be as large as single precision's rounding can be measured in it.
    dtype = route.dtype if goal.accuracy == COARSE_ACCURACY else tall.dtype
    rows = tall.constrain(proposed.astype(tall.dtype)).T
    with tall.engine.dense_work(2 * len(rows)):
        vectors = orthonormal_rows(orthonormal_rows(rows)).T
    projected = _Projected(tall, vectors)
    store = Store(tall.engine, tall.matrix, vectors.shape[1], tall.dtype)

    def visit(part: Part) -> tuple[Array, Array, float]:
        image = part.image(projected.multiply)
        weighted = tall.inner.apply(image)
        store.write(part.block.start, fill_masked(part.block, image.values, np.nan))
        returned = in_precision(adjoint(weighted), dtype) @ in_precision(part.values, dtype)
        return adjoint(image.values) @ weighted, returned, part.energy()

    order, count = vectors.shape
    cut = Cut(least_rows=max(_LEAST_ROWS, 2 * count), result_bytes=vectors.nbytes)
    zeros = (np.zeros((count, count), tall.dtype), np.zeros((count, order), tall.dtype), 0.0)
    (gram, returned, total), census = tall.sweep_with_census("Verifying", visit, cut, zeros)
    small = factor_gram(tall, gram)
    with tall.engine.dense_work(2 * count):
        residuals = adjoint(small.turn) @ (returned - (returned @ vectors) @ adjoint(vectors))
        vectors = vectors @ small.turn
    estimates = Estimates(small.sigma, _divide_norms(residuals, small.sigma), total)

    phases = standard_phases(vectors)
    images = Images(Tall(tall.engine, Staged(projected, store), tall.inner), small.turn * phases)
    spectrum = Spectrum(small.sigma, small.errors, vectors * phases, images, census, total, is_whole=False)
    return Verdict(spectrum, estimates, phases.conj()[:, None] * residuals, goal.is_met(estimates, _SHARE_OF_LIMITS))


def _divide_norms(residuals: Array, sigma: Array) -> Array:
    """Divide each row's norm by its sigma. The rows are as large as sigma^2, so their own squares could overflow."""
    norms = np.sqrt(row_squares(residuals / sigma[0] ** 2)) * sigma[0] ** 2
    return np.asarray(np.divide(norms, sigma, out=np.zeros_like(norms), where=sigma > 0))
