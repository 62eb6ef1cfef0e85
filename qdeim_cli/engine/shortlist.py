"""Rows gathered from the blocks of a sweep, in memory that does not grow with n."""

import threading

import numpy as np

from .blocks import Block
from .matrix import Array, split
from .rows import Rows
from .sweep import concatenate
from .team import Team

_MOVED_ROWS = 1024  # at once, to keep the temporary small
_ID_BITS = 40
_LAST_ID = (1 << _ID_BITS) - 1


def ranking_keys(ids: Array, scores: Array) -> Array:
    """Distinct integers that order rows by score, rounded to 16 bits, and then put the lowest row first."""
    leading = (scores.astype(np.float32).view(np.uint32).astype(np.int64) + 128) >> 8
    return np.asarray(leading << _ID_BITS | (_LAST_ID - ids))


def _ids(keys: Array) -> Array:
    return np.asarray(_LAST_ID - (keys & _LAST_ID))


def _largest(keys: Array, count: int) -> Array:
    return np.partition(keys, len(keys) - count)[-count:] if len(keys) > count else keys


class Shortlist:
    """The `size` rows of highest positive score among those offered, whatever the order of the offers.

    Its `spare` slots take arrivals between evictions, and the rows that `collect` is asked to add.
    """

    def __init__(self, size: int, width: int, dtype: np.dtype, spare: int) -> None:
        self.size = size
        self._keys = np.empty(size + spare, np.int64)
        self._values = np.empty((size + spare, width), dtype)
        self._lock = threading.Lock()
        self.reset()

    def reset(self, floor: float = 0.0) -> None:
        """Start afresh, and ignore scores up to `floor`."""
        self._keys[:] = -1
        self._free = np.arange(len(self._keys))
        self._floor = floor

    def offer(self, ids: Array, scores: Array, values: Array) -> None:
        places = np.flatnonzero(scores > self._floor)
        if not len(places):
            return
        keys = ranking_keys(ids[places], scores[places])
        with self._lock:
            if len(keys) > len(self._free):
                entering = keys >= self._evict(keys)
                places, keys = places[entering], keys[entering]
            slots, self._free = self._free[: len(keys)], self._free[len(keys) :]
            self._keys[slots] = keys
            self._values[slots] = values if len(places) == len(values) else values[places]

    def _evict(self, arriving: Array) -> int:
        """Free the slots of rows that can no longer make the list, and return the lowest key that can."""
        lowest = int(_largest(np.concatenate([self._keys, arriving]), self.size).min())
        self._free = np.flatnonzero(self._keys < lowest)
        self._keys[self._free] = -1
        just_below = np.uint32(max((lowest >> _ID_BITS) - 1, 0) << 8).view(np.float32)
        self._floor = max(self._floor, float(just_below))
        return lowest

    def _slots_of_best(self, team: Team, count: int) -> Array:
        best = team.combine(
            _largest(self._keys[self._keys >= 0], count), lambda *both: _largest(np.concatenate(both), count)
        )
        return np.flatnonzero(self._keys >= best.min(initial=np.iinfo(np.int64).max))

    def best(self, team: Team, count: int) -> Rows:
        """A copy of the top of the list over all ranks, best first."""
        slots = self._slots_of_best(team, min(count, self.size))
        keys, values = team.combine((self._keys[slots], self._values[slots]), concatenate)
        return Rows(_ids(keys), values)[np.argsort(-keys)]

    def collect(self, team: Team, extras: list[Rows]) -> Rows:
        """The list over all ranks and the extras, in no order and perhaps with repeats.

        The values are this list's own memory, which spares a copy: they last until the next `reset`.
        """
        slots = self._slots_of_best(team, self.size)
        outside = slots[slots >= len(slots)]
        holes = np.flatnonzero(np.bincount(slots, minlength=len(slots))[: len(slots)] == 0)
        self._keys[holes] = self._keys[outside]
        for part in split(slice(0, len(holes)), _MOVED_ROWS):
            self._values[holes[part]] = self._values[outside[part]]
        count = team.share_rows(slice(0, len(slots)), self._keys, self._values)
        ids = np.concatenate([_ids(self._keys[:count]), *(rows.ids for rows in extras)])
        if extras:
            np.concatenate([rows.values for rows in extras], out=self._values[count : len(ids)])
        return Rows(ids, self._values[: len(ids)])


class Picker:
    """Copies given rows out of the blocks of a sweep."""

    def __init__(self, ids: Array, width: int, dtype: np.dtype) -> None:
        self._ids = ids
        self._values = np.empty((len(ids), width), dtype)

    def _places(self, rows: slice) -> slice:
        return slice(*np.searchsorted(self._ids, [rows.start, rows.stop]))

    def offer(self, block: Block) -> None:
        here = self._places(block.rows)
        self._values[here] = block.values[self._ids[here] - block.start]

    def collect(self, team: Team, slab: slice) -> Rows:
        """All the rows, once each rank has swept its slab."""
        team.share_rows(self._places(slab), self._values)
        return Rows(self._ids, self._values)
