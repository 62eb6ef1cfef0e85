import threading
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from ..approximation.bounds import last_pivot, log10_bounds
from ..approximation.interpolation import Interpolant
from ..engine.blocks import Block
from ..errors import ConstantNotMet, UsageError, require_positive
from ..fields.inputs import Source
from ..fields.snapshots import Reading
from ..model.evaluation import Evaluation, SampledModel
from ..model.stored import with_mean, with_weights
from ..option import Option
from . import options
from .job import job
from .model_inputs import open_with_snapshots, sample_basis
from .session import Session
from .unused import given_flags, warn_of_unused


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
        reading.refuse_where()
        idle = given_flags(reading, mean=mean, weights=weights, one_based=one_based, plot=plot)
        arguments = [name for name, value in (("INDICES", indices), ("SNAPSHOTS", snapshots)) if value is not None]
        warn_of_unused(run, arguments + idle, "without a basis")
        return _bound_by_shape(rows, rank)
    if basis is None or indices is None or rows is not None:
        raise UsageError("give a basis and its indices; or --rows and --rank alone, for the a priori bounds")
    if snapshots is None:
        reading.refuse_where()
        warn_of_unused(run, given_flags(reading, mean=mean), "without snapshots")
    save_plot = run.plot(plot)
    model, data = open_with_snapshots(run, basis, rank, snapshots, reading)
    if data:
        model = with_mean(run.files, model, mean)
    model = with_weights(run.files, model, weights)

    first_mode = _Peak()
    interpolant = sample_basis(run, model, indices, one_based, first_mode.watch)
    result = _bound_constant(model.layout.rows, interpolant, run.engine.team.combine(first_mode.value, max))
    if data:
        sampled = SampledModel(run.engine, model, interpolant)
        evaluation = sampled.evaluate(sampled.choose_order(data), data)
        result = replace(
            result,
            relative_error=evaluation.relative_error,
            best_relative_error=evaluation.best_relative_error,
            relative_error_bound=interpolant.constant * evaluation.best_relative_error,
        )
    if not interpolant.within(max_constant):
        raise ConstantNotMet(f"the constant {interpolant.constant:.6g} exceeds the limit {max_constant:.6g}", result)
    if save_plot and data:
        save_plot(_draw_errors(data.name, evaluation, interpolant.constant))
    return result


def _bound_constant(rows: int, interpolant: Interpolant, first_mode_peak: float) -> BoundResult:
    """Set the interpolant's constant beside the bounds that theory gives for a basis like its own."""
    rank = interpolant.sampled.shape[1]
    geometry = interpolant.geometry
    first_mode_norm = abs(geometry.stretch(np.eye(rank))[0, 0])
    peak = first_mode_peak / first_mode_norm
    sigma_min, _ = geometry.singular_range
    return BoundResult(
        rows=rows,
        rank=rank,
        log10_bounds=log10_bounds(rows, rank, peak, sigma_min),
        log10_bounds_orthonormal=log10_bounds(rows, rank, peak),
        points=len(interpolant.indices),
        constant=interpolant.constant,
        inverse_norm=interpolant.inverse_norm,
        inverse_last_pivot=1 / last_pivot(interpolant.sampled),
        sigma_min=sigma_min,
    )


def _draw_errors(name: str, evaluation: Evaluation, constant: float) -> Any:
    from ..plots import figures

    best = evaluation.best
    return figures.plot_errors_per_snapshot(
        name, best.relative_each(evaluation.errors), best.relative_each(best.residuals), constant
    )


def _bound_by_shape(rows: int, rank: int) -> BoundResult:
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
