"""The two small matrices that say how much a sensor would lower the expected error, and how they change.

P is the covariance of the m coefficients given the chosen sensors. A further one has c rows B and noise covariance R.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..engine.matrix import Array
from .candidates import Sensors

_LEAST_PIVOT = 1e-13  # of a reading's variance; what is left of one that repeats the sensor's others is rounding


@dataclass(frozen=True)
class Moments:
    """`spread` is B P B* + R, and the Hermitian part of `reach` is B P P B*.

    Both are c x c x k x n: for n sensors, under each of k covariances P.
    """

    spread: Array
    reach: Array

    def __getitem__(self, cases: slice) -> "Moments":
        return Moments(self.spread[:, :, cases], self.reach[:, :, cases])

    def __iadd__(self, other: "Moments") -> "Moments":
        np.add(self.spread, other.spread, out=self.spread)
        np.add(self.reach, other.reach, out=self.reach)
        return self

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(self.spread - other.spread, self.reach - other.reach)

    def variances(self) -> Array:
        """Give the n x c variances of the readings, under the first covariance."""
        return np.asarray(self.spread[:, :, 0].diagonal().real)

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")  # the callers take NaN for no gain
    def gains(self) -> Array:
        """Compute the k x n drops in the error, trace(spread^-1 reach), by eliminating one reading at a time."""
        spread, reach = self.spread, self.reach
        pivot = spread[0, 0].real
        gains = reach[0, 0].real / pivot
        for reading in range(1, len(self.spread)):
            multiples = spread[1:, :1] / pivot
            spread = _without_first(spread, multiples)
            reach = _without_first(reach, multiples)
            pivot = np.maximum(spread[0, 0].real, _LEAST_PIVOT * self.spread[reading, reading].real)
            gains += reach[0, 0].real / pivot
        return np.asarray(gains)


def _without_first(matrices: Array, multiples: Array) -> Array:
    """Subtract multiples of the first row from the other rows, and likewise for the columns."""
    rows = matrices[1:] - multiples * matrices[:1]
    return np.asarray(rows[:, 1:] - rows[:, :1] * multiples.conj().swapaxes(0, 1))


@dataclass(frozen=True)
class Removals:
    """What taking out each of k chosen sensors would do.

    P grows by G G*, and P P by the Hermitian part of G Z*. `probes` holds G and Z transposed, 2 x k x c x m.
    The error grows by the k `losses`.
    """

    probes: Array
    losses: Array

    def growth(self, sensors: Sensors) -> Moments:
        """Compute what each removal adds to the moments of n sensors."""
        _, cases, width, modes = self.probes.shape
        products = self.probes.reshape(-1, modes) @ sensors.values.transpose(1, 2, 0)
        products = products.reshape(width, 2, cases, width, len(sensors))
        times_g = products[:, 0]
        times_z = products[:, 1]
        return Moments(spread=_outer_sums(times_g, times_g), reach=_outer_sums(times_g, times_z))


def _outer_sums(left: Array, right: Array) -> Array:
    """Multiply c x c matrices by the adjoints of others. Both are c x k x c x n, and the result is c x c x k x n."""
    right = right.conj()
    total = left[:, None, :, 0] * right[None, :, :, 0]
    for column in range(1, left.shape[2]):
        total += left[:, None, :, column] * right[None, :, :, column]
    return np.asarray(total)


class Covariance(Protocol):
    """P for a set of chosen sensors, as the search sees it. `error` is trace(P)."""

    error: float

    def moments(self, sensors: Sensors) -> Moments:
        """Compute the moments of n further sensors."""

    def removals(self, places: Array) -> Removals:
        """Find how P grows if the chosen sensor at each of k places is taken out."""
