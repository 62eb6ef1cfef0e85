import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Annotated, Any

import numpy as np

from ..approximation.deviations import write_deviations
from ..approximation.estimate import Estimate
from ..approximation.fit import Consumers
from ..approximation.interpolation import Expansion, Interpolant, Known
from ..engine.matrix import Array, Matrix, double
from ..engine.orders import ByRows, cheapest_order
from ..errors import UsageError
from ..fields.inputs import Source
from ..fields.noise import NoiseLevels, read_noise
from ..fields.readings import read_readings
from ..fields.snapshots import Reading
from ..formats.arrays.memory import Contents
from ..formats.output.target import Target
from ..model.model import Model
from ..option import Option
from . import options
from .job import job
from .maps import Errors, Maps, create_maps, error_histories, summarize_errors, takes_snapshots
from .options import Output
from .results import as_xarray
from .sampled import Trial, open_trial, order_for, sample_basis, solve, try_points, write_operator
from .session import Session


@dataclass(frozen=True)
class ProjectResult:
    rows: int
    rank: int
    points: int
    snapshots: int
    masked_rows: int
    constant: float | None
    """None with fewer points than modes."""
    inverse_norm: float | None
    relative_error: float | None
    """In the Frobenius norm; None without snapshots."""
    best_relative_error: float | None
    rmse: float | None
    """Unweighted, over unmasked rows, in the data's units. None with several variables."""
    anomaly_error: float | None
    """The error's W-norm over that of the snapshots minus the mean. None without a mean."""
    variables: dict[str, dict[str, float | None]] | None
    """Each variable's own `rmse` and `anomaly_error`."""
    expected_error: float | None
    """What the model expects of `anomaly_error`, where the noise-aware estimate was used."""
    passes: int
    approximation: Array | None = field(repr=False)
    """n x N, unless it went to `output`."""
    coefficients: Array | None = field(repr=False)
    std: Array | None = field(repr=False)
    """The n x N posterior standard deviation, if the approximation is returned and is the noise-aware estimate."""
    maps: Contents | str | None = field(repr=False)
    """What a .nc output holds, or its path."""

    def to_xarray(self) -> Any:
        """The rebuilt variables as an `xarray.Dataset`."""
        return as_xarray(self.maps)


@job
def project(
    run: Session,
    basis: options.Basis,
    indices: options.Indices,
    snapshots: options.TrialSnapshots = None,
    *,
    output: Annotated[
        Output, Option("-o --output OUT", "Write the rebuilt snapshots: .nc for maps, else n x N; - is stdout.")
    ] = None,
    values: Annotated[
        Source | None,
        Option("--values FILE", "Readings in place of snapshots: K x N, or a table with a column per sensor."),
    ] = None,
    coefficients: Annotated[
        Output, Option("--coefficients FILE", "Write the m x N coefficients (S'U)^-1 X[S].")
    ] = None,
    dtype: options.Dtype = "double",
    noise: options.Noise = None,
    interpolation: options.Interpolation = None,
    rank: options.Rank = None,
    mean: options.Mean = None,
    weights: options.Weights = None,
    one_based: options.OneBased = False,
    plot: options.Plot = None,
    reading: Reading,
) -> ProjectResult:
    """Rebuild snapshots from their values at the selected rows, as M X[S].

    Returns
    -------
    ProjectResult
        With the n x N `approximation`, the m x N `coefficients`, and with snapshots the `relative_error`.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> basis = qdeim.pod(snapshots, 4).basis
    >>> qdeim.project(basis, qdeim.select(basis).indices, snapshots).relative_error < 0.01
    True
    """
    has_readings = snapshots is not None or values is not None
    if snapshots is not None and values is not None:
        raise UsageError("give snapshots or --values, not both")
    if not has_readings and (interpolation is None or output or coefficients):
        raise UsageError("there is nothing to project: give snapshots, or --values measured at the indices")
    if snapshots is None and plot is not None:
        raise UsageError("--plot shows errors, which need snapshots")
    options.output_dtype(dtype)
    destination = _Destination(run.outputs.field(output, "approximation"), dtype)
    coefficient_target = run.outputs.array(coefficients, "coefficients")
    matrix_target = run.outputs.array(interpolation, "interpolation")
    save_plot = run.plot(plot)

    given = {"weights": weights, "mean": mean} if has_readings else {"weights": weights}
    model, data = open_trial(run, basis, rank, snapshots, reading, **given)
    sensors = _open_sensors(run, model, indices, one_based, noise)
    ids = sensors.interpolant.indices

    if data:
        rebuilt = _project_snapshots(run, model, sensors, data, destination, save_plot)
    elif values is not None:
        readings, times = read_readings(run.files, values, reading, model.layout, ids, one_based)
        _warn_of_missing(run, readings)
        timed_model = replace(model, layout=model.layout.with_series_of(times))
        rebuilt = _project_readings(run, timed_model, sensors, readings, destination)
    else:
        rebuilt = _Projection(solve(run, model, sensors.interpolant, np.empty((len(ids), 0)), sensors.noise), Maps())

    if coefficient_target:
        coefficient_target.save(rebuilt.solution.coefficients)
    if matrix_target:
        write_operator(run, model, sensors.interpolant, sensors.noise, matrix_target)
    return _report(run, model, sensors, rebuilt)


@dataclass(frozen=True)
class _Destination:
    """The values of -o and --dtype."""

    target: Target | None
    precision: str


@dataclass(frozen=True)
class _Sensors:
    """The points, and the noise level of each row if one was given."""

    interpolant: Interpolant
    noise: Matrix | None

    @property
    def determine_modes(self) -> bool:
        points, modes = self.interpolant.sampled.shape
        return bool(points >= modes)

    @property
    def need_prior(self) -> bool:
        """Whether even complete readings call for the noise-aware estimate."""
        return self.noise is not None or not self.determine_modes

    @property
    def are_reproduced(self) -> bool:
        """Whether the fields equal the readings at the points."""
        return self.noise is None and self.interpolant.interpolates


@dataclass(frozen=True)
class _Projection:
    """What came of the sweep. Only snapshots give a `trial`."""

    solution: Estimate
    maps: Maps
    trial: Trial | None = None


def _open_sensors(run: Session, model: Model, indices: Source, one_based: bool, noise: NoiseLevels) -> _Sensors:
    levels = read_noise(run.files, noise, model.layout)
    sensors = _Sensors(sample_basis(run, model, indices, one_based, may_estimate=model.is_stored), levels)
    if not sensors.need_prior:
        sensors.interpolant.require_regular(model.basis.name)
    return sensors


def _project_snapshots(
    run: Session,
    model: Model,
    sensors: _Sensors,
    snapshots: Matrix,
    destination: _Destination,
    save_plot: Callable[[Any], None] | None,
) -> _Projection:
    """Rebuild the snapshots from their own values at the points, write them, and measure their errors."""
    interpolant = sensors.interpolant
    order = order_for(run, model, interpolant, snapshots)
    if save_plot or not takes_snapshots(destination.target):  # the plot shows each row's error
        order = ByRows(run.engine, order.count)
    computed = double(*(matrix.dtype for matrix in (model.basis, model.mean, snapshots) if matrix))
    dtype = options.output_dtype(destination.precision, computed)
    maps = create_maps(run, destination.target, model.layout, order, dtype, sensors.need_prior)
    consumers = Consumers(maps.fields, interpolant.indices) if sensors.are_reproduced else Consumers(maps.fields)
    if save_plot is None:
        trial = try_points(run, order, model, interpolant, snapshots, sensors.noise, consumers)
    else:
        from ..plots.canvas import Canvas
        from ..plots.pictures import error_figure

        canvas = Canvas(model.layout)
        consumers = replace(consumers, row_errors=canvas)
        trial = try_points(run, order, model, interpolant, snapshots, sensors.noise, consumers)
        histories = error_histories(trial.best.guess)
        save_plot(error_figure(run.files, snapshots.name, model.layout, canvas, histories, interpolant.indices))
    if maps.deviations:
        write_deviations(order, model.basis, trial.solution, maps.deviations)
    return _Projection(trial.solution, maps, trial)


def _project_readings(
    run: Session, model: Model, sensors: _Sensors, readings: Array, destination: _Destination
) -> _Projection:
    """Rebuild fields from K x N readings, and write them."""
    solution = solve(run, model, sensors.interpolant, readings, sensors.noise)
    count = readings.shape[1]
    order = cheapest_order(run.engine, model.basis, None, count)
    if not takes_snapshots(destination.target):
        order = ByRows(run.engine, count)
    dtype = options.output_dtype(destination.precision, solution.coefficients.dtype)
    maps = create_maps(run, destination.target, model.layout, order, dtype, uncertain=bool(solution.groups))
    if maps.fields:
        known = Known(sensors.interpolant.indices, readings) if sensors.are_reproduced else None
        Expansion(model.basis, solution.coefficients, model.mean, math.nan, known).write(order, maps.fields)
    if maps.deviations:
        write_deviations(order, model.basis, solution, maps.deviations)
    return _Projection(solution, maps)


def _warn_of_missing(run: Session, readings: Array) -> None:
    count = int(np.isnan(readings).sum())
    if count:
        run.host.warn(f"{count:,} of {readings.size:,} readings are missing; each is left out of its own snapshot")


def _report(run: Session, model: Model, sensors: _Sensors, projection: _Projection) -> ProjectResult:
    rows, modes = model.basis.shape
    interpolant, solution, trial = sensors.interpolant, projection.solution, projection.trial
    errors = summarize_errors(trial.best.guess, model.layout) if trial else Errors()
    return ProjectResult(
        rows=rows,
        rank=modes,
        points=len(interpolant.indices),
        snapshots=solution.coefficients.shape[1],
        masked_rows=rows - int(trial.best.guess.present_rows.sum()) if trial else 0,
        constant=interpolant.constant if sensors.determine_modes else None,
        inverse_norm=interpolant.inverse_norm if sensors.determine_modes else None,
        relative_error=trial.relative_error if trial else None,
        best_relative_error=trial.best_relative_error if trial else None,
        rmse=errors.rmse,
        anomaly_error=errors.anomaly_error,
        variables=errors.variables,
        expected_error=solution.expected_error(model.deviations("")) if model.is_stored else None,
        passes=run.engine.passes,
        approximation=projection.maps.array(""),
        coefficients=solution.coefficients,
        std=projection.maps.array("_std"),
        maps=projection.maps.contents(),
    )
