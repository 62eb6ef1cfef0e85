"""Matrices to test on."""

import numpy as np

from .benchmarks.inputs import fourier, hadamard, smooth_1d, smooth_2d


def gaussian(rng, shape, complex_values=False):
    return (
        rng.standard_normal(shape) + 1j * rng.standard_normal(shape) if complex_values else rng.standard_normal(shape)
    )


def orthonormal(rng, rows, modes, complex_values=False):
    return np.linalg.qr(gaussian(rng, (rows, modes), complex_values))[0]


def with_spectrum(rng, shape, sigma, complex_values=False):
    left, right = (orthonormal(rng, side, len(sigma), complex_values) for side in shape)
    return (left * sigma) @ right.conj().T


def spiky(rng, rows, modes, spikes=3):
    """Some modes live on a single row each."""
    values = rng.standard_normal((rows, modes))
    values[:, :spikes] *= 1e-7
    values[rng.choice(rows, spikes, replace=False), np.arange(spikes)] = 1
    return np.linalg.qr(values)[0]


def kahan(modes, angle=1.2, copies=5):
    """Orthonormal, and with a Kahan-like leading block that greedy pivoting does not escape."""
    sine, cosine = np.sin(angle), np.cos(angle)
    leading = (sine ** np.arange(modes))[:, None] * (np.eye(modes) - cosine * np.triu(np.ones((modes, modes)), 1))
    leading *= (1 - 1e-7) ** np.arange(modes) / (1.001 * np.linalg.norm(leading, 2))
    rest = np.linalg.cholesky(np.eye(modes) - leading @ leading.T)
    return np.hstack([leading, *[rest / np.sqrt(copies)] * copies]).T


def mirrored(rng, rows, modes):
    """Every row has an exact twin, as on a symmetric domain."""
    half = orthonormal(rng, rows // 2, modes)
    return np.vstack([half, half[::-1]]) / np.sqrt(2)


BASES = {
    "random": lambda rng, rows, modes: orthonormal(rng, rows, modes),
    "complex": lambda rng, rows, modes: orthonormal(rng, rows, modes, True),
    "smooth-1d": lambda rng, rows, modes: smooth_1d(rows, modes),
    "smooth-2d": lambda rng, rows, modes: smooth_2d(rows, modes),
    "spiky": spiky,
    "skewed": lambda rng, rows, modes: orthonormal(rng, rows, modes) @ rng.standard_normal((modes, modes)),
}
TIED_BASES = {
    "hadamard": lambda rng, rows, modes: hadamard(rows, modes),
    "fourier": lambda rng, rows, modes: fourier(rows, modes),
    "mirrored": mirrored,
}
