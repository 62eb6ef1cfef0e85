"""Run a rule on a pool of rows, step by step."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows, among
from ..linalg.dense import TIE, blockwise, row_squares, squared
from . import programs
from .rule import Gain, Rule
from .screens import Program, Screen, ids_of, squares_of
from .steps import Steps, damping

REFRESH_DROP = 16  # downdated sums are recomputed before their error can near the tie tolerance


class Pool:
    """Distinct nonzero rows in ascending order, in double precision."""

    noise = 0.0
    is_crowded = False  # so many estimates tied that a walk went on in double precision

    def __init__(self, rows: Rows) -> None:
        self.ids, self._values = rows.ids, rows.values

    @cached_property
    def squares(self) -> Array:
        return row_squares(self._values)

    @cached_property
    def _entries(self) -> Array:
        return squared(self._values)

    def components(self, steps: Steps) -> Array:
        """For one step."""
        return blockwise(lambda rows: steps.components(rows)[0], self._values, len(steps.directions))

    def damping(self, slopes: Array) -> Array:
        return blockwise(lambda entries: damping(slopes, entries.T), self._entries, len(slopes) + 1)

    def rows(self, places: Array) -> Rows:
        return Rows(self.ids[places], self._values[places])


class PackedPool(Pool):
    """The same in low precision. Its gains are estimates, and `fetch` reads the rows that may lead."""

    def __init__(self, screen: Screen, rows: Array, fetch: Callable[[Array], Rows], pairs: bool) -> None:
        self.ids, self.noise = ids_of(rows), screen.noise
        self._screen, self._tiles, self._fetch, self._pairs = screen, screen.tiled(rows), fetch, pairs
        self.squares = squares_of(self._tiles)[: len(rows)]

    def components(self, steps: Steps) -> Array:
        program, factor = programs.estimating(self._screen, steps)
        return np.multiply(self._scores(program), factor, dtype=float)

    def damping(self, slopes: Array) -> Array:
        program = programs.damping(self._screen, slopes, self._pairs)
        return np.asarray(1 / self._scores(program))

    def _scores(self, program: Program) -> Array:
        width = -(-len(program.directions) // 4)  # the NumPy screen has temporaries of that width, or so
        return blockwise(lambda tiles: self._screen.scores(tiles, program), self._tiles, width)[: len(self.ids)]

    def rows(self, places: Array) -> Rows:
        return self._fetch(self.ids[places])


class Pick(NamedTuple):
    id: int
    row: Array
    gain: Gain


def walk(rule: Rule, pool: Pool, taken: Array | None = None) -> Iterator[Pick]:
    """The rule's picks, in order. They are exact in a plain pool, and almost always in a packed one."""
    spent = np.flatnonzero(among(pool.ids, pool.ids[:0] if taken is None else taken))
    sums = fresh = None
    allowance = len(pool.ids)  # for reading more than a few leaders per step
    while len(spent) < len(pool.ids) and len((gain := rule.gain()).directions):
        if sums is not None and fresh is not None and gain.spent is not None:
            sums -= pool.components(Steps(Gain(gain.spent[None])))
            sums[spent] = 0
        if sums is None or fresh is None or gain.spent is None or sums.max() * REFRESH_DROP <= fresh:
            sums = pool.components(Steps(gain))
            sums[spent] = 0
            fresh = sums.max()
        gains = gain.of(sums if gain.slopes is None else (sums + gain.base) / pool.damping(gain.slopes), pool.squares)
        gains[spent] = -1
        if not pool.noise:
            place = winner(gains, rule.floor)
            row = pool.rows(np.array([place])).values[0]
        elif (allowance := allowance + 64 - len(leaders := _leaders(pool, gain, gains, sums, fresh))) < len(leaders):
            pool.is_crowded = True
            places = np.union1d(leaders[: len(gains) // 16 + 1], np.arange(0, len(gains), 8))  # ties go to low rows
            yield from walk(rule, Pool(pool.rows(places)), pool.ids[spent])
            return
        else:
            rows = pool.rows(leaders).values
            best = winner(Steps(gain).of(rows)[0], rule.floor) if len(rows) > 1 else 0
            place, row = leaders[best], rows[best].copy()
        spent = np.append(spent, place)
        yield Pick(int(pool.ids[place]), row, gain)
        rule = rule.after(row)


def winner(gains: Array, floor: float) -> int:
    """Return the first place that ties with the best."""
    best = gains.max()
    return int(np.argmax(gains >= best * (1 - TIE) if best > floor else gains > -1))


def _leaders(pool: Pool, gain: Gain, gains: Array, sums: Array, fresh: float) -> Array:
    """The places whose estimates are within rounding of the best. `fresh` is the largest sum before downdating."""
    best = int(gains.argmax())
    error = 2 * pool.noise * math.sqrt(row_squares(gain.directions).max() * pool.squares[best] * fresh)
    share = error / (sums[best] + gain.base) if sums[best] + gain.base > error else 1
    return np.flatnonzero(~(gains < gains[best] * (1 - share)) & (gains != -1))
