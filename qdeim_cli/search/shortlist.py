"""Rows gathered from the blocks of a sweep, in memory that does not grow with n.

A row's *key* is one integer, with its score in the high bits and its row number, reversed, in the low ones.
"""

import threading

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, split
from ..engine.rows import Rows
from ..engine.team import Team

_MOVED_ROWS = 1024  # at once, to keep the temporary small
_ID_BITS = 40
_LAST_ID = (1 << _ID_BITS) - 1
_DROPPED_BITS = 8  # of a score in single precision
_FREE = -1  # the key of an empty slot


def ranking_keys(ids: Array, scores: Array) -> Array:
    """Return distinct integers that order rows by score, rounded to 16 bits, and then put the lowest row first."""
    with np.errstate(over="ignore"):  # a score beyond single precision ranks as infinite
        bits = scores.astype(np.float32).view(np.uint32).astype(np.int64)  # positive floats are ordered as their bits
    rounded = (bits + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS
    return np.asarray(rounded << _ID_BITS | (_LAST_ID - ids))


def _ids_in(keys: Array) -> Array:
    return np.asarray(_LAST_ID - (keys & _LAST_ID))


def _score_below(key: int) -> float:
    """Return the next rounded score below the one in this key."""
    rounded = max((key >> _ID_BITS) - 1, 0)
    return float(np.uint32(rounded << _DROPPED_BITS).view(np.float32))


def _largest(keys: Array, count: int) -> Array:
    """Return the `count` largest keys, in no order."""
    if len(keys) <= count:
        return keys
    return np.partition(keys, len(keys) - count)[-count:]


class Shortlist:
    """The `size` rows of highest score above `floor` among those offered, whatever the order of the offers."""

    def __init__(self, size: int, width: int, dtype: np.dtype, floor: float = 0.0) -> None:
        self.size = size
        self.floor = floor
        slots = size + size // 3 + 1  # the spare ones take arrivals between evictions
        self._keys = np.full(slots, _FREE, np.int64)
        self._values = np.empty((slots, width), dtype)
        self._free = np.arange(slots)
        self._lock = threading.Lock()

    def offer(self, ids: Array, scores: Array, values: Array) -> None:
        """Consider k rows, with k x width values, from any thread."""
        places = np.flatnonzero(scores > self.floor)
        if not len(places):
            return
        keys = ranking_keys(ids[places], scores[places])
        with self._lock:
            if len(keys) > len(self._free):
                entering = keys >= self._evict(keys)
                places = places[entering]
                keys = keys[entering]
            slots = self._free[: len(keys)]
            self._free = self._free[len(keys) :]
            self._keys[slots] = keys
            self._values[slots] = values if len(places) == len(values) else values[places]

    def best(self, team: Team) -> Rows:
        """Return the list over all ranks, best first."""
        rows = self.collect(team)
        return rows[np.argsort(-self._keys[: len(rows)])]

    def collect(self, team: Team) -> Rows:
        """Return the list over all ranks, in no order. It is gathered in place, so no more can be offered."""
        own = _largest(self._keys[self._keys >= 0], self.size)
        listed = team.combine(own, lambda first, second: _largest(np.concatenate([first, second]), self.size))
        slots = np.flatnonzero(self._keys >= listed.min(initial=np.iinfo(np.int64).max))
        self._move_to_top(slots)
        count = team.share_rows(slice(0, len(slots)), self._keys, self._values)
        return Rows(_ids_in(self._keys[:count]), self._values[:count])

    def _evict(self, arriving: Array) -> int:
        """Free the slots of rows that can no longer make the list, and return the lowest key that can."""
        lowest = int(_largest(np.concatenate([self._keys, arriving]), self.size).min())
        self._free = np.flatnonzero(self._keys < lowest)
        self._keys[self._free] = _FREE
        self.floor = max(self.floor, _score_below(lowest))
        return lowest

    def _move_to_top(self, slots: Array) -> None:
        """Put the rows of these k slots into the first k, moving as few as possible."""
        count = len(slots)
        is_hole = np.ones(count, bool)
        is_hole[slots[slots < count]] = False
        holes = np.flatnonzero(is_hole)
        outside = slots[slots >= count]
        self._keys[holes] = self._keys[outside]
        for part in split(slice(0, len(holes)), _MOVED_ROWS):
            self._values[holes[part]] = self._values[outside[part]]


class RowCopier:
    """Copies the rows with these ascending numbers out of the blocks of a sweep."""

    def __init__(self, ids: Array, width: int, dtype: np.dtype) -> None:
        self._ids = ids
        self._values = np.empty((len(ids), width), dtype)

    def offer(self, block: Block) -> None:
        """Copy the wanted rows that are in this block."""
        here = self._places_within(block.rows)
        self._values[here] = block.values[self._ids[here] - block.start]

    def collect(self, team: Team, slab: slice) -> Rows:
        """Return all the rows, once each rank has swept its slab."""
        team.share_rows(self._places_within(slab), self._values)
        return Rows(self._ids, self._values)

    def _places_within(self, rows: slice) -> slice:
        start, stop = np.searchsorted(self._ids, [rows.start, rows.stop])
        return slice(start, stop)
