"""Chosen sensors, and what each candidate in a pool would gain beside them.

The *pool* is the candidates that are in memory. A *place* counts among the chosen sensors.

One change of sensor updates the moments of n candidates in O(n m), where computing them afresh takes O(n m^2). As with
the norms in LAPACK's pivoted QR, those that have lost too many digits are computed afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import blockwise
from .candidates import Sensors
from .moments import Covariance, Moments

_CANCELLATION = 1e4  # how much larger than a moment the terms that made it may be, in sum
_PLACES_AT_ONCE = 4  # evaluated together after a change, for little more than one's cost; more while nothing changes
_MISMATCH = 1e-10  # of the error; if an update misses the new error by more, its moments are not trusted


@dataclass(frozen=True)
class Requirements:
    """What a set of sensors must meet. `kept` come first and stay. `count` is None if only the budget limits them."""

    kept: Sensors
    count: int | None
    spacing: float
    budget: float

    def crowding(self, chosen: Sensors, pool: Sensors) -> Array:
        """Count the chosen sensors that are too near each of the pool's. A sensor is too near itself."""

        def count_near(places: Array) -> Array:
            apart = chosen.apart_from(_stretch(pool, places), self.spacing)
            return np.asarray(len(chosen) - apart.sum(axis=0, dtype=np.int32))

        return blockwise(count_near, np.arange(len(pool)), len(chosen) + 1)

    def may_join(self, chosen: Sensors, pool: Sensors, crowding: Array) -> Array:
        """Tell which of the pool's n sensors may be added."""
        return np.asarray((crowding == 0) & (pool.costs <= self.budget - chosen.costs.sum()))

    def may_replace(self, chosen: Sensors, places: Array, pool: Sensors, crowding: Array) -> Array:
        """Tell which of the pool's n sensors may take each of k places, k x n."""
        leaving = chosen[places]
        near_leaving = ~leaving.apart_from(pool, self.spacing)
        allowed = crowding == near_leaving
        if self.budget < np.inf:
            allowed &= pool.costs <= self.budget - chosen.costs.sum() + leaving.costs[:, None]
        return np.asarray(allowed)


def _stretch(pool: Sensors, places: Array) -> Sensors:
    """Take consecutive places without a copy."""
    if not len(places):
        return pool
    return pool[places[0] : places[-1] + 1]


@dataclass(frozen=True)
class Vacancy:
    """A place whose sensor is taken out: the error that this adds, and the pool's moments and n gains without it."""

    place: int
    loss: float
    moments: Moments
    gains: Array


class Arrangement:
    """`chosen` sensors with their `covariance`, and a `pool` of candidates. A forbidden candidate's gain is -1."""

    def __init__(
        self, requirements: Requirements, covariance_of: Callable[[Sensors], Covariance], pool: Sensors, chosen: Sensors
    ) -> None:
        self._requirements = requirements
        self._covariance_of = covariance_of
        self.pool = pool
        self.chosen = chosen
        self.covariance = covariance_of(chosen)
        self._crowding = requirements.crowding(chosen, pool)
        self._moments = self.covariance.moments(pool)
        self._summed_terms = np.zeros(pool.noise.shape)
        self._vacancies: dict[int, Vacancy] = {}
        self._ahead = _PLACES_AT_ONCE

    def gains(self) -> Array:
        """Give the drop in the error from adding each of the pool's n sensors."""
        allowed = self._requirements.may_join(self.chosen, self.pool, self._crowding)
        return np.where(allowed, np.fmax(self._moments.gains()[0], 0), -1)

    def vacancy(self, place: int) -> Vacancy:
        """Evaluate the pool as if the chosen sensor at this place were taken out."""
        if place not in self._vacancies:
            places = self._places_from(place)
            removals = self.covariance.removals(places)
            self._store_vacancies(places, removals.losses, removals.growth(self.pool))
            self._ahead += _PLACES_AT_ONCE
        return self._vacancies.pop(place)

    def add(self, pick: int) -> None:
        """Add the pool's sensor number `pick`."""
        sensor = self.pool[pick : pick + 1]
        error_before = self.covariance.error
        self.chosen += sensor
        self.covariance = self._covariance_of(self.chosen)
        self._crowding += self._near(sensor)
        self._update(len(self.chosen) - 1, self._moments, error_before)

    def exchange(self, vacancy: Vacancy, pick: int) -> bool:
        """Put the pool's sensor number `pick` in the vacancy if that really lowers the error, and say if it did."""
        place = vacancy.place
        sensor = self.pool[pick : pick + 1]
        chosen = self.chosen[:place] + sensor + self.chosen[place + 1 :]
        covariance = self._covariance_of(chosen)
        if not covariance.error < self.covariance.error:
            return False

        error_without = self.covariance.error + vacancy.loss
        self._crowding += self._near(sensor)
        self._crowding -= self._near(self.chosen[place : place + 1])
        self.chosen = chosen
        self.covariance = covariance
        self._update(place, vacancy.moments, error_without)
        return True

    def _near(self, sensor: Sensors) -> Array:
        return np.asarray(~sensor.apart_from(self.pool, self._requirements.spacing)[0])

    def _places_from(self, place: int) -> Array:
        """List the places to evaluate together. Their moments take about as much memory as the pool."""
        _, width, modes = self.pool.values.shape
        most = min(16, (modes // 2 + 5) // width)
        count = max(1, min(self._ahead, most))
        return np.arange(place, min(place + count, len(self.chosen)))

    def _store_vacancies(self, places: Array, losses: Array, growth: Moments) -> None:
        """Store the vacancies at k places. `growth` is overwritten."""
        self._vacancies = {}
        if not len(places):
            return
        moments = growth
        moments += self._moments
        gains = moments.gains()
        np.fmax(gains, 0, out=gains)
        gains[~self._requirements.may_replace(self.chosen, places, self.pool, self._crowding)] = -1
        for number, place in enumerate(places.tolist()):
            self._vacancies[place] = Vacancy(place, losses[number], moments[number : number + 1], gains[number])

    def _update(self, place: int, without: Moments, error_without: float) -> None:
        """Follow a new sensor at `place`, from the moments without it. The same product evaluates the next places."""
        self._ahead = _PLACES_AT_ONCE
        places = self._places_from(place)
        removals = self.covariance.removals(places)
        growth = removals.growth(self.pool)
        self._moments = without - growth[:1]

        error = self.covariance.error
        # The error times the spread bounds the reach, so one sum watches both.
        self._summed_terms += error_without * without.variances()
        accurate = self._summed_terms < _CANCELLATION * error * self._moments.variances()
        if not abs(error + removals.losses[0] - error_without) <= _MISMATCH * error:
            accurate[:] = False
        self._refresh(np.flatnonzero(~accurate.all(axis=1)))
        self._store_vacancies(places[1:], removals.losses[1:], growth[1:])

    def _refresh(self, stale: Array) -> None:
        """Compute afresh the moments of these sensors of the pool."""
        if len(stale) > len(self.pool) // 2:
            self._moments = self.covariance.moments(self.pool)
            self._summed_terms[:] = 0
        elif len(stale):
            fresh = self.covariance.moments(self.pool[stale])
            self._moments.spread[..., stale] = fresh.spread
            self._moments.reach[..., stale] = fresh.reach
            self._summed_terms[stale] = 0
