"""Exact gains, in double precision, for a run of consecutive steps at once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares, squared
from .rule import Gain


class Steps:
    """The gains of a run of steps. Where they are sums, a step keeps only the direction that the next one lacks."""

    def __init__(self, *gains: Gain) -> None:
        self.gains = list(gains)

    def __len__(self) -> int:
        return len(self.gains)

    def append(self, gain: Gain) -> None:
        if self.gains and gain.summed:
            assert gain.spent is not None
            self.gains[-1] = replace(self.gains[-1], directions=gain.spent[None])
        self.gains.append(gain)

    @property
    def summed(self) -> bool:
        return self.gains[0].summed

    @cached_property
    def directions(self) -> Array:
        """Those of all steps in order, without trailing columns of zeros."""
        stacked = np.concatenate([gain.directions for gain in self.gains])
        return stacked[:, : np.flatnonzero(stacked.any(axis=0)).max(initial=0) + 1]

    @cached_property
    def counts(self) -> Array:
        """How many directions each step has."""
        return np.array([len(gain.directions) for gain in self.gains])

    def components(self, values: Array) -> Array:
        """Each step's sum or largest of squared components, steps x rows."""
        found = self.directions @ values[:, : self.directions.shape[1]].T
        found = squared(found) if found.dtype.kind == "c" else np.square(found, out=found)
        if self.summed:
            found[len(self) - 1] = found[len(self) - 1 :].sum(axis=0)
            for step in reversed(range(len(self) - 1)):  # several times faster than cumsum along this axis
                found[step] += found[step + 1]
        elif len(found) > len(self):
            return np.array([part.max(axis=0) for part in np.split(found, np.cumsum(self.counts[:-1]))])
        return np.asarray(found[: len(self)])

    def of(self, values: Array) -> Array:
        """The gains of these rows, steps x rows."""
        found = self.components(values)
        if type(self.gains[0]) is Gain and self.gains[-1].slopes is None:
            return found
        squares = row_squares(values)
        entries = None if self.gains[-1].slopes is None else squared(np.ascontiguousarray(values.T))
        for step, gain in enumerate(self.gains):
            sizes = found[step] + gain.base
            if entries is not None and gain.slopes is not None:
                sizes /= damping(gain.slopes, entries)
            found[step] = gain.of(sizes, squares)
        return found


def damping(slopes: Array, entries: Array) -> Array:
    """prod(1 + slopes |a|^2) for each column |a|^2 of the m x rows `entries`."""
    factors = slopes[:, None] * entries[: len(slopes)]
    factors += 1
    return np.asarray(factors.prod(axis=0))
