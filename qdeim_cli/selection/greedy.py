"""What a greedy method must say about itself: the gain of each row at each step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import accumulate
from typing import Self

import numpy as np

from ..engine.matrix import Array, split
from ..engine.rows import Rows, among
from ..linalg import TIE, squared

Screen = Callable[[Array], Array]

_SINGLE_EPS = 2.0**-24
_WIDEST_MARGIN = 0.05
_BLOCK_ROWS = 2048
_GROUP = 48


class Pool:
    """Nonzero rows to choose from, in any order and perhaps with repeats.

    If a sweep will verify the picks, they are a draft that may risk rounding; `draft_peak` then bounds the row norms.
    """

    def __init__(self, rows: Rows, taken: Array | None = None, draft_peak: float = 0.0) -> None:
        self.draft_peak = draft_peak
        self.values = rows.values
        self._ids = rows.ids
        self._spent = np.flatnonzero(among(rows.ids, rows.ids[:0] if taken is None else taken))

    @property
    def exhausted(self) -> bool:
        return len(self._spent) == len(self._ids)

    def components(self, directions: Array) -> Array:
        """Of all rows. A copy in another precision is made in blocks, which stay in the cache."""
        directions = _trimmed(directions)
        found = np.empty((len(directions), len(self.values)), directions.dtype)
        step = len(self.values) if directions.dtype == self.values.dtype else _BLOCK_ROWS
        for rows in split(slice(0, len(self.values)), max(step, 1)):
            _components(directions, self.values[rows], found[:, rows])
        return found

    def leaders(self, gains: Array, margin: float) -> Array:
        gains[self._spent] = -np.inf
        return np.flatnonzero(gains >= gains.max() - margin)

    def best(self, gains: Array, floor: float) -> int:
        """The place of the winner under the tie rule. Spent places get a gain of -inf."""
        gains[self._spent] = -np.inf
        best = gains.max()
        tied = np.flatnonzero(gains >= best * (1 - TIE) if best > floor else gains > -np.inf)
        return int(tied[np.argmin(self._ids[tied])])

    def take_best(self, gains: Array, floor: float) -> int:
        place = self.best(gains, floor)
        self._spent = np.append(self._spent, np.flatnonzero(self._ids == self._ids[place]))
        return place


class Judge(ABC):
    """The gains of any rows over a run of consecutive steps."""

    @abstractmethod
    def gains(self, values: Array) -> Array:
        """Squared pivot values, steps x rows."""

    def screen(self, bars: Array, peak: float) -> Screen:
        """A cheap score per row that is at least 1 if its gain reaches the bar at any step.

        The search also takes it as a measure of promise. `peak` bounds the row norms.
        """
        return lambda values: (self.gains(values) / bars[:, None]).max(axis=0)


class Greedy(ABC):
    """A method's state after some rows were chosen. States are immutable."""

    lookahead = 1 << 30  # the most steps worth verifying in one sweep
    floor = 1e-30  # gains below this are rounding noise, and tie

    @abstractmethod
    def after(self, rows: Array) -> Self:
        """The state once these rows are chosen too."""

    @abstractmethod
    def judge(self, picks: Array) -> Judge:
        """For len(picks) steps, each of which follows the picks before it."""

    def states(self, picks: Array) -> Iterator[Self]:
        """The state before each pick."""
        return accumulate(picks[:-1], lambda state, row: state.after(row[None]), initial=self)

    def walk(self, pool: Pool) -> Iterator[int]:
        """The places that the method picks, in order, if the pool holds all rows."""
        state = self
        while not pool.exhausted:
            judge = state.judge(pool.values[:1])
            gains = [judge.gains(pool.values[rows])[0] for rows in split(slice(0, len(pool.values)), _BLOCK_ROWS)]
            place = pool.take_best(np.concatenate(gains), self.floor)
            yield place
            state = state.after(pool.values[place, None])


class Projection(Judge):
    """Each step's gain is the squared component of the row along one direction, a row of `directions`."""

    def __init__(self, directions: Array) -> None:
        self.directions = directions

    def gains(self, values: Array) -> Array:
        return squared_components(self.directions, values)

    def screen(self, bars: Array, peak: float) -> Screen:
        directions = _trimmed(self.directions / np.sqrt(bars)[:, None])
        directions, slack = lowered(directions, peak * np.linalg.norm(directions, axis=1).max())
        # DEIM's directions form a triangle, so the early ones need fewer columns.
        groups = [_trimmed(directions[start : start + _GROUP]) for start in range(0, len(directions), _GROUP)]

        def scores(values: Array) -> Array:
            values = values[:, : directions.shape[1]].astype(directions.dtype, copy=False)
            return np.asarray(reduce(np.maximum, (squared_components(g, values).max(axis=0) for g in groups)) * slack)

        return scores


def _trimmed(directions: Array) -> Array:
    used = np.flatnonzero(directions.any(axis=0))
    return directions[:, : used.max(initial=0) + 1]


def _components(directions: Array, values: Array, out: Array | None = None) -> Array:
    """direction . row, directions x rows, in the precision of the directions. Missing columns count as zero."""
    values = values[:, : directions.shape[1]].astype(directions.dtype, copy=False)
    return np.asarray(np.matmul(directions, values.T, out=out))


def squared_components(directions: Array, values: Array) -> Array:
    found = _components(directions, values)
    return squared(found) if found.dtype.kind == "c" else np.square(found, out=found)


def single(values: Array) -> Array:
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32)


def lowered(directions: Array, reach: float) -> tuple[Array, float]:
    """The directions in single precision if that is safe, and the factor that makes up for its rounding.

    `reach` bounds |direction| |row|, in units where the bar is 1.
    """
    margin = 2 * (directions.shape[1] + 8) * _SINGLE_EPS * max(reach, 1)
    if not margin < _WIDEST_MARGIN:
        return directions, 1 + 1e-6
    return single(directions), (1 - margin) ** -2
