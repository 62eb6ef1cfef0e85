"""Where Q-DEIMr's rows come from. No row is drawn twice."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from ..engine.blocks import checked
from ..engine.matrix import Array, Matrix
from ..engine.rows import RowMask, Rows
from ..linalg.dense import row_squares, uniform_hash
from ..search.survey import Survey

_LISTED_DRAWS = 16384


class Draws(ABC):
    whole_blocks = False

    @abstractmethod
    def draw(self, count: int, complement: Array) -> Rows | None:
        """About `count` new rows, or None if there are no more. `complement` spans what the accepted rows lack."""


def _shuffled(count: int, generator: np.random.Generator) -> Iterator[int]:
    """Fisher-Yates on a range that is never written out, so the cost is that of the draws alone."""
    moved: dict[int, int] = {}
    for place in range(count):
        other = int(generator.integers(place, count))
        yield moved.get(other, other)
        moved[other] = moved.pop(place, place)


class Uniform(Draws):
    """Single rows from a plain file, whole row blocks from a chunked store."""

    def __init__(self, basis: Matrix, excluded: RowMask | None, seed: tuple[int, int]) -> None:
        self._basis, self._excluded = basis, excluded
        self._unit = basis.storage.chunk_rows
        self._units = _shuffled(-(-basis.shape[0] // self._unit), np.random.default_rng(seed))
        self.whole_blocks = self._unit > 1

    def draw(self, count: int, complement: Array) -> Rows | None:
        units = [unit for _, unit in zip(range(-(-count // self._unit)), self._units, strict=False)]
        if not units:
            return None
        ids = (np.array(units)[:, None] * self._unit + np.arange(self._unit)).ravel()
        ids = ids[ids < self._basis.shape[0]]
        if self._excluded:
            ids = ids[~self._excluded.contains(ids)]
        return Rows(ids, checked(self._basis, ids, self._basis.take(ids))[0])


class InOrder(Draws):
    """Rows from a list drawn beforehand."""

    def __init__(self, basis: Matrix, ids: Array) -> None:
        self._basis, self._ids = basis, ids

    def draw(self, count: int, complement: Array) -> Rows | None:
        ids, self._ids = self._ids[:count], self._ids[count:]
        return Rows(ids, self._basis.take(ids)) if len(ids) else None


def leverage_order(survey: Survey, seed: int) -> Array:
    """Rows as if drawn one by one with probability proportional to their squared norm (an exponential race)."""

    def speed(ids: Array, values: Array) -> Array:
        return np.asarray(row_squares(survey.own_geometry.whiten(values)) / -np.log(uniform_hash(ids, seed)))

    return survey.best_rows("Drawing rows", speed, _LISTED_DRAWS).ids


class Largest(Draws):
    """The rows of the working set that lie farthest from the accepted rows' span.

    The distances are projected afresh for each batch, which is the safe limit of downdating: nothing can cancel.
    """

    def __init__(self, rows: Rows, whiten: Callable[[Array], Array]) -> None:
        self._rows, self._whiten = rows, whiten
        self._drawn = np.zeros(len(rows), bool)

    def draw(self, count: int, complement: Array) -> Rows | None:
        directions = self._whiten(np.eye(len(complement))) @ complement
        distances = np.where(self._drawn, -1, row_squares(self._rows.values @ directions))
        places = np.argsort(-distances, kind="stable")[: min(count, int((~self._drawn).sum()))]
        self._drawn[places] = True
        return self._rows[places] if len(places) else None
