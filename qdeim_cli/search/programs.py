"""Programs for a screen: estimates of a step's gains, and a test that no rival of a proposal can fail.

`screens.Program` defines what a program computes. docs/methods.md derives the test's margin.
"""

from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares
from .screens import Coefficients, Program, Screen
from .steps import Steps

_SINGLE_EPS = 2.0**-23
_LARGEST = 1e30  # single precision must not overflow


class _Groups(NamedTuple):
    """How a test's real directions add up. They run from the last step to the first, since sums grow that way.

    A *group* is consecutive directions that end with a total to be tested. Each array has an entry for each direction.
    """

    step: Array
    ends: Array  # whether it is the last of its group
    carries: Array  # whether it adds to the total before it
    summed: bool
    parts: int  # real directions for each of the rule's: 2 if those are complex


def squared_norms(screen: Screen) -> Program:
    """Make a program whose scores are the rows' squared norms."""
    coefficients = Coefficients.zeros(1)
    coefficients.offset[0] = 1
    coefficients.ceiling[0] = 1
    return Program(_zero_direction(screen), coefficients)


def inverse_damping(screen: Screen, slopes: Array, is_complex: bool) -> Program:
    """Make a program whose scores are about 1 / prod(1 + slopes_k |a_k|^2)."""
    coefficients = Coefficients.zeros(1)
    coefficients.constant[0] = 1
    coefficients.ceiling[0] = np.inf
    return Program(_zero_direction(screen), coefficients, np.minimum(slopes, _LARGEST)[None], is_complex)


def component_estimate(screen: Screen, step: Steps) -> tuple[Program, float]:
    """Make a program for a single step, and a factor. Its scores times the factor are about `step.components`."""
    units, lengths = _real_units(step.directions)
    longest = lengths.max() or 1.0
    coefficients = Coefficients.zeros(len(units))
    coefficients.scale[:] = lengths / longest
    coefficients.weight[:] = 1
    coefficients.ceiling[:] = _LARGEST
    if step.summed:
        coefficients.carry[1:] = 1
    elif len(units) > len(step.directions):  # an imaginary component adds to its real one
        coefficients.carry[1::2] = 1
    return Program(screen.round_directions(units).stored, coefficients), longest**2


@np.errstate(over="ignore", divide="ignore", invalid="ignore")  # the range is checked before the program is made
def rival_test(screen: Screen, steps: Steps, bars: Array, typical: Array, peak: float) -> Program | None:
    """Make a program in which a row scores at least 1 if its gain reaches the bar at any step.

    `typical` holds the squared norm of each step's proposed row, near which the test is tightest. `peak` bounds all
    squared norms. Return None if single precision lacks the range.
    """
    units, lengths = _real_units(steps.directions)
    units, lengths = units[::-1], lengths[::-1]
    groups = _group_directions(steps, parts=len(units) // len(steps.directions))
    step, ends = groups.step, groups.ends

    # Rounding the row and the directions moves the root of a group's total by at most the margin.
    rounded = screen.round_directions(units)
    row_error = screen.row_error(units.shape[1])
    norm = _bound_norms(units * lengths[:, None], groups)
    direction_error = _bound_norms((rounded.values - units) * lengths[:, None], groups)
    margin = row_error * norm + (1 + row_error) * direction_error

    fixed, growth = np.array([gain.size_needed(bar) for gain, bar in zip(steps.gains, bars, strict=True)]).T
    level = fixed + growth * typical  # the size at which a typical row scores 1
    base = np.array([gain.base for gain in steps.gains])
    # (x + margin)^2 <= (1 + t) x^2 + (1 + 1/t) margin^2 for any t > 0, with equality where x = margin / t.
    t = np.maximum(margin * np.sqrt(typical / level)[step], 1e-30)
    modes = steps.gains[0].directions.shape[1]
    slack = 1 + (len(step) + 4 * modes + 32) * _SINGLE_EPS  # the worst rounding of the screen's own sums
    unit = np.full(len(step), level.min()) if steps.summed else level[step]  # in which totals are counted

    scale = lengths / np.sqrt(unit)
    weight = slack * (1 + t) * unit / level[step]
    offset = (slack * (1 + 1 / t) * margin**2 - growth[step] / slack) / level[step]
    constant = slack * (1 + (base - fixed) / level)[step]
    largest = np.array([(scale**2).sum() * weight.max(), np.abs(offset).max(), constant.max()])
    if not (largest * max(peak, 1) < _LARGEST).all() or weight.min() < 1 / _LARGEST:
        return None

    highest = np.where(constant > 0, np.inf, slack * weight * (norm + margin) ** 2 / unit + np.abs(offset))
    ceiling = np.maximum.accumulate(np.where(ends, highest, 0)[::-1])[::-1]
    coefficients = Coefficients(scale, groups.carries, weight * ends, offset * ends, constant * ends, ceiling)
    return Program(rounded.stored, coefficients, _stack_slopes(steps, groups, peak), is_complex=groups.parts == 2)


def _zero_direction(screen: Screen) -> Array:
    return screen.round_directions(np.zeros((1, 1))).stored


def _real_units(directions: Array) -> tuple[Array, Array]:
    """Return real unit vectors and their lengths. A complex direction gives two: its real and imaginary component."""
    if directions.dtype.kind == "c":
        pairs = np.stack([directions.conj(), 1j * directions.conj()], axis=1)
        directions = np.ascontiguousarray(pairs).view(np.float64).reshape(2 * len(directions), -1)
    lengths = np.sqrt(row_squares(directions))
    return directions / np.maximum(lengths, 1e-300)[:, None], lengths


def _group_directions(steps: Steps, parts: int) -> _Groups:
    """Group the real directions: by step where gains are sums, and else by the rule's direction that they came from."""
    step = np.repeat(np.arange(len(steps)), parts * steps.counts)[::-1]
    if steps.summed:
        ends = np.append(step[1:] != step[:-1], True)
        carries = np.ones(len(step), bool)
    else:
        ends = np.arange(len(step)) % parts == parts - 1
        carries = np.roll(~ends, 1)
    return _Groups(step, ends, carries, steps.summed, parts)


def _bound_norms(matrix: Array, groups: _Groups) -> Array:
    """Bound, at the end of each group, the 2-norm of the matrix's rows that make up its total."""
    if not groups.summed:
        group_squares = row_squares(matrix).reshape(-1, groups.parts).sum(axis=1)
        return np.asarray(np.sqrt(group_squares.repeat(groups.parts)))
    gershgorin = np.abs(matrix @ matrix.T).sum(axis=1).max()
    frobenius = np.cumsum(row_squares(matrix))
    return np.asarray(np.sqrt(np.minimum(frobenius, gershgorin)))


def _stack_slopes(steps: Steps, groups: _Groups, peak: float) -> Array | None:
    """Return a row of slopes for each direction, which is zero unless it ends a group. None if there is no damping."""
    widest = steps.gains[-1].slopes
    if widest is None:
        return None
    by_step = np.zeros((len(steps), max(len(widest), 1)))
    for row, gain in zip(by_step, steps.gains, strict=True):
        assert gain.slopes is not None
        row[: len(gain.slopes)] = gain.slopes
    return np.asarray(np.minimum(by_step, _LARGEST / max(peak, 1))[groups.step] * groups.ends[:, None])
