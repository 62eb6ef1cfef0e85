"""Find good sensors in a pool that is in memory: greedy picks, then exchanges, from several starts."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import first_largest, uniform_hash
from .arrangement import Arrangement, Requirements
from .candidates import Sensors
from .moments import Covariance

_ROUNDS = 30
_MOST_EFFORT = 3e11  # effort is counted and not timed, so that results repeat
_MOST_EFFORT_BEFORE_RESTART = 5e10
_WORTHWHILE = 1e-9  # of the error
_COST_POWERS = (1, 0.5, 0)  # a greedy pick has the largest gain / cost^power; each is tried


class PoolSearch:
    """The search under one set of requirements. Its effort is limited over all the pools that it is given."""

    def __init__(self, requirements: Requirements, covariance_of: Callable[[Sensors], Covariance]) -> None:
        self.requirements = requirements
        self.covariance_of = covariance_of
        self._effort = 0.0

    def best(self, pool: Sensors, restarts: int) -> Sensors:
        """Improve every start, and return the best. If no start has enough sensors, return the largest."""
        starts = self.starts(pool)
        largest = max(starts, key=len)
        if self.requirements.count:
            if len(largest) < self.requirements.count:
                return largest
            starts = [start for start in starts if len(start) == self.requirements.count]

        distinct = {start.ids.tobytes(): start for start in starts}
        found = [self._improve(self._arrange(pool, start)) for start in distinct.values()]
        found += self._restart(pool, restarts)
        errors = np.array([self.covariance_of(chosen).error for chosen in found])
        nearly_least = errors <= errors.min() * (1 + _WORTHWHILE)
        return found[int(np.argmax(nearly_least))]

    def resume(self, pool: Sensors, chosen: Sensors) -> Sensors:
        """Go on from the chosen sensors in another pool."""
        arrangement = self._arrange(pool, chosen)
        self._fill(arrangement, cost_power=1)
        return self._improve(arrangement)

    def starts(self, pool: Sensors) -> list[Sensors]:
        """Make greedy sets, and plain packings too if those have too few sensors."""
        starts = []
        powers = _COST_POWERS if self.requirements.budget < np.inf else (0,)
        for power in powers:
            arrangement = self._arrange(pool, self.requirements.kept)
            self._fill(arrangement, power)
            starts.append(arrangement.chosen)
        if (
            self.requirements.count and max(map(len, starts)) < self.requirements.count
        ):  # the best places may be a poor packing
            starts += [self._pack(pool, order, self.requirements.count) for order in _packing_orders(pool)]
        return starts

    def _restart(self, pool: Sensors, restarts: int) -> Iterator[Sensors]:
        """Yield the results of starts that have half of their sensors at random."""
        kept = len(self.requirements.kept)
        count = self.requirements.count
        if not count or count - kept < 2:
            return
        for seed in range(restarts):
            if self._effort > _MOST_EFFORT_BEFORE_RESTART:
                return
            order = np.argsort(uniform_hash(pool.ids, seed))
            arrangement = self._arrange(pool, self._pack(pool, order, kept + (count - kept) // 2))
            self._fill(arrangement, cost_power=0)
            if len(arrangement.chosen) == count:
                yield self._improve(arrangement)

    def _arrange(self, pool: Sensors, chosen: Sensors) -> Arrangement:
        return Arrangement(self.requirements, self.covariance_of, pool, chosen)

    def _count_factorization(self, chosen: Sensors) -> None:
        """Add the effort of computing the covariance for these sensors."""
        modes = chosen.values.shape[2]
        self._effort += 30 * modes**2 * (modes + chosen.noise.size) + 1e7

    def _fill(self, arrangement: Arrangement, cost_power: float) -> None:
        """Add greedy picks. Each leaves enough of the budget for the cheapest sensors that are still to come."""
        pool = arrangement.pool
        count = self.requirements.count
        if not len(pool):
            return
        cheapest = np.append(0, np.cumsum(np.sort(pool.costs)))  # the least that 0, 1, 2, ... sensors cost
        least_cost = 1e-9 * pool.costs.max() or 1
        prices = np.maximum(pool.costs, least_cost) ** cost_power

        while len(arrangement.chosen) != count:
            self._count_factorization(arrangement.chosen)
            gains = arrangement.gains()
            if count:
                to_come = min(count - len(arrangement.chosen) - 1, len(pool))
                spare = self.requirements.budget - arrangement.chosen.costs.sum() - cheapest[to_come]
                gains[pool.costs > spare] = -1
            elif gains.max() <= _WORTHWHILE * arrangement.covariance.error:
                return
            if gains.max() < 0:
                return
            arrangement.add(first_largest(np.where(gains < 0, -1, gains / prices)))

    def _improve(self, arrangement: Arrangement) -> Sensors:
        """Exchange sensors, and add more wherever that has freed some of the budget, or some room."""
        while True:
            self._exchange(arrangement)
            before = len(arrangement.chosen)
            self._fill(arrangement, cost_power=1)
            if len(arrangement.chosen) == before:
                return arrangement.chosen

    def _exchange(self, arrangement: Arrangement) -> None:
        """Take each sensor out in turn and put the best one in, until a round changes nothing."""
        pool = arrangement.pool
        places = range(len(self.requirements.kept), len(arrangement.chosen))
        self._count_factorization(arrangement.chosen)
        settled = 0  # places in a row that hold their best sensor
        for place in list(places) * _ROUNDS:
            if settled == len(places) or self._effort > _MOST_EFFORT or not len(pool):
                return
            self._effort += 2 * pool.values.size * (pool.values.shape[2] + 50)
            vacancy = arrangement.vacancy(place)
            settled += 1
            if vacancy.gains.max() > vacancy.loss + _WORTHWHILE * arrangement.covariance.error:
                self._count_factorization(arrangement.chosen)
                if arrangement.exchange(vacancy, first_largest(vacancy.gains)):
                    settled = 1

    def _pack(self, pool: Sensors, order: Array, count: int) -> Sensors:
        """Take up to `count` sensors that fit, the kept ones included, in this order with no regard for the error."""
        kept = self.requirements.kept
        allowed = self.requirements.may_join(kept, pool, self.requirements.crowding(kept, pool))
        left = order[allowed[order]]
        sites = replace(pool, values=pool.values[:, :0])  # cheap to index
        spare = self.requirements.budget - kept.costs.sum()
        taken: list[int] = []
        while len(left) and len(kept) + len(taken) < count:
            taken.append(int(left[0]))
            spare -= pool.costs[left[0]]
            fits = sites[left[:1]].apart_from(sites, self.requirements.spacing)[0] & (pool.costs <= spare)
            left = left[fits[left]]
        return kept + pool[taken]


def _packing_orders(pool: Sensors) -> Iterator[Array]:
    """Yield the pool's order along each axis of space, and by cost and then along that axis."""
    for axis in range(max(pool.positions.shape[1], 1)):
        coordinates = np.roll(pool.positions.T, axis, axis=0)
        yield np.lexsort([pool.costs, *coordinates])
        yield np.lexsort([*coordinates, pool.costs])
