"""The parametrized functions of Example 3.1 and Remark 3.4, and the random bases of Example 2.4.

Usage: python -m models.functions oscillation COUNT OUT.npy | sinh OUT.npy | sinh-between OUT.npy
       python -m models.functions random SEED | rotate BASIS.npy SEED        (both to stdout)
"""

import io
import sys

import numpy as np


def oscillation(mu: np.ndarray) -> np.ndarray:
    """Evaluate the damped oscillation at 10,000 times, with a column for each parameter."""
    phase = np.outer(np.linspace(1, 6, 10_000), mu)
    return 10 * np.exp(-phase) * (np.cos(4 * phase) + np.sin(4 * phase))


def sinh(mu: np.ndarray) -> np.ndarray:
    """Evaluate sinh(mu cosh(mu / x)) at 2,000 places. It overflows as printed, so each column has unit norm."""
    z = mu * np.cosh(mu / np.linspace(0.1, 6, 2000)[:, None])
    columns = np.exp(z - z.max(axis=0)) * (1 - np.exp(-2 * z))
    return columns / np.linalg.norm(columns, axis=0)


def random_basis(seed: int, rows: int = 10_000, modes: int = 100) -> np.ndarray:
    """Draw a rows x modes matrix with orthonormal columns."""
    gaussian = np.random.default_rng(seed).standard_normal((rows, modes))
    return np.linalg.qr(gaussian).Q


def stream(values: np.ndarray) -> None:
    """Write an array to stdout as .npy."""
    buffer = io.BytesIO()  # np.save cannot seek in a pipe
    np.save(buffer, values)
    sys.stdout.buffer.write(buffer.getbuffer())


def main(arguments: list[str]) -> None:
    sinh_parameters = np.linspace(0, np.pi, 100)[1:]
    match arguments:
        case ["oscillation", count, path]:
            np.save(path, oscillation(np.linspace(0, np.pi, int(count))))
        case ["sinh", path]:
            np.save(path, sinh(sinh_parameters))
        case ["sinh-between", path]:
            np.save(path, sinh((sinh_parameters[1:] + sinh_parameters[:-1]) / 2))
        case ["random", seed]:
            stream(random_basis(int(seed)))
        case ["rotate", path, seed]:
            basis = np.load(path)
            stream(basis @ random_basis(int(seed), basis.shape[1], basis.shape[1]))
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(sys.argv[1:])
