"""Benchmark inputs, each made from a formula or a seed and kept in a folder while it is in use."""

import math
import shutil
from pathlib import Path

import numpy as np

BLOCK = 50_000


def orthonormalized(values):
    for _ in range(2):
        values = values @ np.linalg.inv(np.linalg.cholesky(values.conj().T @ values, upper=True))
    return values


def random_basis(rows, modes):
    return orthonormalized(np.random.default_rng(0).standard_normal((rows, modes)))


def smooth_1d(rows, modes):
    """Cosines on a stretched grid under a sloping weight, so that no symmetry ties the pivots."""
    x = np.linspace(0, 1, rows)[:, None]
    return orthonormalized(np.cos(np.pi * np.arange(modes) * (0.8 * x + 0.2 * x**2)) * (1 + 0.3 * x))


def smooth_2d(rows, modes):
    side = math.isqrt(rows)
    x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(np.linspace(0, 1, side), np.linspace(0, 1, side)))
    waves = sorted(((i, j) for i in range(modes) for j in range(modes)), key=lambda w: w[0] ** 2 + 1.3 * w[1] ** 2)
    across, down = np.pi * np.array(waves[:modes]).T
    values = np.cos(across * (0.9 * x + 0.1 * x * y)) * np.cos(down * (0.85 * y + 0.15 * y**2))
    return orthonormalized(values * (1 + 0.2 * x - 0.1 * y))


def shuffled(rows, modes):
    return np.random.default_rng(0).permutation(smooth_1d(rows, modes))


def hadamard(rows, modes):
    """The first columns of Sylvester's matrix: every pivot is tied among thousands of rows."""
    parity = np.bitwise_count(np.arange(rows)[:, None] & np.arange(modes)) % 2
    return (1 - 2.0 * parity) / math.sqrt(rows)


def fourier(rows, modes):
    return np.exp(2j * np.pi * (np.arange(rows)[:, None] * np.arange(modes) % rows) / rows) / math.sqrt(rows)


def snapshots(rows, count, sigma):
    right = np.linalg.qr(np.random.default_rng(1).standard_normal((count, count)))[0]
    return random_basis(rows, count) @ (sigma[:, None] * right)


def mild(rows, count):
    return snapshots(rows, count, 0.93 ** np.arange(count))


def steep(rows, count):
    return snapshots(rows, count, 0.55 ** np.arange(count))


def slow_decay(rows, count):
    """Singular values 1 / sqrt(k), to within the distortion of Gaussian columns."""
    generator = np.random.default_rng(2)
    right = (
        np.linalg.qr(generator.standard_normal((count, count)))[0] / np.sqrt(rows * np.arange(1, count + 1))[:, None]
    )
    return generator.standard_normal((rows, count)) @ right


class Folder:
    def __init__(self, path):
        self.path = Path(path)

    def require_space(self, size):
        free = shutil.disk_usage(self.path).free
        if free < 1.2 * size:
            raise SystemExit(f"{self.path} has {free / 1e9:.1f} GB free, and {1.2 * size / 1e9:.1f} GB are needed")

    def file(self, make, rows, columns):
        path = self.path / f"{make.__name__}_{rows}x{columns}.npy"
        if not path.exists():
            self.require_space(16 * rows * columns)
            np.save(path, np.ascontiguousarray(make(rows, columns)))
        return path

    def large_random_basis(self, rows, modes):
        """Made in blocks, twice from one seed, since it need not fit in memory."""
        path = self.path / f"large_{rows}x{modes}.npy"
        if path.exists():
            return path
        self.require_space(8 * rows * modes * 1.2)

        def blocks():
            generator = np.random.default_rng(0)
            return (generator.standard_normal((BLOCK, modes)) for _ in range(rows // BLOCK))

        whitening = np.linalg.inv(np.linalg.cholesky(sum(block.T @ block for block in blocks()), upper=True))
        with open(path, "wb") as stream:
            header = {"descr": "<f8", "fortran_order": False, "shape": (rows, modes)}
            np.lib.format.write_array_header_1_0(stream, header)
            for block in blocks():
                stream.write(block @ whitening)
        return path
