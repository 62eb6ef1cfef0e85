"""A *screen* packs rows in low precision, and scores them. See docs/methods.md for the margin that it keeps.

A *packed row* is 32-bit words: its squared norm, its row number in two halves, and its entries. Those are its *reals*,
where a complex entry counts as two. *Tiles* are an array of tiles x words x lanes, with a row in each lane.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array

HEADER_WORDS = 3
SMALLEST_SQUARE = 1e-37  # zero marks a row that cannot be chosen, so no other may round to it


class Coefficients(NamedTuple):
    """A program's numbers, with an entry for each direction. _kernel.c expects them in this order."""

    scale: Array
    carry: Array
    weight: Array
    offset: Array
    constant: Array
    ceiling: Array

    @classmethod
    def zeros(cls, directions: int) -> "Coefficients":
        return cls(*np.zeros((len(cls._fields), directions)))


class Program:
    """What a screen computes from a row a and its unit vector u. For each direction d in turn,

        total = carry total + (scale d u)^2
        value = (|a|^2 (weight total + offset) + constant) / prod(1 + slopes_k |a_k|^2)

    and the score is the largest value, or 0. `directions` are real unit vectors as the screen has rounded them.
    No value from a direction on exceeds |a|^2 times its ceiling, so a screen may stop there.
    """

    def __init__(
        self, directions: Array, coefficients: Coefficients, slopes: Array | None = None, is_complex: bool = False
    ) -> None:
        self.directions = directions
        self.table = np.array(coefficients, np.float32)  # a row for each kind of coefficient
        self.slopes = None if slopes is None else slopes.astype(np.float32, "C")  # a row for each direction
        self.is_complex = is_complex  # an entry of a is two entries of u

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients(*self.table)


class RoundedDirections(NamedTuple):
    stored: Array  # as a program holds them
    values: Array  # what those stand for


class Screen(ABC):
    """The operations that the compiled kernel and its NumPy twin both have."""

    lanes: int
    noise: float  # a component of two unit vectors is seldom off by more

    @abstractmethod
    def words(self, reals: int) -> int:
        """Return the length of a packed row."""

    @abstractmethod
    def row_error(self, reals: int) -> float:
        """Bound how far packing and the products move a unit vector."""

    @abstractmethod
    def round_directions(self, directions: Array) -> RoundedDirections:
        """Round real unit vectors, one in each row, to the screen's precision."""

    @abstractmethod
    def pack(self, values: Array, first_row: int, tiles: Array) -> None:
        """Fill the tiles with these real rows, numbered from `first_row`. Lanes left over have norm 0."""

    @abstractmethod
    def scores(self, tiles: Array, program: Program) -> Array:
        """Compute a score for each lane, in single precision."""

    def above(self, tiles: Array, program: Program, cut: float) -> tuple[Array, Array]:
        """Return the scores above the cut, and their packed rows."""
        scores = self.scores(tiles, program)
        places = np.flatnonzero(scores > cut)
        return scores[places], _rows_at(tiles, places)

    def count_tiles(self, rows: int) -> int:
        return (rows + self.lanes - 1) // self.lanes

    def empty_tiles(self, rows: int, reals: int) -> Array:
        return np.empty((self.count_tiles(rows), self.words(reals), self.lanes), np.int32)

    def packed_rows(self, ids: Array, values: Array) -> Array:
        """Pack rows with any numbers, as rows x words."""
        reals = as_reals(values)
        tiles = self.empty_tiles(*reals.shape)
        self.pack(reals, 0, tiles)
        rows = _rows_at(tiles, np.arange(len(ids)))
        rows[:, 1:HEADER_WORDS] = halves_of(ids)
        return rows

    def tiled(self, rows: Array) -> Array:
        """Make tiles from packed rows. Lanes left over are zero."""
        full, rest = divmod(len(rows), self.lanes)
        words = rows.shape[1]
        tiles = np.empty((self.count_tiles(len(rows)), words, self.lanes), np.int32)
        tiles[:full] = rows[: full * self.lanes].reshape(full, self.lanes, words).transpose(0, 2, 1)
        if rest:
            tiles[full] = 0
            tiles[full, :, :rest] = rows[-rest:].T
        return tiles


def as_reals(values: Array) -> Array:
    """Return the values in C order, with the two parts of a complex entry side by side."""
    return np.ascontiguousarray(values).view(np.float64)


def squares_of(tiles: Array) -> Array:
    """Return the squared norm in each lane."""
    return tiles[:, 0].view(np.float32).ravel()


def ids_of(rows: Array) -> Array:
    """Return the row numbers of packed rows."""
    return np.ascontiguousarray(rows[:, 1:HEADER_WORDS]).view(np.int64).reshape(-1)


def halves_of(ids: Array) -> Array:
    """Split k row numbers into k x 2 words."""
    return ids.astype(np.int64).view(np.int32).reshape(-1, 2)


def _rows_at(tiles: Array, places: Array) -> Array:
    """Take packed rows out of tiles. Places count along the lanes and then the tiles."""
    tile, lane = np.divmod(places, tiles.shape[2])
    return np.asarray(tiles[tile, :, lane])
