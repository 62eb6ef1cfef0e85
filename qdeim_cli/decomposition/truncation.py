"""How many modes to keep."""

from dataclasses import dataclass, replace

import numpy as np

from ..engine.matrix import Array
from ..errors import UsageError, require_positive
from ..linalg.dense import EPS

_NOISE_LEVEL = 1e-14


@dataclass(frozen=True)
class Truncation:
    """The user's limits on the rank. Of several, the one that keeps fewest modes counts."""

    rank: int | None = None
    energy: float | None = None
    rtol: float | None = None
    lost: float = 0.0  # the norm of what was cut from the snapshots earlier, which counts towards their energy

    def __post_init__(self) -> None:
        require_positive("--rank", self.rank)
        if self.energy is not None and not 0 < self.energy <= 1:
            raise UsageError(f"--energy is a fraction in (0, 1], such as 0.999, not {self.energy}")
        if self.rtol is not None and not 0 <= self.rtol < 1:
            raise UsageError(f"--rtol must lie in [0, 1), not {self.rtol}")

    def with_default(self, shape: tuple[int, int]) -> "Truncation":
        """Where no limit is given, keep the numerical rank of a matrix of this shape."""
        if self.rank is None and self.energy is None and self.rtol is None:
            return replace(self, rtol=max(shape) * EPS)
        return self

    def count(self, sigma: Array, total: float | None = None) -> int:
        """Count the modes to keep. `total` is the sum of all sigma^2, if `sigma` holds only the leading ones."""
        counts = []
        if self.rank is not None:
            counts.append(self.rank)
        if self.rtol is not None:
            counts.append(int((sigma > max(self.rtol, _NOISE_LEVEL) * sigma[0]).sum()))
        if self.energy is not None:
            # Sums from the small end, so that a fraction close to 1 is not lost to rounding.
            tails = np.cumsum(sigma[::-1] ** 2)[::-1]
            unseen = 0 if total is None else max(total - tails[0], 0)
            tails += unseen + self.lost**2
            counts.append(int((tails > (1 - self.energy) * tails[0]).sum()))
            counts.append(usable_rank(sigma))
        return max(1, min(counts))


def usable_rank(sigma: Array) -> int:
    """Count the singular values that stand above rounding."""
    return int((sigma >= _NOISE_LEVEL * sigma[0]).sum())
