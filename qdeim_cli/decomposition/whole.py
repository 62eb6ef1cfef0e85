"""The route that finds the whole spectrum: rotate, then take the Gram matrix.

The plain Gram matrix loses every mode below 1e-8 sigma_1. That of A V, with V close to the right singular vectors,
has nearly orthogonal columns and keeps them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..linalg.dense import adjoint, triangle, uniform_hash
from .plan import LONGEST_WHOLE_SPECTRUM, whole_spectrum_bytes
from .spectrum import Images, Measured, Spectrum, factor_gram, standard_phases
from .tall import Tall

Wanted = Callable[[Array], int]  # how many leading singular values must be accurate, given estimates of all

_ACCURACY = 1e-14
_MAX_SWEEPS = 5
_PROBES = 8
_CAUTION = 10  # eight probes underestimate an energy by this much once in a thousand, and by 100 once in 10^7
_MILD = 0.02  # down to this fraction of sigma_1, the plain Gram matrix is accurate enough


class _SampleSvd(NamedTuple):
    sigma: Array  # as fractions of the first
    rotation: Array  # the right singular vectors


def count_accurate(spectrum: Spectrum) -> int:
    """Count the leading singular values that are as good as LAPACK's."""
    return int(np.logical_and.accumulate(spectrum.errors <= _ACCURACY * spectrum.sigma[0]).sum())


def find_whole_spectrum(tall: Tall, wanted: Wanted) -> Spectrum:
    _require_room(tall)
    sample = _decompose_sample(tall, wanted)
    if sample is None:
        return refine(tall, None, wanted)
    spectrum = _skip_empty_directions(tall, sample, wanted)
    if spectrum is None:
        return refine(tall, sample.rotation, wanted)
    return spectrum


def refine(tall: Tall, rotation: Array | None, wanted: Wanted) -> Spectrum:
    """Find the SVD of A on the span of `rotation`, with ever better rotations until rounding no longer matters."""
    for _ in range(_MAX_SWEEPS):
        spectrum = _sweep(tall, rotation)
        if _suffices(spectrum, wanted):
            return spectrum
        rotation = spectrum.vectors
        del spectrum  # its square matrices must not outlive the next sweep
    raise QdeimError(f"{tall.matrix.name}: the singular values did not settle; is the file being rewritten?")


def _require_room(tall: Tall) -> None:
    name = tall.matrix.name
    order = tall.matrix.shape[1]
    if order > LONGEST_WHOLE_SPECTRUM:
        raise QdeimError(
            f"{name}: this run needs all {order:,} singular values, which is past the limit of "
            f"{LONGEST_WHOLE_SPECTRUM:,}; ask for fewer modes with --rank, and leave out --singular-values"
        )
    needed = whole_spectrum_bytes(order, tall.matrix.dtype.itemsize)
    tall.engine.require(needed, f"{name}: the {order} x {order} work")


def _suffices(spectrum: Spectrum, wanted: Wanted) -> bool:
    return count_accurate(spectrum) >= min(wanted(spectrum.sigma + spectrum.errors), len(spectrum.sigma))


def _smallest_wanted(sigma: Array, wanted: Wanted) -> float:
    return float(sigma[min(wanted(sigma), len(sigma)) - 1])


def _decompose_sample(tall: Tall, wanted: Wanted) -> _SampleSvd | None:
    """Find the SVD of a few rows. Return None where that would not pay, or they show that no rotation is needed."""
    rows, order = tall.matrix.shape
    if rows < 50 * order:
        return None
    sample = tall.sample(min(4 * order, tall.engine.memory // (5 * tall.matrix.row_bytes)))
    peak = np.abs(sample).max()
    if not 1e-300 < peak < np.inf:
        return None
    sample = sample / peak
    with tall.engine.dense_work(order):
        squares = np.maximum(np.linalg.eigvalsh(adjoint(sample) @ sample)[::-1], 0)
        if _smallest_wanted(np.sqrt(squares / squares[0]), wanted) >= _MILD:
            return None
        _, sigma, rotation = np.linalg.svd(triangle(sample))
    return _SampleSvd(sigma / sigma[0], adjoint(rotation))


def _skip_empty_directions(tall: Tall, sample: _SampleSvd, wanted: Wanted) -> Spectrum | None:
    """Try one sweep in which a few random mixtures stand for all directions whose energy is far below rounding."""
    order = len(sample.rotation)
    negligible = _ACCURACY * _smallest_wanted(sample.sigma, wanted) / (100 * _CAUTION)
    needed = int((np.cumsum(sample.sigma[::-1] ** 2) > negligible).sum())
    if needed + _PROBES >= 0.7 * order or wanted(sample.sigma) > needed:
        return None
    skipped = order - needed
    noise = uniform_hash(np.arange(skipped * _PROBES)).reshape(skipped, _PROBES) - 0.5
    probes = sample.rotation[:, needed:] @ np.linalg.qr(noise)[0]
    spectrum = _sweep(tall, np.hstack([sample.rotation[:, :needed], probes]), skipped)
    if _suffices(spectrum, wanted) and wanted(spectrum.sigma) <= needed:
        return spectrum
    return None


def _sweep(tall: Tall, rotation: Array | None, skipped: int = 0) -> Spectrum:
    """Find the SVD of A V. If directions were `skipped`, V's last columns are the mixtures that stand for them."""
    gram, census = tall.gram(rotation)
    small = factor_gram(tall, gram)
    skipped_energy = _CAUTION * skipped * np.abs(gram.diagonal()[-_PROBES:]).mean()
    small = small._replace(exposure=small.exposure + skipped_energy)

    vectors = small.turn
    measured = None
    if rotation is not None:
        measured = Measured(rotation, gram)
        with tall.engine.dense_work(len(gram)):
            vectors = rotation @ vectors
    vectors = vectors * standard_phases(vectors)
    total = float(small.sigma @ small.sigma)
    return Spectrum(small.sigma, small.errors, vectors, Images(tall, vectors, measured), census, total, is_whole=True)
