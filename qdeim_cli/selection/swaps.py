"""Lower ||(S'U)^+|| by swapping rows, for an orthonormal U.

With A the chosen rows, the potential trace((A*A - shift)^-1) is ||M||_F^2 at shift 0, and is ruled by the 2-norm as
the shift nears sigma_min(A)^2. A swap changes A*A by rank two, so Woodbury's formula gives the exact change of the
potential for all swaps at once, in a few GEMMs.
"""

import math

import numpy as np

from ..engine.matrix import Array, split
from ..engine.rows import Rows, among
from ..engine.sweep import Engine
from ..linalg.dense import adjoint, blockwise, first_largest, row_squares, squared

_WORTHWHILE = 1e-6  # relative to the potential
_TASK_ROWS, _TASK_BYTES = 1024, 2 << 20


def strength(chosen: Array) -> float:
    """sigma_min^2, the inverse square of the constant."""
    return float(np.linalg.eigvalsh(adjoint(chosen) @ chosen)[0])


class Potential:
    def __init__(self, chosen: Array, shift: float, fixed: int) -> None:
        eigenvalues, vectors = np.linalg.eigh(adjoint(chosen) @ chosen)
        self._weights = 1 / (eigenvalues - shift)
        self.value = float(self._weights.sum()) if eigenvalues[0] > shift else math.inf
        self._weights /= self.value
        self._whitening = vectors / np.sqrt(np.abs(eigenvalues - shift))
        self._leaving = chosen[fixed:] @ self._whitening

    def gains(self, values: Array) -> Array:
        """The relative drop if row i replaces free row j; -inf where sigma_min^2 would fall below the shift."""
        entering, leaving, weights = values @ self._whitening, self._leaving, self._weights
        grown = 1 + row_squares(entering)[:, None]
        spared = 1 - row_squares(leaving)
        cross = entering @ adjoint(leaving)
        drop = ((entering @ adjoint(2 * leaving * weights)) * cross.conj()).real
        drop += np.column_stack([squared(entering) @ weights, grown]) @ np.array([spared, -squared(leaving) @ weights])
        determinant = squared(cross)
        determinant += grown * spared
        drop /= determinant
        drop[determinant <= 1e-9] = -np.inf
        return np.asarray(drop)


class Swapper:
    """Descends within a limit on work that is counted, not timed, so that results repeat."""

    def __init__(self, engine: Engine, fixed: int, work: float) -> None:
        self._engine = engine.alone()
        self.fixed = fixed
        self.work_left = work

    def best_gains(self, potential: Potential, chosen: Rows, values: Array) -> Array:
        """The gain of each row's best swap."""
        points, modes = chosen.values.shape
        spans = list(split(slice(0, len(values)), _TASK_ROWS))
        calls = len(spans)
        self.work_left -= (len(values) + 10 * modes * calls) * (points + 10) * (modes + 40) + 3e6 * calls

        def best(span: slice) -> Array:
            return blockwise(lambda block: potential.gains(block).max(axis=1), values[span], points)

        return np.concatenate(list(self._engine.map(best, spans, _TASK_BYTES)))

    def promising(self, chosen: Rows, rows: Rows, shift: float, count: int) -> Rows:
        """The rows whose best swap is best."""
        if len(rows) <= count:
            return rows
        best = self.best_gains(Potential(chosen.values, shift, self.fixed), chosen, rows.values)
        return rows[np.sort(np.argsort(-best.round(9), kind="stable")[:count])]

    def descend(self, chosen: Rows, pool: Rows, shift: float) -> Rows:
        """Take the best swap in the pool until none lowers the potential."""
        chosen = chosen[np.arange(len(chosen))]
        reached = math.inf
        while self.work_left > 0:
            potential = Potential(chosen.values, shift, self.fixed)
            if not potential.value < reached:
                break
            reached = potential.value
            gains = self.best_gains(potential, chosen, pool.values)
            gains[among(pool.ids, chosen.ids)] = -np.inf
            if not gains.max() > _WORTHWHILE:
                break
            row = first_largest(gains.round(10))
            place = first_largest(potential.gains(pool.values[row, None])[0].round(10))
            chosen.ids[self.fixed + place], chosen.values[self.fixed + place] = pool.ids[row], pool.values[row]
        return chosen
