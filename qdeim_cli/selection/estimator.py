"""The norm of the inverse of a growing triangular factor: estimated from below as it grows, or exact."""

from bisect import bisect_left

import numpy as np

from ..engine.matrix import Array
from .problem import orthogonal_part


class IncrementalEstimator:
    """Bischof's estimator (1990). It keeps the longest solution z it can find of (rows so far) z = a unit vector."""

    def __init__(self, width: int, dtype: np.dtype) -> None:
        self._span = np.empty((0, width), dtype)
        self._solution = np.zeros(width, dtype)

    def append(self, row: Array) -> float:
        """Add a row, and return a lower bound on the inverse norm of all rows so far."""
        residual = orthogonal_part(row, self._span)
        pivot = float(np.linalg.norm(residual))
        if pivot < 1e-150:
            return float("inf")
        direction = residual / pivot
        self._span = np.vstack([self._span, direction])
        # Each column extends the solution for one corner of the new right-hand side; take their best mixture.
        step = direction.conj() / pivot
        choices = np.column_stack([self._solution - (row @ self._solution) * step, step])
        _, mixtures = np.linalg.eigh(choices.conj().T @ choices)
        self._solution = choices @ mixtures[:, -1]
        return float(np.linalg.norm(self._solution))


@np.errstate(divide="ignore", over="ignore")
def inverse_norm(rows: Array) -> float:
    """Return 1 / sigma_min of k x m rows, which is infinite if they are dependent."""
    return float(1 / np.linalg.svd(rows, compute_uv=False)[-1])


def count_acceptable(rows: Array, threshold: float) -> int:
    """Count the leading rows that keep the exact inverse norm, which only grows, within the threshold."""
    if not len(rows) or inverse_norm(rows) <= threshold:
        return len(rows)

    def is_too_many(count: int) -> bool:
        return inverse_norm(rows[:count]) > threshold

    # The first count that is too many stands at the index of the last that is not.
    return bisect_left(range(1, len(rows)), True, key=is_too_many)
