"""What a greedy method must say about itself: the gain of each row at each step."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import accumulate
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..linalg import first_largest, squared

Screen = Callable[[Array], Array]

_SINGLE_EPS = 2.0**-24
_WIDEST_MARGIN = 0.05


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

    def walk(self, pool: Array) -> Iterator[int]:
        """The places that the method picks, in order, if the pool holds all rows."""
        state = self
        taken: list[int] = []
        while len(taken) < len(pool):
            taken.append(self.best(state.judge(pool[:1]).gains(pool)[0], taken))
            yield taken[-1]
            state = state.after(pool[taken[-1:]])

    def best(self, gains: Array, taken: list[int]) -> int:
        gains = np.maximum(gains, self.floor)
        gains[taken] = -1
        return first_largest(gains)


class Projection(Judge):
    """Each step's gain is the squared component of the row along one direction, a row of `directions`."""

    def __init__(self, directions: Array) -> None:
        used = np.flatnonzero(directions.any(axis=0))
        self.directions = directions[:, : used[-1] + 1 if len(used) else 1]

    def gains(self, values: Array) -> Array:
        return squared_components(self.directions, values)

    def screen(self, bars: Array, peak: float) -> Screen:
        directions = self.directions / np.sqrt(bars)[:, None]
        directions, slack = lowered(directions, peak * np.linalg.norm(directions, axis=1).max())
        return lambda values: squared_components(directions, values).max(axis=0) * slack


def squared_components(directions: Array, values: Array) -> Array:
    """|direction . row|^2, directions x rows, in the precision of the directions. Missing columns count as zero."""
    components = directions @ values[:, : directions.shape[1]].astype(directions.dtype, copy=False).T
    return squared(components) if components.dtype.kind == "c" else np.square(components, out=components)


def lowered(directions: Array, reach: float) -> tuple[Array, float]:
    """The directions in single precision if that is safe, and the factor that makes up for its rounding.

    `reach` bounds |direction| |row|, in units where the bar is 1.
    """
    margin = 2 * (directions.shape[1] + 8) * _SINGLE_EPS * max(reach, 1)
    if not margin < _WIDEST_MARGIN:
        return directions, 1 + 1e-6
    return directions.astype(np.complex64 if directions.dtype.kind == "c" else np.float32), (1 - margin) ** -2
