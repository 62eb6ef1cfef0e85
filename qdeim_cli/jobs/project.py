import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import numpy as np

from ..approximation.deviations import posterior_uncertainty, write_deviations
from ..approximation.estimate import Estimate
from ..approximation.fit import Consumers, Measurement
from ..approximation.interpolation import Expansion, Known
from ..engine.matrix import Array, Matrix, double, single
from ..engine.orders import ByRows, Order, cheapest_order
from ..errors import UsageError
from ..fields.inputs import Source
from ..fields.layout import Layout
from ..fields.noise import NoiseLevels, read_noise
from ..fields.readings import read_readings
from ..fields.snapshots import Reading
from ..formats.arrays.memory import Contents
from ..formats.output.target import Target
from ..model.cycles import at_dates
from ..model.evaluation import Evaluation, FieldErrors, SampledModel, describe_gaps, error_histories, summarize_errors
from ..model.model import Model
from ..model.stored import with_mean, with_weights
from ..model.validation import Validated, Validator, find_obstacle
from ..option import Option
from ..results.maps import describe_maps
from ..results.result import as_xarray
from . import options
from .job import job
from .maps import Maps, open_maps, takes_snapshots, with_table
from .model_inputs import open_with_snapshots, sample_basis
from .options import Output
from .session import Session
from .unused import given_flags, warn_of_unused

if TYPE_CHECKING:
    from ..plots.canvas import Canvas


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
    """The same for the orthogonal projection. None with gaps."""
    rmse: float | None
    """Unweighted, over the given values in unmasked rows, in the data's units. None with several variables."""
    anomaly_error: float | None
    """The error's W-norm over that of the snapshots minus the mean. None without a mean."""
    variables: dict[str, dict[str, float | None]] | None
    """Each variable's own `rmse`, `anomaly_error` and `baseline_rmse`."""
    expected_error: float | None
    """What the model expects of `anomaly_error`, where the noise-aware estimate was used."""
    passes: int
    approximation: Array | None = field(repr=False)
    """n x N, unless it went to `output`."""
    coefficients: Array | None = field(repr=False)
    std: Array | None = field(repr=False)
    """The n x N standard deviation, if the approximation is returned and is the noise-aware estimate."""
    maps: Contents | str | None = field(repr=False)
    """What a .nc output holds, or its path."""
    validated_error: float | None = None
    """The error to expect on snapshots that the model has not seen, over the anomaly's. It is cross-validated."""
    validated_rmse: float | None = None
    """The same in the data's units. None with several variables."""
    why_not_validated: str | None = None
    baseline_rmse: float | None = None
    """The `rmse` of the model's mean, with no sensor. None without a mean."""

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
    table: Annotated[
        Output, Option("--table FILE", "Write them as a .csv with a line for each time and a column for each site.")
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
    if not has_readings and (interpolation is None or output or table or coefficients):
        raise UsageError("there is nothing to project: give snapshots, or --values measured at the indices")
    if snapshots is None and plot is not None:
        raise UsageError("--plot shows errors, which need snapshots")
    in_single = options.wants_single(dtype)
    destination = _Destination(
        run.outputs.field(output, "approximation"), in_single, run.outputs.time_table(table), one_based
    )
    if not has_readings:
        reading.refuse_where()
        warn_of_unused(run, given_flags(reading, mean=mean), "without snapshots or --values")
    makes_fields = has_readings and (output is not None or table is not None or run.host.wants_arrays)
    if in_single and not makes_fields:
        warn_of_unused(run, ["--dtype"], "without -o: only the rebuilt fields are rounded")
    coefficient_target = run.outputs.array(coefficients, "coefficients")
    matrix_target = run.outputs.array(interpolation, "interpolation")
    save_plot = run.plot(plot)

    model, data = open_with_snapshots(run, basis, rank, snapshots, reading)
    if has_readings:
        model = with_mean(run.files, model, mean)
    model = with_weights(run.files, model, weights)
    sampled = _sample_model(run, model, indices, one_based, noise)

    if data:
        projection = _project_snapshots(run, sampled, data, destination, save_plot)
    elif values is not None:
        readings, times = read_readings(run.files, values, reading, model.layout, sampled.ids, one_based)
        _warn_of_missing(run, readings)
        sampled = replace(sampled, model=at_dates(model, times, "--values"))
        projection = _project_readings(run, sampled, readings, model.layout.with_series_of(times), destination)
    else:
        projection = _Rebuilding(sampled.solve(np.empty((len(sampled.ids), 0))), Maps(), ByRows(run.engine, 0))

    if coefficient_target:
        coefficient_target.save(projection.solution.coefficients)
    if matrix_target:
        sampled.write_operator(matrix_target.create((model.layout.rows, len(sampled.ids)), model.basis.dtype))
    validated = _assess(sampled, projection)
    return replace(_report(sampled, projection, is_reweighted=weights is not None), **validated.as_fields())


class _Destination(NamedTuple):
    """The values of -o, --dtype, --table and --one-based."""

    target: Target | None
    in_single: bool
    table: Target | None
    one_based: bool

    def open(self, run: Session, layout: Layout, order: Order, computed: np.dtype, is_uncertain: bool) -> Maps:
        """Make room for fields that are computed in this order and type."""
        dtype = single(computed) if self.in_single else computed
        result = describe_maps(layout, order, dtype, is_uncertain)
        return with_table(open_maps(run, result, self.target), result, self.table, self.one_based)


class _Rebuilding(NamedTuple):
    """What came of the sweep. Only snapshots are `measured`, and only those without gaps have an `evaluation`."""

    solution: Estimate
    maps: Maps
    order: Order
    measured: Measurement | None = None
    evaluation: Evaluation | None = None

    @property
    def counted_solution(self) -> Estimate:
        """The solution without the snapshots that have no value at all, which count in no error."""
        if self.measured is None or self.evaluation:
            return self.solution
        return self.solution.pick(self.measured.has_values)


def _sample_model(run: Session, model: Model, indices: Source, one_based: bool, noise: NoiseLevels) -> SampledModel:
    levels = read_noise(run.files, noise, model.layout)
    interpolant = sample_basis(run, model, indices, one_based, may_estimate=not model.is_bare)
    sampled = SampledModel(run.engine, model, interpolant, levels)
    if not sampled.needs_prior:
        interpolant.require_regular(model.basis.name)
    return sampled


def _project_snapshots(
    run: Session,
    sampled: SampledModel,
    snapshots: Matrix,
    destination: _Destination,
    save_plot: Callable[[Any], None] | None,
) -> _Rebuilding:
    """Rebuild the snapshots from their own values at the points, write them, and measure their errors."""
    model = sampled.model
    order = sampled.choose_order(snapshots)
    if save_plot or not takes_snapshots(destination.target):  # the plot shows each row's error
        order = ByRows(run.engine, order.count)
    snapshots = order.prepare(snapshots)
    computed = double(model.basis.dtype, model.offset.dtype, snapshots.dtype)
    maps = destination.open(run, model.layout, order, computed, sampled.needs_prior)
    canvas = _start_canvas(model.layout) if save_plot else None

    # Looking for gaps beforehand would cost every record a pass, so the first gap starts the work anew.
    evaluation = run.engine.try_without_gaps(
        partial(sampled.evaluate, order, snapshots, _list_consumers(sampled, maps, canvas))
    )
    if evaluation:
        rebuilding = _Rebuilding(evaluation.solution, maps, order, evaluation.best.guess, evaluation)
    else:
        order = ByRows(run.engine, order.count)
        snapshots = order.prepare(snapshots)
        solution = sampled.solve_with_gaps(snapshots)
        if takes_snapshots(destination.target):  # then the order may have changed, and deviations may have a place
            del maps  # fields in memory are not held twice
            maps = destination.open(run, model.layout, order, computed, is_uncertain=bool(solution.groups))
        canvas = _start_canvas(model.layout) if save_plot else None
        measured = sampled.measure_with_gaps(snapshots, solution, _list_consumers(sampled, maps, canvas))
        run.warn(snapshots.name, describe_gaps(measured))
        rebuilding = _Rebuilding(solution, maps, order, measured)

    if save_plot and canvas and rebuilding.measured:
        from ..plots.pictures import plot_error_maps

        histories = error_histories(rebuilding.measured)
        save_plot(plot_error_maps(run.files, snapshots.name, model.layout, canvas, histories, sampled.ids))
    return rebuilding


def _start_canvas(layout: Layout) -> "Canvas":
    from ..plots.canvas import Canvas

    return Canvas(layout)


def _list_consumers(sampled: SampledModel, maps: Maps, canvas: "Canvas | None") -> Consumers:
    """Say where the sweep sends the fields, and each row's error."""
    consumers = Consumers(maps.sinks.get("fields"), row_errors=canvas)
    if sampled.reproduces_readings:
        return replace(consumers, pinned=sampled.ids)
    return consumers


def _project_readings(
    run: Session, sampled: SampledModel, readings: Array, layout: Layout, destination: _Destination
) -> _Rebuilding:
    """Rebuild fields from K x N readings, whose times `layout` has, and write them."""
    model = sampled.model
    solution = sampled.solve(readings)
    count = readings.shape[1]
    order = cheapest_order(run.engine, model.basis, None, count)
    if not takes_snapshots(destination.target):
        order = ByRows(run.engine, count)
    maps = destination.open(run, layout, order, solution.coefficients.dtype, is_uncertain=bool(solution.groups))
    if "fields" in maps.sinks:
        known = Known(sampled.ids, readings) if sampled.reproduces_readings else None
        Expansion(model.basis, solution.coefficients, model.offset, math.nan, known).write(order, maps.sinks["fields"])
    return _Rebuilding(solution, maps, order)


def _assess(sampled: SampledModel, rebuilding: _Rebuilding) -> Validated:
    """Find the errors to expect on new snapshots, and write the fields' standard deviations if they have a place."""
    model = sampled.model
    solution = rebuilding.solution
    sink = rebuilding.maps.sinks.get("deviations")
    obstacle = find_obstacle(sampled.engine, model)
    if obstacle:
        if sink:
            write_deviations(rebuilding.order, model.basis, posterior_uncertainty(solution, model.basis.shape[1]), sink)
        return Validated(obstacle=obstacle)

    validator = Validator(sampled.engine, model)
    if sink:
        uncertainty = validator.find_uncertainty(sampled.ids, sampled.noise, solution.present, rebuilding.order.count)
        write_deviations(rebuilding.order, model.basis, uncertainty, sink)
    return validator.validate(sampled.ids, sampled.noise, rebuilding.counted_solution.present)


def _warn_of_missing(run: Session, readings: Array) -> None:
    count = int(np.isnan(readings).sum())
    if count:
        run.host.warn(f"{count:,} of {readings.size:,} readings are missing; each is left out of its own snapshot")


def _report(sampled: SampledModel, projection: _Rebuilding, is_reweighted: bool) -> ProjectResult:
    model = sampled.model
    rows, modes = model.basis.shape
    solution, maps, _, measured, evaluation = projection
    errors = FieldErrors()
    masked_rows = 0
    relative_error = None
    if measured:
        errors = summarize_errors(measured, model)
        masked_rows = rows - int(measured.present_rows.sum())
        relative_error = evaluation.relative_error if evaluation else measured.relative_error
    expected_error = None
    if not model.is_bare:
        norm_factor = sampled.interpolant.geometry.norm_factor if is_reweighted else None
        expected_error = projection.counted_solution.expected_error(model.deviations("the expected error"), norm_factor)
    return ProjectResult(
        rows=rows,
        rank=modes,
        points=len(sampled.ids),
        snapshots=solution.coefficients.shape[1],
        masked_rows=masked_rows,
        constant=sampled.interpolant.constant if sampled.determines_modes else None,
        inverse_norm=sampled.interpolant.inverse_norm if sampled.determines_modes else None,
        relative_error=relative_error,
        best_relative_error=evaluation.best_relative_error if evaluation else None,
        rmse=errors.rmse,
        baseline_rmse=errors.baseline_rmse,
        anomaly_error=errors.anomaly_error,
        variables=errors.variables,
        expected_error=expected_error,
        passes=sampled.engine.passes,
        approximation=maps.array("fields"),
        coefficients=solution.coefficients,
        std=maps.array("deviations"),
        maps=maps.contents(),
    )
