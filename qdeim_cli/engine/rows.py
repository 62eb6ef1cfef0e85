"""Sets of rows: with their values, or as a mask."""

from dataclasses import dataclass

import numpy as np

from .matrix import Array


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
        return Rows(np.concatenate([self.ids, other.ids]), np.concatenate([self.values, other.values]))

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
