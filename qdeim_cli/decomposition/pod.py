"""The POD of a snapshot matrix: its singular values, its rank, and what the user should know of them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..linalg.dense import EPS, adjoint
from ..linalg.inner_product import IDENTITY, InnerProduct
from .plan import Route
from .routes import Request, Solution, scale_truncation, solve
from .sides import open_side
from .spectrum import Spectrum
from .tall import Cut, Tall
from .truncation import Truncation, usable_rank
from .whole import count_accurate

METHODS = ("exact", "randomized")
_EQUAL = 1e-9
_SAFE_TO_SUBTRACT = 1e-9  # a smaller share of the energy is measured, not found as a difference


@dataclass(frozen=True)
class Decomposition:
    """A POD whose modes have yet to be computed: `modes.write_modes` streams them out."""

    route: Route
    side: Tall
    spectrum: Spectrum  # of the side, and so scaled as that is
    rank: int
    singular_values: Array  # the kept ones, and as many more as came out accurate
    energy: float  # the kept modes' share of it
    discarded: float  # the root of the sum of the squared singular values that are cut, with their errors
    warnings: list[str]  # why the rank may not be the one to use

    @property
    def dtype(self) -> np.dtype:
        return self.side.dtype

    @property
    def masked_rows(self) -> int:
        return self.spectrum.census.masked_rows

    @property
    def mean(self) -> Matrix | None:
        """The n x 1 mean, if the snapshots were centred. A rank can read its own rows of it."""
        return self.spectrum.census.mean


def decompose(
    engine: Engine, snapshots: Matrix, request: Request, center: bool = False, inner: InnerProduct = IDENTITY
) -> Decomposition:
    """Find the singular values of the n x N snapshots, and the rank to keep."""
    request = replace(request, truncation=request.truncation.with_default(snapshots.shape))
    solution = solve(open_side(engine, snapshots, center, inner), request, inner)
    route, side, spectrum = solution
    truncation = scale_truncation(request.truncation, side)
    rank = _choose_rank(snapshots, spectrum, truncation)

    kept = spectrum.sigma[:rank]
    listed = max(rank, count_accurate(spectrum)) if spectrum.is_whole else rank
    return Decomposition(
        route=route,
        side=side,
        spectrum=spectrum,
        rank=rank,
        singular_values=spectrum.sigma[:listed] / side.scale,
        energy=min(1.0, float(kept @ kept) / (spectrum.total + truncation.lost**2)),
        discarded=_find_discarded(solution, rank) / side.scale,
        warnings=_list_rank_warnings(spectrum.sigma, rank, _estimate_noise(snapshots, spectrum)),
    )


def _choose_rank(snapshots: Matrix, spectrum: Spectrum, truncation: Truncation) -> int:
    rows, count = snapshots.shape
    # Centred snapshots still carry the rounding of their uncentred values.
    rounding = EPS * spectrum.census.mean_norm * (1 + math.sqrt(count / rows))
    sigma = np.where(spectrum.sigma > rounding, spectrum.sigma, 0)
    if not sigma[0]:
        raise QdeimError(f"{snapshots.name}: the snapshots are equal to rounding, so centring leaves rank 0")

    rank = truncation.count(sigma, None if spectrum.is_whole else spectrum.total)
    usable = usable_rank(sigma)
    if rank > usable:
        noise = ", and further modes would be rounding noise" if usable < min(rows, count) else ""
        raise QdeimError(
            f"{snapshots.name}: --rank {rank} is too high: the {rows} x {count} snapshots have "
            f"numerical rank {usable}{noise}. Use rank {usable} or lower"
        )
    return rank


def _find_discarded(solution: Solution, rank: int) -> float:
    """Bound the Frobenius norm of what the kept modes leave of A."""
    route, side, spectrum = solution
    tail = (spectrum.sigma + spectrum.errors)[rank:]
    energy = float(tail @ tail)
    if spectrum.is_whole:
        return math.sqrt(energy)
    energy += max(spectrum.total - float(spectrum.sigma @ spectrum.sigma), 0) + 4 * EPS * spectrum.total
    if energy < _SAFE_TO_SUBTRACT * spectrum.total and route.solver != "randomized":
        vectors = spectrum.vectors[:, :rank]

        def leave(values: Array) -> Array:
            return np.asarray(values - (values @ vectors) @ adjoint(vectors))

        energy = side.sweep("Residual", lambda part: part.energy(leave), Cut())
    return math.sqrt(max(energy, 0))


def _estimate_noise(snapshots: Matrix, spectrum: Spectrum) -> float:
    """Estimate the 2-norm of the input's own rounding: independent errors of about 0.4 times its precision."""
    rows, count = snapshots.shape
    size = math.hypot(math.sqrt(spectrum.total), spectrum.census.mean_norm * math.sqrt(count))
    return 0.6 * snapshots.precision * size * (rows**-0.5 + count**-0.5)


def _list_rank_warnings(sigma: Array, rank: int, noise: float) -> list[str]:
    """Say why the rank may not be the one to use."""
    above_noise = int((sigma > noise).sum())
    if above_noise < rank:
        remedy = f"use --rank {above_noise} or lower" if above_noise else "store the snapshots in double precision"
        return [f"the modes after the first {above_noise} are rounding noise of the single-precision input; {remedy}"]
    if rank == len(sigma) or sigma[rank] <= 1000 * noise:
        return []
    equal = np.flatnonzero(np.abs(sigma - sigma[rank - 1]) <= _EQUAL * sigma[rank - 1] + noise)
    if equal[-1] < rank:
        return []
    return [
        f"the singular values {equal[0] + 1} to {equal[-1] + 1} are equal, so rounding decides which of "
        f"their modes rank {rank} keeps; use --rank {equal[-1] + 1}"
    ]
