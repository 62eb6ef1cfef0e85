"""Lower ||(S'U)^+|| by swapping rows, for an orthonormal U.

With A the chosen rows, their *strength* is sigma_min(A)^2. The *potential* trace((A*A - shift)^-1) is ||M||_F^2 at
shift 0, and is ruled by the 2-norm as the shift nears the strength. A swap changes A*A by rank two, so Woodbury's
formula gives the exact change of the potential for all swaps at once, in a few GEMMs.
"""

import math

import numpy as np

from ..engine.matrix import Array, split
from ..engine.rows import Rows, among
from ..engine.sweep import Engine
from ..linalg.dense import adjoint, blockwise, first_largest, row_squares, squared

_WORTHWHILE = 1e-6  # relative to the potential
_TASK_ROWS = 1024
_TASK_BYTES = 2 << 20


def strength(chosen: Array) -> float:
    """Return sigma_min^2 of K x m rows, which is the inverse square of their constant."""
    return float(np.linalg.eigvalsh(adjoint(chosen) @ chosen)[0])


class Potential:
    """The potential of K x m chosen rows, of which the first `fixed` must stay. It is infinite past their strength."""

    @np.errstate(divide="ignore", invalid="ignore")  # the shift may equal an eigenvalue
    def __init__(self, chosen: Array, shift: float, fixed: int) -> None:
        eigenvalues, vectors = np.linalg.eigh(adjoint(chosen) @ chosen)
        terms = 1 / (eigenvalues - shift)
        self.value = float(terms.sum()) if eigenvalues[0] > shift else math.inf
        self._shares = terms / self.value
        self._whitening = vectors / np.sqrt(np.abs(eigenvalues - shift))  # turns A*A - shift into the identity
        self._leaving = chosen[fixed:] @ self._whitening

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")  # swaps of determinant 0 are ruled out at the end
    def gains(self, values: Array) -> Array:
        """Return the relative drop if row i replaces free row j, or -inf if the strength would fall below the shift.

        With x the whitened row that enters, y the one that leaves, and D the diagonal of the shares, the drop is

            ((1 - y y*) x D x* - (1 + x x*) y D y* + 2 Re(x D y* y x*)) / ((1 + x x*) (1 - y y*) + |x y*|^2).
        """
        entering = values @ self._whitening
        leaving, shares = self._leaving, self._shares
        grown = 1 + row_squares(entering)[:, None]
        spared = 1 - row_squares(leaving)
        cross = entering @ adjoint(leaving)

        drop = ((entering @ adjoint(2 * leaving * shares)) * cross.conj()).real
        of_entering = np.column_stack([squared(entering) @ shares, grown])
        of_leaving = np.array([spared, -squared(leaving) @ shares])
        drop += of_entering @ of_leaving  # the first two terms, in one product

        determinant = squared(cross)
        determinant += grown * spared
        drop /= determinant
        drop[determinant <= 1e-9] = -np.inf
        return np.asarray(drop)


class Swapper:
    """Swaps all but the first `fixed` rows, within a limit on work that is counted, not timed, so that results repeat.

    Gains are rounded before they are compared, so that rounding errors do not break ties.
    """

    def __init__(self, engine: Engine, fixed: int, work: float) -> None:
        self._engine = engine.alone()
        self.fixed = fixed
        self.work_left = work

    def find_promising(self, chosen: Rows, rows: Rows, shift: float, count: int) -> Rows:
        """Return the `count` rows whose best swaps gain most, in their given order."""
        if len(rows) <= count:
            return rows
        gains = self._best_gains(Potential(chosen.values, shift, self.fixed), chosen, rows.values)
        best_first = np.argsort(-gains.round(9), kind="stable")
        return rows[np.sort(best_first[:count])]

    def descend(self, chosen: Rows, pool: Rows, shift: float) -> Rows:
        """Take the best swap in the pool until none lowers the potential."""
        chosen = chosen[np.arange(len(chosen))]  # a copy
        reached = math.inf
        while self.work_left > 0:
            potential = Potential(chosen.values, shift, self.fixed)
            if not potential.value < reached:
                break
            reached = potential.value
            gains = self._best_gains(potential, chosen, pool.values)
            gains[among(pool.ids, chosen.ids)] = -np.inf
            if not gains.max() > _WORTHWHILE:
                break
            entering = first_largest(gains.round(10))
            gains_by_place = potential.gains(pool.values[entering, None])[0]
            place = self.fixed + first_largest(gains_by_place.round(10))
            chosen.ids[place] = pool.ids[entering]
            chosen.values[place] = pool.values[entering]
        return chosen

    def _best_gains(self, potential: Potential, chosen: Rows, values: Array) -> Array:
        """Return the gain of each row's best swap, and count the work."""
        points, modes = chosen.values.shape
        tasks = list(split(slice(0, len(values)), _TASK_ROWS))
        self.work_left -= (len(values) + 10 * modes * len(tasks)) * (points + 10) * (modes + 40) + 3e6 * len(tasks)

        def work(task: slice) -> Array:
            return blockwise(lambda block: potential.gains(block).max(axis=1), values[task], points)

        return np.concatenate(list(self._engine.map(work, tasks, _TASK_BYTES)))
