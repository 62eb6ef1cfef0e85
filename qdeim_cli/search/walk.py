"""Run a rule on a working set, step by step.

In a packed set the gains are estimates. The *leaders* of a step are the rows whose estimates are within rounding of the
best, and they are compared in double precision.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import among
from ..linalg.dense import TIE, row_squares
from .rule import Gain, Rule
from .steps import Steps
from .working_set import WorkingSet

REFRESH_DROP = 16  # downdated sums are recomputed before their error can near the tie tolerance
_LEADERS_PER_STEP = 64  # may be read on average, besides as many rows in all as the working set has
_USED = -1  # the gain of a row that is already chosen


class Pick(NamedTuple):
    id: int
    row: Array
    gain: Gain  # of its step


class _GainTracker:
    """Follows the gains of a working set's rows from step to step. Sums are downdated, as in LAPACK's pivoted QR."""

    def __init__(self, working: WorkingSet) -> None:
        self._working = working
        self._components: Array | None = None  # each row's sum or largest of squared components
        self._largest_fresh = 0.0  # of those, before any downdating

    def advance(self, gain: Gain, used: Array) -> Array:
        """Go on to the step with this gain, and return what each row gains there. `used` are places."""
        sizes = self._update_components(gain, used)
        if gain.slopes is not None:
            sizes = (sizes + gain.base) / self._working.damping(gain.slopes)
        gains = gain.from_sizes(sizes, self._working.squares)
        gains[used] = _USED
        return gains

    def _update_components(self, gain: Gain, used: Array) -> Array:
        if self._components is not None and gain.spent is not None:
            self._components -= self._working.components(Steps(Gain(gain.spent[None])))
            self._components[used] = 0
            is_stale = self._components.max() * REFRESH_DROP <= self._largest_fresh
            if not is_stale:
                return self._components
        self._components = self._working.components(Steps(gain))
        self._components[used] = 0
        self._largest_fresh = self._components.max()
        return self._components

    def find_leaders(self, gain: Gain, gains: Array) -> Array:
        """Return the places whose estimates, at the current step, are within rounding of the best."""
        assert self._components is not None
        best = int(gains.argmax())
        scale = row_squares(gain.directions).max() * self._working.squares[best] * self._largest_fresh
        error = 2 * self._working.noise * math.sqrt(scale)
        total = self._components[best] + gain.base
        relative_error = error / total if total > error else 1
        is_behind = gains < gains[best] * (1 - relative_error)  # false for an estimate that is NaN
        return np.flatnonzero(~is_behind & (gains != _USED))


def walk(rule: Rule, working: WorkingSet, taken: Array | None = None) -> Iterator[Pick]:
    """Yield the rule's picks, other than the rows `taken`. They are exact, or in a packed set almost always so."""
    if taken is None:
        taken = working.ids[:0]
    used = np.flatnonzero(among(working.ids, taken))
    tracker = _GainTracker(working)
    reads_left = len(working.ids)
    while len(used) < len(working.ids):
        gain = rule.gain()
        if not len(gain.directions):
            return
        gains = tracker.advance(gain, used)
        if working.noise:
            leaders = tracker.find_leaders(gain, gains)
            reads_left += _LEADERS_PER_STEP - len(leaders)
            if reads_left < len(leaders):
                working.is_crowded = True
                yield from walk(rule, _exact_subset(working, leaders), working.ids[used])
                return
            rows = working.rows(leaders).values
            best = find_winner(Steps(gain).gains_of(rows)[0], rule.floor) if len(rows) > 1 else 0
            place = leaders[best]
            row = rows[best].copy()
        else:
            place = find_winner(gains, rule.floor)
            row = working.rows(np.array([place])).values[0]
        used = np.append(used, place)
        yield Pick(int(working.ids[place]), row, gain)
        rule = rule.after(row)


def find_winner(gains: Array, floor: float) -> int:
    """Return the first place that ties with the best. If no gain exceeds the floor, all unused places tie."""
    best = gains.max()
    if best > floor:
        return int(np.argmax(gains >= best * (1 - TIE)))
    return int(np.argmax(gains > _USED))


def _exact_subset(working: WorkingSet, leaders: Array) -> WorkingSet:
    """Read the lowest leaders, since ties go to low rows, and every eighth row besides."""
    count = len(working.ids)
    places = np.union1d(leaders[: count // 16 + 1], np.arange(0, count, 8))
    return WorkingSet(working.rows(places))
