from dataclasses import dataclass, replace
from typing import Annotated, Any

from ..engine.matrix import Array
from ..engine.sweep import Engine
from ..errors import ConstantNotMet, UsageError, require_choice
from ..fields.inputs import Source
from ..fields.sites import Location, locations
from ..linalg.geometry import measure_norm
from ..model.model import Model
from ..model.stored import open_model, with_weights
from ..model.validation import open_validation
from ..option import Option
from ..selection.methods import METHODS, choose
from ..selection.problem import Constraints, Outcome, Settings
from . import options
from .error_target import Attempt, ErrorTarget, find_fewest, parse_target
from .job import job
from .limits import Limits
from .network import Sensing
from .options import Output
from .session import Session
from .unused import warn_of_unused_draws


@dataclass(frozen=True)
class SelectResult:
    method: str
    rows: int
    rank: int
    indices: Array
    constant: float | None
    """None with fewer points than modes."""
    inverse_norm: float | None
    passes: int
    orthonormal: bool | None
    """None if it was assumed and not checked."""
    seed: int | None
    max_constant: float | None
    rows_visited: int | None
    full_search: bool | None
    """Whether `qdeimr` gave up sampling and ran Q-DEIM on all rows."""
    certified_bound: float | None
    """The bound on the constant that `maxvol` proves."""
    expected_error: float | None
    """For `minerror`: the expected root mean square of the error, over the anomaly's. It flatters; see the docs."""
    cost: float | None
    locations: list[Location]
    """For each point its `index`, its `variable`, and its coordinates or `label`."""
    validated_error: float | None = None
    """The error to expect on snapshots that the model has not seen, over the anomaly's. It is cross-validated."""
    validated_rmse: float | None = None
    """The same in the data's units. None with several variables."""
    why_not_validated: str | None = None
    baseline_rmse: float | None = None
    """What `validated_rmse` would be with no sensor. None without a mean."""

    def as_source(self) -> Array:
        return self.indices

    def to_xarray(self) -> Any:
        """The locations as an `xarray.Dataset` along the dimension `point`."""
        import pandas

        return pandas.DataFrame(self.locations).rename_axis("point").to_xarray()


def _check_method(method: str, settings: Settings, sensing: Sensing) -> None:
    """Refuse options that the method would ignore."""
    require_choice("--method", method, METHODS)
    if method != "qdeimr" and settings != Settings(settings.seed, settings.max_constant):
        raise UsageError("--window, --sampling, --on-reject and --searches go with --method qdeimr")
    if not METHODS[method].weighs_modes and (sensing.constrains or sensing.noise is not None):
        raise UsageError("--noise, --min-distance, --costs and --by-site go with --method minerror")


def _check_plot(plot: Output, grid: str | None, has_coordinates: bool) -> None:
    """Refuse a layout without a plot, or two layouts. `has_coordinates` leaves out those that --min-distance uses."""
    has_grid = grid is not None
    is_unused = plot is None and (has_grid or has_coordinates)
    if is_unused or (has_grid and has_coordinates):
        raise UsageError("--coordinates and --grid place the points in a --plot; give it, and one of the two")


@job
def select(
    run: Session,
    basis: options.Basis,
    method: options.Method = "qdeim",
    *,
    output: Annotated[
        Output, Option("-o --output INDICES", "Write the K indices. The command prints them by default.")
    ] = None,
    table: Annotated[
        Output, Option("--table FILE", "Write each point's index, variable and coordinates as .csv or .tsv.")
    ] = None,
    rank: options.Rank = None,
    interpolation: options.Interpolation = None,
    weights: options.Weights = None,
    one_based: options.OneBased = False,
    target_error: Annotated[
        float | None, Option("--target-error E", "minerror: the fewest sensors whose validated error is at most E.")
    ] = None,
    target_rmse: Annotated[
        float | None, Option("--target-rmse E", "minerror: the same for the validated rmse, in the data's units.")
    ] = None,
    limits: Limits,
    sensing: Sensing,
    settings: Settings,
    plot: options.Plot = None,
    coordinates: Annotated[
        Source | None, Option("--coordinates FILE", "For the plot or --min-distance: sites' x, y, z or lat, lon.")
    ] = None,
    grid: Annotated[str | None, Option("--grid SHAPE", "For the plot: the rows' grid, such as 89x180.")] = None,
) -> SelectResult:
    """Select the rows at which to interpolate a basis.

    Returns
    -------
    SelectResult
        With the K `indices` in selection order, and the `constant` by which the error can exceed the best possible.

    Raises
    ------
    ConstantNotMet
        If the constant exceeds `max_constant`. Its `result` holds the report.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> basis = qdeim.pod(snapshots, 4).basis
    >>> len(qdeim.select(basis, "minnorm", points=6).indices)
    6
    """
    _check_method(method, settings, sensing)
    _check_plot(plot, grid, has_coordinates=coordinates is not None and not sensing.min_distance)
    target = parse_target(target_error, target_rmse)
    if target and (limits.points is not None or not METHODS[method].weighs_modes):
        raise UsageError(f"{target.flag} goes with --method minerror, in place of --points")
    warn_of_unused_draws(run, [method], settings)
    index_target = run.outputs.array(output, "indices", text_by_default=True)
    save_table = run.table(table)
    matrix_target = run.outputs.array(interpolation, "interpolation")
    save_plot = run.plot(plot)

    # Q-DEIMr reads only a few rows, so a decoded copy would not pay.
    model = open_model(run.files, basis, rank).staged(run.engine, reread=method != "qdeimr")
    model = with_weights(run.files, model, weights)
    constraints = limits.read(run, model, one_based)
    if METHODS[method].weighs_modes:
        network = sensing.read(run, model, coordinates)
        if weights is not None:
            network = network._replace(norm_factor=measure_norm(run.engine, model.inner.whiten(model.basis)))
        constraints = replace(constraints, network=network)
    if save_plot:
        from ..plots.pictures import prepare_point_map

        draw = prepare_point_map(run.files, model, coordinates, grid)

    outcome, validated = _choose_and_validate(run.engine, model, method, constraints, settings, target)
    interpolant = outcome.interpolant
    run.warn(model.basis.name, interpolant.geometry.warning(weighted=model.inner.is_weighted), outcome.warning)
    result = _report(run.engine, model, method, settings, outcome, one_based)
    result = replace(result, baseline_rmse=validated.baseline_rmse, **validated.as_fields())
    if not interpolant.within(result.max_constant):
        excess = f"the constant {interpolant.constant:.6g} exceeds the limit {result.max_constant:.6g}"
        raise ConstantNotMet(f"{excess}; try -m minnorm or more --points", result)

    if save_table:
        save_table(result.locations)
    if index_target:
        index_target.save(result.indices)
    if matrix_target:
        from ..model.evaluation import SampledModel

        noise = constraints.network.noise if constraints.network else None
        sink = matrix_target.create((result.rows, len(result.indices)), model.basis.dtype)
        SampledModel(run.engine, model, interpolant, noise).write_operator(sink)
    if save_plot:
        save_plot(draw(interpolant.indices, _title(result)))
    return replace(result, passes=run.engine.passes)


def _choose_and_validate(
    engine: Engine, model: Model, method: str, constraints: Constraints, settings: Settings, target: ErrorTarget | None
) -> Attempt:
    """Select the rows, or the fewest that meet the target, and find their errors on new snapshots."""
    validate = open_validation(engine, model)
    noise = constraints.network.noise if constraints.network else None

    def attempt(points: int | None) -> Attempt:
        outcome = choose(engine, model.basis, method, replace(constraints, points=points), settings)
        return Attempt(outcome, validate(outcome.interpolant.indices, noise))

    if target is None:
        return attempt(constraints.points)
    return find_fewest(target, attempt, max(constraints.kept_sensors, 1), model.basis.shape[1])


def _title(result: SelectResult) -> str:
    title = f"{len(result.indices)} points by {result.method}"
    if result.constant is None:
        return title
    return f"{title}, constant {result.constant:.4g}"


def _report(
    engine: Engine, model: Model, method: str, settings: Settings, outcome: Outcome, one_based: bool
) -> SelectResult:
    rows, modes = model.basis.shape
    interpolant = outcome.interpolant
    determines_modes = len(interpolant.indices) >= modes
    return SelectResult(
        method=method,
        rows=rows,
        rank=modes,
        indices=interpolant.indices + one_based,
        constant=interpolant.constant if determines_modes else None,
        inverse_norm=interpolant.inverse_norm if determines_modes else None,
        passes=engine.passes,
        orthonormal=interpolant.geometry.orthonormal if outcome.surveyed else None,
        seed=settings.seed if METHODS[method].seeded else None,
        max_constant=outcome.threshold or settings.max_constant,
        rows_visited=outcome.rows_visited,
        full_search=outcome.full_search if method == "qdeimr" else None,
        certified_bound=outcome.certified_bound,
        expected_error=outcome.expected_error,
        cost=outcome.cost,
        locations=locations(model.layout, interpolant.indices, one_based),
    )
