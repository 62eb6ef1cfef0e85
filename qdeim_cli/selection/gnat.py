"""DEIM with more points than modes: Algorithm 3 of Carlberg, Farhat, Cortial and Amsallem, "The GNAT method" (2013).

Each mode takes its share of the points, where its least-squares fit by the earlier modes is worst.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..search.rule import Gain, Rule
from .problem import Problem


@dataclass(frozen=True)
class Gnat(Rule):
    """Mode j chooses from step `starts[j]` on, with a fit on the rows that were chosen before that."""

    chosen: Array
    unit_modes: Array
    starts: Array
    residual: Array | None = None  # the current mode's fit, if an earlier step has made it

    def gain(self) -> Gain:
        """Give each row its squared residual in the current mode."""
        return Gain(self._fit_mode()[None])

    def after(self, row: Array) -> Self:
        chosen = np.vstack([self.chosen, row])
        begins_mode = len(chosen) in self.starts
        return replace(self, chosen=chosen, residual=None if begins_mode else self._fit_mode())

    def _fit_mode(self) -> Array:
        """Return the vector r, of length m, such that `r @ row` is a row's residual in the current mode."""
        if self.residual is not None:
            return self.residual
        mode = int(np.searchsorted(self.starts, len(self.chosen), side="right")) - 1
        leading_modes = self.unit_modes[:, : mode + 1]
        fit = np.empty(0)
        if mode:
            sampled = self.chosen[: self.starts[mode]] @ leading_modes
            fit = np.linalg.lstsq(sampled[:, :mode], sampled[:, mode])[0]
        return np.asarray(leading_modes @ np.append(-fit, 1))


def fill_by_gnat(problem: Problem, chosen: Rows) -> Rows:
    """Add rows until there are enough points. Where those do not divide evenly, the first modes get one more."""
    share, extra = divmod(problem.points, problem.modes)
    modes = np.arange(problem.modes)
    starts = modes * share + np.minimum(modes, extra)
    return problem.fill_points(chosen, lambda rows: Gnat(rows, problem.unit_modes, starts))
