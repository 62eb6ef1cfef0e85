"""What a route that finds only the leading singular values has to show."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from .truncation import Truncation


class HandOver(Exception):
    """A route cannot reach its goal, and leaves the work to the next one."""


class Accuracy(NamedTuple):
    """Limits for each kept mode, as fractions of sigma_1."""

    value: float  # on the error of sigma
    residual: float  # on the norm of A*u - sigma v


FULL_ACCURACY = Accuracy(value=1e-13, residual=1e-10)
COARSE_ACCURACY = Accuracy(value=1e-8, residual=1e-5)  # for input in single precision, or packed

_LEAST_SPARE = 2


def with_spares(rank: int) -> int:
    """Count the vectors to find. Those beyond the rank show the gap to the rest of the spectrum."""
    return rank + 6 + rank // 20


class Estimates(NamedTuple):
    """The leading singular values in descending order, as far as they are known."""

    sigma: Array
    residuals: Array  # for each, the norm of A*u - sigma v
    total: float  # the sum of all sigma^2

    @property
    def errors(self) -> Array:
        """Bounds on their errors: the residual, or its square over the gap to the values that are not listed."""
        gaps = np.maximum(self.sigma - self.sigma[-1], self.residuals)
        return np.asarray(self.residuals * np.divide(self.residuals, gaps, out=np.zeros_like(gaps), where=gaps > 0))

    def leading(self, count: int) -> "Estimates":
        return Estimates(self.sigma[:count], self.residuals[:count], self.total)


@dataclass(frozen=True)
class Goal:
    truncation: Truncation
    accuracy: Accuracy
    includes_spares: bool = False  # the spare vectors must be as accurate as the kept ones

    def rank(self, estimates: Estimates) -> int:
        """Count the modes that may have to be kept. A count of all the estimates, or more, means too few are known."""
        sigma, _, total = estimates
        return max(self.truncation.count(sigma, total), self.truncation.count(sigma + estimates.errors, total))

    def _shares(self, estimates: Estimates) -> Array:
        """Return the share of its limits that each estimate uses."""
        by_residual = estimates.residuals / (self.accuracy.residual * estimates.sigma[0])
        by_value = estimates.errors / (self.accuracy.value * estimates.sigma[0])
        return np.asarray(np.maximum(by_residual, by_value))

    def count_settled(self, estimates: Estimates, share: float) -> int:
        """Count the leading estimates that use at most this share of the limits."""
        return int(np.logical_and.accumulate(self._shares(estimates) <= share).sum())

    def excess(self, estimates: Estimates) -> float:
        """Return the largest share of the limits that a needed estimate uses. It is infinite if some are missing."""
        rank = self.rank(estimates)
        if rank + _LEAST_SPARE > len(estimates.sigma):
            return math.inf
        shares = self._shares(estimates)
        return float(shares.max() if self.includes_spares else shares[:rank].max())

    def is_met(self, estimates: Estimates, share: float) -> bool:
        return self.excess(estimates) <= share
