"""`--standardize` on values whose squares overflow or vanish."""

import re

import numpy as np
import pytest


@pytest.mark.parametrize("by", ["row", "variable"])
@pytest.mark.parametrize("rows", [30, 3])
@pytest.mark.parametrize("scales", [(1e160, 1e160), (1e-160, 1e-160), (1e300, 1e290), (1e160, 1), (1, 1e-170)])
def test_extreme_scales_change_only_a_stated_factor(qdeim, rng, scales, rows, by):
    parts = 3 + rng.standard_normal((2, rows, 8))
    np.savez("x.npz", p=scales[0] * parts[0], u=scales[1] * parts[1])
    words = ["--variable", "p", "--variable", "u", "--center", "--standardize", by, "-r", 4]
    said = qdeim("pod", "x.npz", *words, "-o", "U.npy", "--singular-values", "s.npy", "--save-weights", "w.npy").err
    factor = float(re.search(r"singular values by (\S+),", said)[1])

    variances = parts.var(axis=2, keepdims=True)
    if by == "variable":
        variances = variances.sum(axis=1, keepdims=True)
    standardized = np.vstack((parts - parts.mean(axis=2, keepdims=True)) / np.sqrt(variances))
    left, sigma, _ = np.linalg.svd(standardized)
    np.testing.assert_allclose(np.load("s.npy")[:4] / factor, sigma[:4])
    modes = np.sqrt(np.load("w.npy")).reshape(-1, 1) * np.load("U.npy")
    np.testing.assert_allclose(abs(left[:, :4].T @ modes), np.eye(4), atol=1e-9)


def test_a_row_too_small_for_any_weight_is_reported(qdeim, rng):
    values = rng.standard_normal((20, 6))
    values[2] *= 1e-280
    np.save("X.npy", values)
    assert "weight 0" in qdeim("pod", "X.npy", "--standardize", "row", "--save-weights", "w.npy", "-o", "U.npy").err
    weights = np.load("w.npy").ravel()
    assert weights[2] == 0
    np.testing.assert_allclose(weights[3:], 1 / values[3:].var(axis=1))
