"""A model with given indices, and snapshots to try them on. Shared by `project`, `bound`, `compare` and `reduce`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..approximation.estimate import Estimate, estimate
from ..approximation.fit import Consumers, Fit, Fitting, fit
from ..approximation.interpolation import Interpolant, interpolant_at, write_expansion, write_interpolation_matrix
from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix
from ..engine.orders import ByRows, BySnapshots, Order, cheapest_order
from ..engine.rows import Rows
from ..engine.views import weighted
from ..errors import QdeimError
from ..fields.indices import read_indices
from ..fields.inputs import Source
from ..fields.snapshots import Reading, read_field
from ..formats.output.target import Target
from ..linalg.geometry import Geometry, measure
from ..model.model import Model, open_model
from .options import Sources
from .session import Session

_OPERATOR_BYTES = 40  # for each pair of points, while the estimate's matrix is found


def open_trial(
    run: Session, basis: Source, rank: int | None, snapshots: Sources | None, reading: Reading, **given: Source | None
) -> tuple[Model, Matrix | None]:
    """Open the model with the `given` mean and weights, and the snapshots in its order.

    A bare basis takes their layout. They are not staged, since that depends on the order of the sweep.
    """
    model = open_model(run.files, basis, rank)
    data = None
    if snapshots is not None:
        field = read_field(run.files, snapshots, reading, like=model.layout if model.is_stored else None)
        (rows, count), wanted = field.matrix.shape, model.basis.shape[0]
        if rows != wanted:
            hint = "--snapshot-axis 0 may be meant" if count == wanted else "check --snapshot-axis"
            raise QdeimError(
                f"{field.matrix.name}: has {rows} rows, but the basis {model.basis.name} has {wanted}; {hint}"
            )
        model = replace(model, layout=model.layout.with_series_of(field.layout) if model.is_stored else field.layout)
        data = field.matrix
        if data.storage.costly:
            run.engine.slab(data)  # the ranks' rows follow the chunks of the first matrix that asks
    return model.staged(run.files).given(run.files, False, **given), data


def sample_basis(
    run: Session,
    model: Model,
    indices: Source,
    one_based: bool,
    watch: Callable[[Block], None] | None = None,
    may_estimate: bool = False,
) -> Interpolant:
    """With `may_estimate`, the rows need not determine the modes."""
    basis, modes = model.basis, model.basis.shape[1]
    name, ids = read_indices(run.files, indices, "indices", basis, model.layout, one_based)
    if len(ids) < (1 if may_estimate else modes):
        remedy = f"use its first columns with --rank {len(ids)}" if len(ids) else "run `qdeim select` on it"
        raise QdeimError(f"{name}: has {len(ids)} indices, too few for the {modes} modes of {basis.name}; {remedy}")
    view = weighted(basis, model.weights)
    geometry = measure(run.engine, view, watch)
    run.warn(basis.name, geometry.warning(weighted=model.weights is not None))
    interpolant = interpolant_at(run.engine, Rows(ids, run.engine.gather(view, ids)[0]), geometry, model.weights)
    if not may_estimate:
        interpolant.require_regular(f"{basis.name} at {name}")
    return interpolant


def values_at(run: Session, matrix: Matrix | None, ids: Array) -> Array:
    """These rows, none of which may be masked. No matrix counts as zero."""
    if matrix is None:
        return np.zeros((len(ids), 1))
    run.engine.require(6 * len(ids) * matrix.row_bytes, f"{matrix.name}: holding {len(ids)} rows")
    values, masked = run.engine.gather(matrix, ids)
    _require_present(matrix.name, ids, masked)
    return values


def _require_present(name: str, ids: Array, masked: Array | None) -> None:
    if masked is not None and masked.any():
        row = ids[masked][0]
        raise QdeimError(f"{name}: selected row {row} (counted from 0) is missing; select again with --exclude")


def solve(
    run: Session, model: Model, interpolant: Interpolant, readings: Array, noise: Matrix | None = None
) -> Estimate:
    """The coefficients for K x N readings."""
    ids = interpolant.indices
    deviations = model.deviations("--noise") if model.is_stored or noise else None
    levels = values_at(run, noise, ids)[:, 0] if noise else None
    rows = run.engine.gather(model.basis, ids)[0]
    return estimate(model.basis.name, interpolant, rows, readings - values_at(run, model.mean, ids), deviations, levels)


@dataclass(frozen=True)
class Trial:
    """The estimate from the points, beside the best fit that the snapshots allow."""

    solution: Estimate
    best: Fit

    @property
    def errors(self) -> Array:
        return self.best.errors(self.solution.coefficients)

    @property
    def relative_error(self) -> float:
        return self.best.relative(self.errors)

    @property
    def best_relative_error(self) -> float:
        return self.best.relative(self.best.residuals)

    def figure(self, name: str, constant: float) -> object:
        from ..plots import figures

        errors, best = map(self.best.relative_each, (self.errors, self.best.residuals))
        return figures.errors_per_snapshot(name, errors, best, constant)


def order_for(run: Session, model: Model, interpolant: Interpolant, snapshots: Matrix) -> Order:
    """Choose the order in which to try the points. Reading them panel by panel takes an m x K matrix."""
    points, count = len(interpolant.indices), snapshots.shape[1]
    if points > count or _OPERATOR_BYTES * points**2 > run.engine.memory:
        return ByRows(run.engine, count)
    return cheapest_order(run.engine, model.basis, snapshots, count)


def fitting_of(model: Model, geometry: Geometry, snapshots: Matrix) -> Fitting:
    """Pose the problem of fitting the model to the snapshots."""
    return Fitting(model.basis, geometry, snapshots, model.mean, model.weights, model.layout.starts)


def try_points(
    run: Session,
    order: Order,
    model: Model,
    interpolant: Interpolant,
    snapshots: Matrix,
    noise: Matrix | None = None,
    consumers: Consumers | None = None,
) -> Trial:
    """Rebuild the snapshots from their values at the points, and measure the errors."""
    ids = interpolant.indices
    fitting = fitting_of(model, interpolant.geometry, order.prepare(snapshots))
    if not isinstance(order, BySnapshots):
        solution = solve(run, model, interpolant, values_at(run, fitting.snapshots, ids), noise)
        return Trial(solution, fit(order, fitting, solution.coefficients, consumers))

    # A panel holds its own readings, so the file is read, and decoded, only once.
    linear = _solve_for_each_point(run, model, interpolant, noise)
    mean = values_at(run, model.mean, ids)

    def guess(panel: Block) -> Array:
        _require_present(snapshots.name, ids, None if panel.masked is None else panel.masked[ids])
        return np.asarray(linear.coefficients @ (panel.values[ids] - mean))

    best = fit(order, fitting, guess, consumers)
    groups = [(np.arange(order.count), root) for _, root in linear.groups]
    return Trial(Estimate(best.guess.coefficients, groups), best)


def _solve_for_each_point(run: Session, model: Model, interpolant: Interpolant, noise: Matrix | None) -> Estimate:
    """Solve for a unit anomaly at each point. The coefficients are the m x K matrix that solves for any other."""
    return solve(run, replace(model, mean=None), interpolant, np.eye(len(interpolant.indices)), noise)


def write_operator(run: Session, model: Model, interpolant: Interpolant, noise: Matrix | None, target: Target) -> None:
    """The n x K matrix that turns readings less the mean into fields less the mean."""
    count, (rows, modes) = len(interpolant.indices), model.basis.shape
    sink = target.create((rows, count), model.basis.dtype)
    if count >= modes and noise is None:
        interpolant.require_regular(model.basis.name)
        write_interpolation_matrix(run.engine, model.basis, interpolant, sink)
    else:
        run.engine.require(_OPERATOR_BYTES * count**2, f"the estimate's matrix for {count} points")
        write_expansion(
            run.engine, model.basis, _solve_for_each_point(run, model, interpolant, noise).coefficients, sink
        )
