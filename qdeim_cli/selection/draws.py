"""Where Q-DEIMr's rows come from, for each value of --sampling. No row is drawn twice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ..engine.blocks import checked
from ..engine.matrix import Array, Matrix
from ..engine.rows import RowMask, Rows
from ..linalg.dense import row_squares, uniform_hash
from ..search.scans import find_best_rows
from ..search.survey import Survey

_LISTED_DRAWS = 16384


class Draws(ABC):
    """A source of rows for one search."""

    whole_blocks = False  # it gives all the rows of a chunk at once, and never comes back to that chunk

    @abstractmethod
    def draw(self, count: int, complement: Array) -> Rows | None:
        """Draw about `count` new rows, or return None if there are no more.

        The columns of `complement` measure what the accepted rows do not span.
        """


class UniformDraws(Draws):
    """Single rows from a plain file, and whole row blocks from a chunked store."""

    def __init__(self, basis: Matrix, excluded: RowMask | None, seed: tuple[int, int]) -> None:
        self._basis = basis
        self._excluded = excluded
        self._block_rows = basis.storage.chunk_rows
        self._blocks = _shuffle(self._count_blocks(basis.shape[0]), np.random.default_rng(seed))
        self.whole_blocks = self._block_rows > 1

    def draw(self, count: int, complement: Array) -> Rows | None:
        blocks = list(islice(self._blocks, self._count_blocks(count)))
        if not blocks:
            return None
        starts = np.array(blocks) * self._block_rows
        ids = (starts[:, None] + np.arange(self._block_rows)).ravel()
        ids = ids[ids < self._basis.shape[0]]
        if self._excluded:
            ids = ids[~self._excluded.contains(ids)]
        values, _ = checked(self._basis, ids, self._basis.take(ids))
        return Rows(ids, values)

    def _count_blocks(self, rows: int) -> int:
        return (rows + self._block_rows - 1) // self._block_rows


def _shuffle(count: int, generator: np.random.Generator) -> Iterator[int]:
    """Run Fisher-Yates on a range that is never written out, so that the cost is that of the draws alone."""
    moved: dict[int, int] = {}
    for place in range(count):
        other = int(generator.integers(place, count))
        yield moved.get(other, other)
        moved[other] = moved.pop(place, place)


class ListedDraws(Draws):
    """Rows from a list that was drawn beforehand."""

    def __init__(self, basis: Matrix, ids: Array) -> None:
        self._basis = basis
        self._ids_left = ids

    def draw(self, count: int, complement: Array) -> Rows | None:
        ids = self._ids_left[:count]
        self._ids_left = self._ids_left[count:]
        return Rows(ids, self._basis.take(ids)) if len(ids) else None


def list_by_leverage(survey: Survey, seed: int) -> Array:
    """List rows as if drawn one by one with probability proportional to their squared norm (an exponential race)."""

    def speed(ids: Array, values: Array) -> Array:
        leverage = row_squares(survey.own_geometry.whiten(values))
        return np.asarray(leverage / -np.log(uniform_hash(ids, seed)))

    return find_best_rows(survey, "Drawing rows", speed, _LISTED_DRAWS).ids


class FarthestDraws(Draws):
    """The rows of the working set that lie farthest from the accepted rows' span.

    The distances are projected afresh for each batch, which is the safe limit of downdating: nothing can cancel.
    """

    def __init__(self, rows: Rows, whiten: Callable[[Array], Array]) -> None:
        self._rows = rows
        self._whiten = whiten
        self._drawn = np.zeros(len(rows), bool)

    def draw(self, count: int, complement: Array) -> Rows | None:
        directions = self._whiten(np.eye(len(complement))) @ complement
        distances = np.where(self._drawn, -1, row_squares(self._rows.values @ directions))
        rows_left = int(np.count_nonzero(~self._drawn))
        places = np.argsort(-distances, kind="stable")[: min(count, rows_left)]
        self._drawn[places] = True
        return self._rows[places] if len(places) else None
