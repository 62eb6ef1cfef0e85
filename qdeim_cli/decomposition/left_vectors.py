"""The left singular vectors of a tall matrix, U = A V / sigma, made orthonormal and streamed out."""

import numpy as np

from ..engine.matrix import Array
from ..engine.staging import Sink
from ..errors import QdeimError
from ..linalg.dense import EPS, adjoint, squared
from .sides import fill_masked
from .spectrum import Measured, Spectrum
from .tall import Cut, Part

_ORTHONORMAL = 2e-13
_MAX_SWEEPS = 4


class LeftVectors:
    """Rounding in A V is large beside a small sigma. It repeats, though, so a measured correction removes it."""

    def __init__(self, spectrum: Spectrum, rank: int) -> None:
        sigma = spectrum.sigma[:rank]
        images = spectrum.images
        self._tall = images.tall
        self._transform = images.mixing[:, :rank] / sigma
        self._correction: Array | None = None
        self._expected_loss = float(((EPS * sigma[0] + 2 * spectrum.errors[:rank]) / sigma).max())
        if self._expected_loss > _ORTHONORMAL and images.measured and not self._tall.inner.couples_rows:
            self._reuse(images.measured)

    def _reuse(self, measured: Measured) -> None:
        """Start from the last sweep's product, whose rounding is known, if that is cheaper than measuring a new one."""
        order, width = measured.rotation.shape
        rank = self._transform.shape[1]
        mixing = adjoint(measured.rotation) @ self._transform
        cancellation = EPS * float((measured.gram.diagonal().real @ squared(mixing)).max())
        is_cheaper = width * (order + rank) < 2.5 * rank * order
        if is_cheaper and cancellation <= _ORTHONORMAL / 10:
            self._transform = measured.rotation
            self._correction = mixing
            self._expected_loss = cancellation
            self._correct(adjoint(mixing) @ measured.gram @ mixing)

    def _correct(self, gram: Array) -> None:
        """Add the correction that makes vectors with this Gram matrix orthonormal."""
        try:
            step = np.linalg.inv(np.linalg.cholesky(gram, upper=True))
        except np.linalg.LinAlgError:
            raise self._failure() from None
        self._correction = step if self._correction is None else self._correction @ step

    def compute(self, values: Array) -> Array:
        """Compute some rows of U from the same rows of the spectrum's tall matrix."""
        vectors = self._tall.multiply_repeatably(values, self._transform)
        if self._correction is None:
            return vectors
        return np.asarray(vectors @ self._correction)

    def write(self, sink: Sink | None, fill: float, wants_projection: bool = False) -> Array:
        """Write U, with `fill` in masked rows. Return U* W A if that is wanted, and else an empty array."""
        inner = self._tall.inner
        is_final = self._expected_loss <= _ORTHONORMAL

        def visit(part: Part) -> tuple[Array, Array, Array]:
            image = part.image(self.compute)
            weighted = inner.apply(image)
            if is_final and sink:
                sink.write(part.block.start, fill_masked(part.block, image.values, fill))
            projection = np.empty(0)
            if is_final and wants_projection:
                projection = adjoint(weighted) @ part.values
            return adjoint(image.values) @ weighted, projection, inner.rounding(image)

        for _ in range(_MAX_SWEEPS):
            gram, projection, rounding = self._tall.sweep("Modes", visit, Cut(result_bytes=self._transform.nbytes))
            loss = np.abs(gram - np.eye(len(gram))).max()
            if is_final and loss <= _ORTHONORMAL + rounding.max():
                return projection
            self._correct(gram)
            is_final = True
        raise self._failure()

    def _failure(self) -> QdeimError:
        return QdeimError(f"{self._tall.matrix.name}: the modes cannot be made orthonormal; try a lower --rank")
