"""Exact gains, in double precision, for a run of consecutive steps at once."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares, squared
from .rule import Gain


class Steps:
    """The gains of a run of steps. Where they are sums, a step keeps only the direction that the next one drops."""

    def __init__(self, *gains: Gain) -> None:
        self.gains = list(gains)

    def __len__(self) -> int:
        return len(self.gains)

    def append(self, gain: Gain) -> None:
        """Add the next step."""
        if self.gains and gain.summed:
            assert gain.spent is not None
            self.gains[-1] = replace(self.gains[-1], directions=gain.spent[None])
        self.gains.append(gain)

    @property
    def summed(self) -> bool:
        return self.gains[0].summed

    @cached_property
    def directions(self) -> Array:
        """The directions of all steps in order, without trailing columns of zeros."""
        stacked = np.concatenate([gain.directions for gain in self.gains])
        last_column = np.flatnonzero(stacked.any(axis=0)).max(initial=0)
        return stacked[:, : last_column + 1]

    @cached_property
    def counts(self) -> Array:
        """How many directions each step has."""
        return np.array([len(gain.directions) for gain in self.gains])

    def components(self, values: Array) -> Array:
        """Return each step's sum or largest of squared components, steps x rows, for rows x m values."""
        products = self.directions @ values[:, : self.directions.shape[1]].T
        squares = squared(products) if products.dtype.kind == "c" else np.square(products, out=products)
        if self.summed:
            last = len(self) - 1
            squares[last] = squares[last:].sum(axis=0)
            for step in reversed(range(last)):  # several times faster than cumsum along this axis
                squares[step] += squares[step + 1]
        elif len(squares) > len(self):
            by_step = np.split(squares, np.cumsum(self.counts[:-1]))
            return np.array([part.max(axis=0) for part in by_step])
        return np.asarray(squares[: len(self)])

    def gains_of(self, values: Array) -> Array:
        """Return the gains, steps x rows, for rows x m values."""
        results = self.components(values)
        is_damped = self.gains[-1].slopes is not None
        if type(self.gains[0]) is Gain and not is_damped:  # the components are already the gains
            return results
        squares = row_squares(values)
        entries = squared(np.ascontiguousarray(values.T)) if is_damped else None
        for step, gain in enumerate(self.gains):
            sizes = results[step] + gain.base
            if entries is not None and gain.slopes is not None:
                sizes /= damping(gain.slopes, entries)
            results[step] = gain.from_sizes(sizes, squares)
        return results


@np.errstate(over="ignore")  # an infinite damping means no gain
def damping(slopes: Array, squared_entries: Array) -> Array:
    """Return prod(1 + slopes_k |a_k|^2) for each row a. `squared_entries` is m x rows."""
    factors = slopes[:, None] * squared_entries[: len(slopes)]
    factors += 1
    return np.asarray(factors.prod(axis=0))
