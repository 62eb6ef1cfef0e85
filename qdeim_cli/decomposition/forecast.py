"""What can be told of a matrix before any route is chosen: its spectrum, from a few rows, and the cost of a sweep."""

import math

import numpy as np

from ..engine.blocks import reads_short_runs
from ..engine.matrix import Array, length
from ..engine.resources import memory_limit
from ..linalg.dense import adjoint
from .plan import Forecast
from .tall import Tall
from .truncation import Truncation

_SAMPLE_ROWS = 192
_FEWEST_ROWS = 12
_SLOW_BYTE = 200  # the cost of a byte that comes from a disk or a decoder, in the units of `plan.py`


def draw_sample(tall: Tall) -> Array:
    """Read a few rows of A, leaving out those that are zero."""
    count = min(_SAMPLE_ROWS, tall.engine.memory // (8 * tall.matrix.row_bytes))
    sample = tall.sample(max(count, 1))
    return np.asarray(sample[sample.any(axis=1)])


def forecast_spectrum(sample: Array, truncation: Truncation) -> Forecast:
    """Guess the rank and the decay. A sample's spectrum is flatter than the whole matrix's, so it errs to caution."""
    if len(sample) < _FEWEST_ROWS or not np.isfinite(sample).all():
        return Forecast(truncation.rank)
    sigma = _relative_singular_values(sample / np.abs(sample).max())
    telling = len(sigma) // 3  # later values say more about the sample than about the matrix

    rank: int | None = Truncation(truncation.rank, truncation.energy, truncation.rtol).count(sigma)
    is_cut_off = sigma[-1] < 1e-6  # the sample then holds nearly all of the row space
    if rank is not None and rank > telling and not (is_cut_off and rank < 0.9 * len(sigma)):
        rank = truncation.rank

    last = min(rank or len(sigma), len(sigma) if is_cut_off else telling)
    far = min(max(2 * last, 12), telling)
    near = max(far // 3, 2)
    floored = np.maximum(sigma, 1e-16)
    slope = 2 * math.log(floored[near - 1] / floored[far - 1]) / math.log(far / near)
    if floored[far - 1] < 1e-6:  # it has run into rounding, which only looks flat
        slope = max(slope, 10)
    return Forecast(rank, float(sigma[last - 1]), float(np.linalg.norm(sigma)), slope)


def _relative_singular_values(sample: Array) -> Array:
    squares = np.linalg.eigvalsh(sample @ adjoint(sample))[::-1]
    if squares[-1] > 1e-12 * squares[0]:
        return np.asarray(np.sqrt(squares / squares[0]))
    sigma = np.linalg.svd(sample.T, compute_uv=False)
    return np.asarray(sigma / sigma[0])


def forecast_read_cost(tall: Tall) -> float:
    """Guess what reading an entry costs in each sweep, beyond a read from the page cache."""
    engine = tall.engine
    matrix = tall.matrix
    size = length(engine.slab(matrix)) * matrix.stored_row_bytes
    exceeds_cache = size > 0.7 * memory_limit(engine.team.ranks_on_node)
    is_slow = engine.team.combine(exceeds_cache or matrix.storage.costly or reads_short_runs(matrix), max)
    return _SLOW_BYTE * matrix.stored_dtype.itemsize if is_slow else 0.0
