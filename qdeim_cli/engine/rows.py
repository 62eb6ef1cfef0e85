"""Sets of rows: with their values, as a mask, and as a running list of the best."""

import threading
from dataclasses import dataclass

import numpy as np

from .blocks import Block
from .matrix import Array
from .sweep import concatenate
from .team import Team

_ID_BITS = 40
_LAST_ID = (1 << _ID_BITS) - 1


@dataclass(frozen=True)
class Rows:
    """Row numbers and the values in those rows."""

    ids: Array
    values: Array

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Array | slice | list[int]) -> "Rows":
        return Rows(self.ids[which], self.values[which])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows.joined([self, other])

    @staticmethod
    def joined(parts: "list[Rows]") -> "Rows":
        return Rows(np.concatenate([part.ids for part in parts]), np.concatenate([part.values for part in parts]))

    def distinct(self) -> "Rows":
        """Each row once, in ascending order."""
        return self[np.unique(self.ids, return_index=True)[1]]

    def nonzero(self) -> "Rows":
        filled = np.asarray(self.values.any(axis=1))
        return self if filled.all() else self[filled]

    def without(self, ids: Array) -> "Rows":
        unwanted = among(self.ids, ids)
        return self[~unwanted] if unwanted.any() else self


def among(ids: Array, others: Array) -> Array:
    """`np.isin` for row numbers, without its slow first call."""
    if not len(others):
        return np.zeros(len(ids), bool)
    others = np.sort(others)
    return np.asarray(others[np.minimum(np.searchsorted(others, ids), len(others) - 1)] == ids)


class RowMask:
    """A set of row numbers, one bit each."""

    def __init__(self, rows: int) -> None:
        self._bits = np.zeros((rows + 7) // 8, np.uint8)
        self._rows = rows
        self.count = 0

    def add(self, ids: Array) -> None:
        ids = np.unique(ids[~self.contains(ids)])
        np.bitwise_or.at(self._bits, ids >> 3, (1 << (ids & 7)).astype(np.uint8))
        self.count += len(ids)

    def contains(self, ids: Array) -> Array:
        return np.asarray((self._bits[ids >> 3] >> (ids & 7)) & 1, bool)


def _keys(ids: Array, scores: Array) -> Array:
    """Distinct integers that order rows by score, rounded to 16 bits, and then put the lowest row first."""
    leading = (scores.astype(np.float32).view(np.uint32).astype(np.int64) + 128) >> 8
    return np.asarray(leading << _ID_BITS | (_LAST_ID - ids))


def _largest(keys: Array, count: int) -> Array:
    return np.partition(keys, len(keys) - count)[-count:] if len(keys) > count else keys


class Shortlist:
    """The `size` rows of highest positive score among those offered, whatever the order of the offers."""

    def __init__(self, size: int, width: int, dtype: np.dtype) -> None:
        self.size = size
        slots = size + size // 2
        self._keys = np.empty(slots, np.int64)
        self._values = np.empty((slots, width), dtype)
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
        keys = _keys(ids[places], scores[places])
        with self._lock:
            if len(keys) > len(self._free):
                entering = keys >= self._evict(keys)
                places, keys = places[entering], keys[entering]
            slots, self._free = self._free[: len(keys)], self._free[len(keys) :]
            self._keys[slots] = keys
            self._values[slots] = values[places, : self._values.shape[1]]

    def _evict(self, arriving: Array) -> int:
        """Free the slots of rows that can no longer make the list, and return the lowest key that can."""
        lowest = int(_largest(np.concatenate([self._keys, arriving]), self.size).min())
        self._free = np.flatnonzero(self._keys < lowest)
        self._keys[self._free] = -1
        just_below = np.uint32(max((lowest >> _ID_BITS) - 1, 0) << 8).view(np.float32)
        self._floor = max(self._floor, float(just_below))
        return lowest

    def collect(self, team: Team) -> Rows:
        """The list over all ranks, best first."""
        best = team.combine(
            _largest(self._keys[self._keys >= 0], self.size), lambda *both: _largest(np.concatenate(both), self.size)
        )
        slots = np.flatnonzero(self._keys >= best.min(initial=np.iinfo(np.int64).max))
        slots = slots[np.argsort(-self._keys[slots])]
        keys, values = team.combine((self._keys[slots], self._values[slots]), concatenate)
        rows = Rows(_LAST_ID - (keys & _LAST_ID), values)
        return rows[np.argsort(-keys)] if team.size > 1 else rows


class Picker:
    """Copies given rows out of the blocks of a sweep."""

    def __init__(self, ids: Array, width: int, dtype: np.dtype) -> None:
        self._ids = ids
        self._values = np.empty((len(ids), width), dtype)
        self._seen = np.zeros(len(ids), bool)

    def offer(self, block: Block) -> None:
        here = slice(*np.searchsorted(self._ids, [block.rows.start, block.rows.stop]))
        self._values[here] = block.values[self._ids[here] - block.start]
        self._seen[here] = True

    def collect(self, team: Team) -> Rows:
        seen = self._seen if team.size > 1 else slice(None)
        return Rows(*team.combine((self._ids[seen], self._values[seen]), concatenate))
