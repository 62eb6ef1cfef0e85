"""Sets of rows: with their values, or as a mask."""

from dataclasses import dataclass

import numpy as np

from .matrix import Array, divide_up


@dataclass(frozen=True)
class Rows:
    """K row numbers, and the K x m values in those rows."""

    ids: Array
    values: Array

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Array | slice | list[int]) -> "Rows":
        return Rows(self.ids[which], self.values[which])

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(np.concatenate([self.ids, other.ids]), np.concatenate([self.values, other.values]))

    def distinct(self) -> "Rows":
        """Keep each row once, in ascending order."""
        _, first_places = np.unique(self.ids, return_index=True)
        return self[first_places]

    def nonzero(self) -> "Rows":
        """Drop the rows that are zero throughout."""
        filled = np.asarray(self.values.any(axis=1))
        return self if filled.all() else self[filled]

    def without(self, ids: Array) -> "Rows":
        """Drop the rows with these numbers."""
        unwanted = among(self.ids, ids)
        return self[~unwanted] if unwanted.any() else self


def among(ids: Array, others: Array) -> Array:
    """Tell which of `ids` are in `others`, as `np.isin` does, but without its slow first call."""
    if not len(others):
        return np.zeros(len(ids), bool)
    others = np.sort(others)
    places = np.minimum(np.searchsorted(others, ids), len(others) - 1)
    return np.asarray(others[places] == ids)


class RowMask:
    """A set of row numbers. Row i is bit i % 8 of byte i // 8."""

    def __init__(self, rows: int) -> None:
        self._bits = np.zeros(divide_up(rows, 8), np.uint8)
        self.count = 0

    def add(self, ids: Array) -> None:
        """Put these rows in the set. They may repeat, or be in it already."""
        new = np.unique(ids[~self.contains(ids)])
        bits = (1 << (new & 7)).astype(np.uint8)
        np.bitwise_or.at(self._bits, new >> 3, bits)
        self.count += len(new)

    def contains(self, ids: Array) -> Array:
        """Tell which of these rows are in the set."""
        own_bytes = self._bits[ids >> 3]
        return np.asarray((own_bytes >> (ids & 7)) & 1, bool)
