"""The POD of a snapshot matrix: its singular values, its rank, and what the user should know of them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..linalg.dense import EPS, adjoint
from ..linalg.inner_product import IDENTITY, InnerProduct
from .plan import Route
from .routes import Request, Solution, scale_truncation, solve
from .sides import SnapshotSide, open_side
from .spectrum import Spectrum
from .tall import Cut, Tall
from .truncation import Truncation, usable_rank
from .whole import count_accurate

METHODS = ("exact", "randomized")
_EQUAL = 1e-9
_LEAST_LOSS = 1e-14  # as a share of the energy
_SAFE_TO_SUBTRACT = 1e-9  # a smaller share of the energy is measured, not found as a difference


class Origin(NamedTuple):
    """The snapshots that a matrix stands for, where its columns come from earlier models."""

    snapshots: int
    mean_norm: float = 0.0  # of their mean, if that has been subtracted
    mean_precision: float = 0.0  # the relative rounding of the means that the models stored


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
    def snapshots(self) -> int:
        rows, columns = self.side.matrix.shape
        return rows if isinstance(self.side, SnapshotSide) else columns

    @property
    def masked_rows(self) -> int:
        return self.spectrum.census.masked_rows

    @property
    def mean(self) -> Matrix | None:
        """The n x 1 mean, if the snapshots were centred. A rank can read its own rows of it."""
        return self.spectrum.census.mean


def decompose(
    engine: Engine,
    snapshots: Matrix,
    request: Request,
    center: bool = False,
    inner: InnerProduct = IDENTITY,
    origin: Origin | None = None,
) -> Decomposition:
    """Find the singular values of the n x N snapshots, and the rank to keep."""
    rows, columns = snapshots.shape
    origin = origin or Origin(columns)
    request = replace(request, truncation=request.truncation.with_default((rows, origin.snapshots)))
    solution = solve(open_side(engine, snapshots, center, inner, request.measures_rows), request, inner)
    route, side, spectrum = solution
    truncation = scale_truncation(request.truncation, side)
    origin = origin._replace(mean_norm=spectrum.census.mean_norm if center else origin.mean_norm * side.scale)
    rank = _choose_rank(snapshots, spectrum, truncation, origin)

    kept = spectrum.sigma[:rank]
    energy = min(1.0, float(kept @ kept) / (spectrum.total + truncation.lost**2))
    warnings = _list_rank_warnings(spectrum.sigma, rank, _estimate_noise(snapshots, spectrum, origin))
    warnings += _list_energy_warnings(spectrum, truncation, rank, energy)
    listed = max(rank, count_accurate(spectrum)) if spectrum.is_whole else rank
    return Decomposition(
        route=route,
        side=side,
        spectrum=spectrum,
        rank=rank,
        singular_values=spectrum.sigma[:listed] / side.scale,
        energy=energy,
        discarded=_find_discarded(solution, rank) / side.scale,
        warnings=warnings,
    )


def _choose_rank(snapshots: Matrix, spectrum: Spectrum, truncation: Truncation, origin: Origin) -> int:
    rows = snapshots.shape[0]
    count = origin.snapshots
    # Centred snapshots still carry the rounding of their uncentred values.
    rounding = EPS * origin.mean_norm * (1 + math.sqrt(count / rows))
    if origin.mean_precision:  # a stored mean is rounded too; what single precision adds only gets a warning
        rounding += EPS * origin.mean_norm * math.sqrt(count)
    sigma = np.where(spectrum.sigma > rounding, spectrum.sigma, 0)
    if not sigma[0]:
        raise QdeimError(f"{snapshots.name}: the snapshots are equal to rounding, so centring leaves rank 0")

    rank = truncation.count(sigma, None if spectrum.is_whole else spectrum.total)
    usable = usable_rank(sigma)
    if rank > usable:
        noise = ", and further modes would be rounding noise" if usable < min(rows, count) else ""
        if _has_lost_modes(spectrum, truncation):
            noise = " without the modes that were cut from the model"
        raise QdeimError(
            f"{snapshots.name}: --rank {rank} is too high: the {rows} x {count} snapshots have "
            f"numerical rank {usable}{noise}. Use rank {usable} or lower"
        )
    return rank


def _has_lost_modes(spectrum: Spectrum, truncation: Truncation) -> bool:
    """Tell whether earlier models were cut by more than the rounding of the energy."""
    return truncation.lost**2 > _LEAST_LOSS * spectrum.total


def _list_energy_warnings(spectrum: Spectrum, truncation: Truncation, rank: int, energy: float) -> list[str]:
    """Say if --energy is out of reach, because too much was cut from earlier models."""
    if truncation.energy is None or energy >= truncation.energy or not _has_lost_modes(spectrum, truncation):
        return []
    reachable = spectrum.total / (spectrum.total + truncation.lost**2)
    if reachable >= truncation.energy or rank == truncation.rank:
        return []  # another of the user's limits set the rank
    return [
        f"--energy {truncation.energy} cannot be reached: the modes hold {energy:.9g}, since {1 - reachable:.3g} of "
        "the energy was cut from the model earlier; keep more modes from the first batch on"
    ]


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


def _estimate_noise(snapshots: Matrix, spectrum: Spectrum, origin: Origin) -> float:
    """Estimate the 2-norm of the input's own rounding: independent errors of about 0.4 times its precision."""
    rows = snapshots.shape[0]
    count = origin.snapshots
    size = math.hypot(math.sqrt(spectrum.total), origin.mean_norm * math.sqrt(count))
    of_stored_means = origin.mean_precision * origin.mean_norm * math.sqrt(count)  # the same error in every snapshot
    return 0.6 * snapshots.precision * size * (rows**-0.5 + count**-0.5) + of_stored_means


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
