"""A priori bounds on ||(S'U)^-1||."""

import math

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import column_norms, column_squares, first_largest, reflected


def log10_bounds(
    rows: int, rank: int, first_mode_peak: float | None = None, sigma_min: float = 1.0
) -> dict[str, float]:
    """Return each method's bound as a logarithm, since 4^m overflows a double at m = 512.

    A basis that is not orthonormal adds the factor 1 / sigma_min.

    deim    Lemma 1.1    (1 + sqrt(2n))^(m-1) / ||u_1||_inf, where the last factor is at most sqrt(n)
    qdeim   Theorem 2.1  sqrt(n-m+1) sqrt(4^m + 6m - 1) / 3
    maxvol  Theorem 2.1  sqrt(1 + m (n-m))
    """
    growth = rank * math.log10(2) + 0.5 * math.log10(1 + math.ldexp(6 * rank - 1, -2 * rank)) - math.log10(3)
    bounds = {
        "deim": (rank - 1) * math.log10(1 + math.sqrt(2 * rows)) - math.log10(first_mode_peak or rows**-0.5),
        "qdeim": 0.5 * math.log10(rows - rank + 1) + growth,
        "maxvol": math.log10(dominant_bound(rows, rank)),
    }
    return {method: value - math.log10(sigma_min) for method, value in bounds.items()}


def dominant_bound(rows: int, rank: int, largest_entry: float = 1.0) -> float:
    """Return the bound on ||M|| that holds when no entry of M exceeds `largest_entry`."""
    return math.sqrt(1 + largest_entry**2 * rank * (rows - rank))


def last_pivot(rows: Array) -> float:
    """Find |T_mm| of the pivoted QR factorization of the adjoint of K x m rows."""
    rest = rows[:, np.argsort(-column_norms(rows), kind="stable")]  # large first, so that reflections keep the small
    rest = rest.T
    while len(rest) > 1:
        pivot = first_largest(column_squares(rest / np.abs(rest).max()))
        unit_vector = np.eye(1, rest.shape[1], pivot)[0]
        rest = reflected(rest, unit_vector)[1:]
        rest[:, pivot] = 0
    return float(np.abs(rest).max())
