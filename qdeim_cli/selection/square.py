"""The constant of as many rows as modes, at half the cost where there are hundreds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..approximation.interpolation import Interpolant
from ..engine.linalg import uniform_hash
from ..engine.matrix import Array

FEWEST_MODES = 128
_BACKWARD_ERROR = 1e-14


@dataclass(frozen=True)
class SquareInterpolant(Interpolant):
    """Inverts the m x m sampled rows by elimination, and by QR only if that proves unstable or they are singular."""

    @cached_property
    def _inverse(self) -> Array:
        try:
            inverse = np.linalg.inv(self.sampled)
        except np.linalg.LinAlgError:
            return super()._inverse
        probe = uniform_hash(np.arange(len(inverse))) - 0.5
        solution = inverse @ probe
        residual = np.linalg.norm(self.sampled @ solution - probe)
        if residual <= _BACKWARD_ERROR * np.linalg.norm(self.sampled) * np.linalg.norm(solution) < np.inf:
            return inverse
        return super()._inverse
