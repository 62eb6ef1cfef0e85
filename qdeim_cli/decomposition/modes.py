"""The last step of a POD: its modes and coefficients, computed and handed to sinks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..engine.matrix import Array
from ..engine.staging import Sink
from ..linalg.dense import adjoint, row_squares
from .left_vectors import LeftVectors
from .pod import Decomposition
from .sides import SnapshotSide
from .tall import Cut, Part

_SAFE_TO_SUBTRACT = 1e-6  # a smaller share of the energy is measured, not found as a difference


@dataclass(frozen=True)
class ModeSinks:
    basis: Sink | None = None  # takes the n x m modes
    coefficients: Sink | None = None  # takes U* W (X - mean), transposed to N x m
    fill: float = 0.0  # what the basis gets in masked rows
    residuals: Sink | None = None  # takes each row's root mean square of what the modes miss, if the rows were measured


@dataclass(frozen=True)
class _ResidualFinder:
    """A sink for the modes that passes them on, and takes what they hold from each row's energy."""

    pod: Decomposition
    basis: Sink | None
    residuals: Sink

    def write(self, start: int, values: Array) -> None:
        if self.basis:
            self.basis.write(start, values)
        pod = self.pod
        energies = pod.spectrum.census.energies
        assert energies is not None
        held = row_squares(values * pod.spectrum.sigma[: pod.rank])[:, None]
        missed = np.maximum(energies.read_rows(slice(start, start + len(values))) - held, 0)
        self.residuals.write(start, np.sqrt(missed / pod.snapshots) / pod.side.scale)


def write_modes(pod: Decomposition, sinks: ModeSinks) -> float | None:
    """Stream out the modes and coefficients. For the randomized route, return ||X - U U* X||_F / ||X||_F."""
    if sinks.residuals:
        sinks = replace(sinks, basis=_ResidualFinder(pod, sinks.basis, sinks.residuals))
    if isinstance(pod.side, SnapshotSide):
        return _write_from_snapshot_side(pod, pod.side, sinks)
    return _write_from_row_side(pod, sinks)


def _write_from_row_side(pod: Decomposition, sinks: ModeSinks) -> float | None:
    """Here the modes are the left singular vectors of A, and the coefficients are small."""
    is_randomized = pod.route.solver == "randomized"
    left = LeftVectors(pod.spectrum, pod.rank)
    projection = left.write(sinks.basis, sinks.fill, wants_projection=is_randomized)
    if not is_randomized:
        projection = adjoint(pod.spectrum.vectors[:, : pod.rank] * pod.spectrum.sigma[: pod.rank])
    if sinks.coefficients and pod.side.engine.team.leads:
        sinks.coefficients.write(0, projection.T / pod.side.scale)
    if is_randomized:
        return _measure_residual(pod, float(np.linalg.norm(projection)), left.compute, projection)
    return None


def _write_from_snapshot_side(pod: Decomposition, side: SnapshotSide, sinks: ModeSinks) -> float | None:
    """Here the modes are small, and come from the right singular vectors of A."""
    sigma = pod.spectrum.sigma[: pod.rank]
    vectors = pod.spectrum.vectors[:, : pod.rank]
    modes = side.root.solve(vectors.conj())
    weightless = side.root.weightless
    if weightless.size:
        modes = modes.copy()
        modes[weightless] = _extend_modes(side, vectors, sigma, weightless)
    if sinks.basis and side.engine.team.leads:
        sinks.basis.write(0, side.with_masked_rows(modes, sinks.fill))
    if sinks.coefficients:
        _write_images(pod, sinks.coefficients)
    if pod.route.solver == "randomized":
        return _measure_residual(pod, float(np.linalg.norm(sigma)), lambda values: values @ vectors, adjoint(vectors))
    return None


def _extend_modes(side: SnapshotSide, vectors: Array, sigma: Array, rows: Array) -> Array:
    """Compute the modes in rows of X that have no weight, and so are absent from A, as X V / sigma."""

    def visit(part: Part) -> Array:
        anomalies = side.centre(part.block.values, side.dtype)[:, rows]
        return np.asarray(anomalies.T @ (part.values @ vectors / sigma).conj())

    return np.asarray(side.sweep("Modes", visit, Cut()) / sigma)


def _write_images(pod: Decomposition, sink: Sink) -> None:
    """Write A times the kept right singular vectors."""
    images = pod.spectrum.images
    mixing = images.mixing[:, : pod.rank]

    def visit(part: Part) -> int:
        sink.write(part.block.start, part.values @ mixing / pod.side.scale)
        return 0

    images.tall.sweep("Coefficients", visit, Cut())


def _measure_residual(pod: Decomposition, captured: float, left: Callable[[Array], Array], right: Array) -> float:
    """Find ||A - left(A) right|| / ||A||, where `captured` is the norm of that product."""
    total = pod.spectrum.total
    remainder = total - captured**2
    if remainder < _SAFE_TO_SUBTRACT * total:

        def leave(values: Array) -> Array:
            return np.asarray(values - left(values) @ right)

        remainder = pod.side.sweep("Residual", lambda part: part.energy(leave), Cut())
    return math.sqrt(max(remainder, 0) / total)
