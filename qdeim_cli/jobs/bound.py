import threading
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..approximation.bounds import last_pivot, log10_bounds
from ..engine.blocks import Block
from ..errors import ConstantNotMet, UsageError, require_positive
from ..fields.inputs import Source
from ..fields.snapshots import Reading
from ..option import Option
from . import options
from .job import job
from .sampled import open_trial, order_for, sample_basis, try_points
from .session import Session


@dataclass(frozen=True)
class BoundResult:
    rows: int
    rank: int
    log10_bounds: dict[str, float]
    """On `inverse_norm`, for rows chosen by `deim`, by `qdeim` and of maximum volume (`maxvol`)."""
    log10_bounds_orthonormal: dict[str, float]
    """The same without the factor 1 / sigma_min(U)."""
    points: int | None = None
    constant: float | None = None
    inverse_norm: float | None = None
    inverse_last_pivot: float | None = None
    """1 / |T_mm|."""
    sigma_min: float | None = None
    relative_error: float | None = None
    best_relative_error: float | None = None
    relative_error_bound: float | None = None
    """The constant times the best error."""


@job
def bound(
    run: Session,
    basis: Annotated[Source | None, Option("BASIS", "The n x m basis U.")] = None,
    indices: Annotated[Source | None, Option("INDICES", "The K selected rows S, from select.")] = None,
    snapshots: options.TrialSnapshots = None,
    *,
    rows: Annotated[int | None, Option("--rows N", "With a rank and no files, give the a priori bounds alone.")] = None,
    rank: options.Rank = None,
    max_constant: Annotated[
        float | None, Option("--max-constant TAU", "Fail, with exit code 3, if the constant exceeds TAU.")
    ] = None,
    mean: options.Mean = None,
    weights: options.Weights = None,
    one_based: options.OneBased = False,
    plot: options.Plot = None,
    reading: Reading,
) -> BoundResult:
    """The error constant of given rows beside its a priori bounds, and on snapshots the error beside its bound.

    Returns
    -------
    BoundResult
        With the `constant` ||M||, the `log10_bounds`, and with snapshots `relative_error` and `relative_error_bound`.

    Raises
    ------
    ConstantNotMet
        If the constant exceeds `max_constant`. Its `result` holds the report.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> basis = qdeim.pod(snapshots, 4).basis
    >>> report = qdeim.bound(basis, qdeim.select(basis).indices, snapshots)
    >>> report.relative_error <= report.relative_error_bound
    True
    """
    require_positive("--max-constant", max_constant)
    if plot is not None and snapshots is None:
        raise UsageError("--plot shows errors, which need snapshots")
    if basis is None and max_constant is None and rows is not None and rank is not None:
        return _a_priori(rows, rank)
    if basis is None or indices is None or rows is not None:
        raise UsageError("give a basis and its indices; or --rows and --rank alone, for the a priori bounds")
    save_plot = run.plot(plot)
    model, data = open_trial(
        run, basis, rank, snapshots, reading, weights=weights, **({} if snapshots is None else {"mean": mean})
    )
    rows, rank = model.basis.shape

    first_mode = _Peak()
    interpolant = sample_basis(run, model, indices, one_based, first_mode.watch)
    geometry = interpolant.geometry
    peak = run.engine.team.combine(first_mode.value, max) / abs(geometry.stretch(np.eye(rank))[0, 0])
    sigma_min = geometry.singular_range[0]
    trial = None
    if data:
        trial = try_points(run, order_for(run, model, interpolant, data), model, interpolant, data)
    result = BoundResult(
        rows=rows,
        rank=rank,
        log10_bounds=log10_bounds(rows, rank, peak, sigma_min),
        log10_bounds_orthonormal=log10_bounds(rows, rank, peak),
        points=len(interpolant.indices),
        constant=interpolant.constant,
        inverse_norm=interpolant.inverse_norm,
        inverse_last_pivot=1 / last_pivot(interpolant.sampled),
        sigma_min=sigma_min,
        relative_error=trial.relative_error if trial else None,
        best_relative_error=trial.best_relative_error if trial else None,
        relative_error_bound=interpolant.constant * trial.best_relative_error if trial else None,
    )
    if not interpolant.within(max_constant):
        raise ConstantNotMet(f"the constant {interpolant.constant:.6g} exceeds the limit {max_constant:.6g}", result)
    if save_plot and trial and data:
        save_plot(trial.figure(data.name, interpolant.constant))
    return result


def _a_priori(rows: int, rank: int) -> BoundResult:
    if not 1 <= rank <= rows <= 10**18:
        raise UsageError(f"--rank {rank} must lie between 1 and --rows {rows}, which is at most 10^18")
    return BoundResult(rows, rank, log10_bounds(rows, rank), log10_bounds(rows, rank))


class _Peak:
    """The largest entry of the first mode, noted during a sweep that is made anyway."""

    def __init__(self) -> None:
        self.value = 0.0
        self._lock = threading.Lock()

    def watch(self, block: Block) -> None:
        peak = float(np.abs(block.values[:, 0]).max())
        with self._lock:
            self.value = max(self.value, peak)
