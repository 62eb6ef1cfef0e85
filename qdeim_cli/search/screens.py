"""Rows packed in low precision, and the loop that scores them. See docs/methods.md for the margin that it keeps.

A packed row is 32-bit words: its squared norm, its row number in two halves, and its entries, where a complex
entry counts as two real ones. *Tiles* are an array of tiles x words x lanes, with a row in each lane.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..engine.matrix import Array

HEADER_WORDS = 3
SMALLEST_SQUARE = 1e-37  # zero marks a row that cannot be chosen, so no other may round to it


class Program:
    """What a screen computes from a row a and its unit vector u. For each direction d in turn,

        total = carry total + (scale d u)^2
        value = (|a|^2 (weight total + offset) + constant) / prod(1 + slopes |a|^2)

    and the score is the largest value, or 0. `directions` are real unit vectors as the screen has rounded them.
    No value from a direction on exceeds |a|^2 times its ceiling, so a screen may stop there.
    """

    def __init__(self, directions: Array, coefficients: Array, slopes: Array | None = None, pairs: bool = False):
        self.directions = directions
        self.coefficients = coefficients.astype(
            np.float32, "C"
        )  # rows: scale, carry, weight, offset, constant, ceiling
        self.slopes = None if slopes is None else slopes.astype(np.float32, "C")  # a row for each direction
        self.pairs = pairs  # an entry of a is two entries of u


class Screen(ABC):
    lanes: int
    noise: float  # a component of two unit vectors is seldom off by more

    @abstractmethod
    def words(self, reals: int) -> int:
        """The length of a packed row."""

    @abstractmethod
    def row_error(self, reals: int) -> float:
        """A bound on how far packing and the products move a unit vector."""

    @abstractmethod
    def rounded(self, directions: Array) -> tuple[Array, Array]:
        """Real unit vectors as `scores` takes them, and the values that those stand for."""

    @abstractmethod
    def pack(self, values: Array, first_row: int, tiles: Array) -> None:
        """Fill the tiles with these real rows, numbered from `first_row`. Lanes left over have norm 0."""

    @abstractmethod
    def scores(self, tiles: Array, program: Program) -> Array:
        """One for each lane, in single precision."""

    def above(self, tiles: Array, program: Program, cut: float) -> tuple[Array, Array]:
        """The scores above the cut, and their packed rows."""
        scores = self.scores(tiles, program)
        places = np.flatnonzero(scores > cut)
        return scores[places], rows_at(tiles, places)

    def empty(self, rows: int, reals: int) -> Array:
        return np.empty((-(-rows // self.lanes), self.words(reals), self.lanes), np.int32)

    def packed_rows(self, ids: Array, values: Array) -> Array:
        """rows x words."""
        reals = as_reals(values)
        self.pack(reals, 0, tiles := self.empty(*reals.shape))
        rows = rows_at(tiles, np.arange(len(ids)))
        rows[:, 1:HEADER_WORDS] = halves(ids)
        return rows

    def tiled(self, rows: Array) -> Array:
        """Make tiles from packed rows. Lanes left over are zero."""
        full, rest = divmod(len(rows), self.lanes)
        words = rows.shape[1]
        tiles = np.empty((-(-len(rows) // self.lanes), words, self.lanes), np.int32)
        tiles[:full] = rows[: full * self.lanes].reshape(full, self.lanes, words).transpose(0, 2, 1)
        if rest:
            tiles[full] = 0
            tiles[full, :, :rest] = rows[-rest:].T
        return tiles


def as_reals(values: Array) -> Array:
    """In C order, with the two parts of a complex entry side by side."""
    return np.ascontiguousarray(values).view(np.float64)


def rows_at(tiles: Array, places: Array) -> Array:
    """Packed rows, counted along the lanes and then the tiles."""
    tile, lane = np.divmod(places, tiles.shape[2])
    return np.asarray(tiles[tile, :, lane])


def squares_of(tiles: Array) -> Array:
    return tiles[:, 0].view(np.float32).ravel()


def ids_of(rows: Array) -> Array:
    return np.ascontiguousarray(rows[:, 1:HEADER_WORDS]).view(np.int64).reshape(-1)


def halves(ids: Array) -> Array:
    return ids.astype(np.int64).view(np.int32).reshape(-1, 2)
