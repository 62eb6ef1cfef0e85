"""Programs for a screen: estimates of a step's components, and a test that no rival of a proposal can fail."""

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares
from .screens import Program, Screen
from .steps import Steps

_SINGLE_EPS = 2.0**-23
_LARGEST = 1e30  # single precision must not overflow


def _real_units(directions: Array) -> tuple[Array, Array]:
    """Real unit vectors and their lengths. A complex direction gives two: its real and its imaginary component."""
    if directions.dtype.kind == "c":
        pairs = np.stack([directions.conj(), 1j * directions.conj()], axis=1)
        directions = np.ascontiguousarray(pairs).view(np.float64).reshape(2 * len(directions), -1)
    lengths = np.sqrt(row_squares(directions))
    return directions / np.maximum(lengths, 1e-300)[:, None], lengths


def estimating(screen: Screen, steps: Steps) -> tuple[Program, float]:
    """For a single step: a program whose scores, times the factor, are about `steps.components`."""
    units, lengths = _real_units(steps.directions)
    longest = lengths.max() or 1.0
    coefficients = np.zeros((6, len(units)))
    coefficients[0], coefficients[2], coefficients[5] = lengths / longest, 1, _LARGEST
    coefficients[1, 1 :: 1 if steps.summed else 2] = steps.summed or len(units) > len(steps.directions)
    return Program(screen.rounded(units)[0], coefficients), longest**2


def damping(screen: Screen, slopes: Array, pairs: bool) -> Program:
    """Its scores are about 1 / prod(1 + slopes |a|^2)."""
    nothing = screen.rounded(np.zeros((1, 1)))[0]
    return Program(nothing, np.array([[0, 0, 0, 0, 1, np.inf]]).T, np.minimum(slopes, _LARGEST)[None], pairs)


def squared_norms(screen: Screen) -> Program:
    return Program(screen.rounded(np.zeros((1, 1)))[0], np.array([[0, 0, 0, 1, 0, 1]]).T)


def testing(screen: Screen, steps: Steps, bars: Array, typical: Array, peak: float) -> Program | None:
    """A row whose gain reaches the bar at any step scores at least 1. None if single precision lacks the range.

    `typical` holds the squared norm of each step's proposed row, near which the test is tightest. `peak` bounds all.
    """
    units, lengths = (part[::-1] for part in _real_units(steps.directions))  # sums grow from the last step backwards
    parts = len(units) // len(steps.directions)
    stored, rounded = screen.rounded(units)
    step = np.repeat(np.arange(len(steps)), parts * steps.counts)[::-1]
    # Directions form groups. Each group ends with a total that must be tested.
    ends = np.append(step[1:] != step[:-1], True) if steps.summed else np.arange(len(step)) % parts == parts - 1
    carry = np.ones(len(step), bool) if steps.summed else np.roll(~ends, 1)

    def norms(matrix: Array) -> Array:
        """At the end of each group, a bound on the 2-norm of the rows that make up its total."""
        if not steps.summed:
            return np.asarray(np.sqrt(row_squares(matrix).reshape(-1, parts).sum(axis=1).repeat(parts)))
        gershgorin = np.abs(matrix @ matrix.T).sum(axis=1).max()
        return np.asarray(np.sqrt(np.minimum(np.cumsum(row_squares(matrix)), gershgorin)))

    moved = screen.row_error(units.shape[1])
    reach = norms(units * lengths[:, None])
    margin = moved * reach + (1 + moved) * norms((rounded - units) * lengths[:, None])
    fixed, growth = np.array([gain.needed(bar) for gain, bar in zip(steps.gains, bars, strict=True)]).T
    level = fixed + growth * typical  # the size at which a typical row scores 1
    base = np.array([gain.base for gain in steps.gains])
    # (x + margin)^2 <= (1 + t) x^2 + (1 + 1/t) margin^2 for any t > 0, with equality where x = margin / t.
    t = np.maximum(margin * np.sqrt(typical / level)[step], 1e-30)
    slack = 1 + (len(step) + 4 * steps.gains[0].directions.shape[1] + 32) * _SINGLE_EPS
    unit = np.full(len(step), level.min()) if steps.summed else level[step]
    scale = lengths / np.sqrt(unit)
    weight = slack * (1 + t) * unit / level[step]
    offset = (slack * (1 + 1 / t) * margin**2 - growth[step] / slack) / level[step]
    constant = slack * (1 + (base - fixed) / level)[step]
    slopes = None
    if (last := steps.gains[-1].slopes) is not None:
        slopes = np.zeros((len(steps), max(len(last), 1)))
        for row, gain in zip(slopes, steps.gains, strict=True):
            assert gain.slopes is not None
            row[: len(gain.slopes)] = gain.slopes
        slopes = np.minimum(slopes, _LARGEST / max(peak, 1))[step] * ends[:, None]
    largest = np.array([(scale**2).sum() * weight.max(), np.abs(offset).max(), constant.max()])
    if not (largest * max(peak, 1) < _LARGEST).all() or weight.min() < 1 / _LARGEST:
        return None
    highest = np.where(constant > 0, np.inf, slack * weight * (reach + margin) ** 2 / unit + np.abs(offset))
    ceiling = np.maximum.accumulate(np.where(ends, highest, 0)[::-1])[::-1]
    coefficients = np.array([scale, carry, weight * ends, offset * ends, constant * ends, ceiling])
    return Program(stored, coefficients, slopes, parts == 2)
