"""Using a model at some points: coefficients from readings, and errors on snapshots. It needs no session."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..approximation.estimate import Estimate, estimate
from ..approximation.fit import Consumers, Fit, Fitting, Measurement, fit, measure_errors
from ..approximation.gaps import gather_readings
from ..approximation.interpolation import Interpolant, interpolant_at, write_expansion, write_interpolation_matrix
from ..engine.blocks import Block, NotANumber
from ..engine.matrix import Array, Matrix
from ..engine.orders import ByRows, BySnapshots, Order, cheapest_order
from ..engine.rows import Rows
from ..engine.staging import Sink
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..linalg.geometry import Geometry, measure
from ..preprocessing.offset import NO_OFFSET, OffsetRows
from .model import Model

_OPERATOR_BYTES = 40  # for each pair of points, while the estimate's matrix is found


def measure_basis(engine: Engine, model: Model, watch: Callable[[Block], None] | None = None) -> Geometry:
    """Find how far the basis is from orthonormal. `watch` sees each block of W^(1/2) U."""
    return measure(engine, model.inner.whiten(model.basis), watch)


def interpolant_of(engine: Engine, model: Model, ids: Array, geometry: Geometry) -> Interpolant:
    """Read the basis at these rows."""
    values, _ = engine.gather(model.inner.whiten(model.basis), ids)
    return interpolant_at(engine, Rows(ids, values), geometry, model.inner)


def values_at(engine: Engine, matrix: Matrix, ids: Array) -> Array:
    """Read these rows, none of which may be masked."""
    engine.require(6 * len(ids) * matrix.row_bytes, f"{matrix.name}: holding {len(ids)} rows")
    values, masked = engine.gather(matrix, ids)
    _require_present(matrix.name, ids, masked)
    return values


def _require_present(name: str, ids: Array, masked: Array | None) -> None:
    if masked is not None and masked.any():
        row = ids[masked][0]
        raise NotANumber(f"{name}: selected row {row} (counted from 0) is missing; select again with --exclude")


def _offset_at(engine: Engine, model: Model, ids: Array) -> OffsetRows:
    if model.offset.means is None:
        return OffsetRows()
    return OffsetRows(values_at(engine, model.offset.means, ids), model.offset.phases)


@dataclass(frozen=True)
class SampledModel:
    """A model at its K points. `noise` is the n x 1 standard deviation of a sensor in each row, if that is known."""

    engine: Engine
    model: Model
    interpolant: Interpolant
    noise: Matrix | None = None

    @property
    def ids(self) -> Array:
        return self.interpolant.indices

    @property
    def determines_modes(self) -> bool:
        return len(self.ids) >= self.model.basis.shape[1]

    @property
    def needs_prior(self) -> bool:
        """Whether even complete readings call for the noise-aware estimate."""
        return self.noise is not None or not self.determines_modes

    @property
    def reproduces_readings(self) -> bool:
        """Whether the rebuilt fields equal the readings at the points."""
        return self.noise is None and self.interpolant.interpolates

    def solve(self, readings: Array) -> Estimate:
        """Find the coefficients for K x N readings."""
        model = self.model
        deviations = None
        if self.noise or not model.is_bare:
            deviations = model.deviations("--noise")
        levels = None
        if self.noise:
            levels = values_at(self.engine, self.noise, self.ids)[:, 0]
        rows, _ = self.engine.gather(model.basis, self.ids)
        anomalies = _offset_at(self.engine, model, self.ids).remove(readings)
        return estimate(model.basis.name, self.interpolant, rows, anomalies, deviations, levels)

    def _solve_for_each_point(self) -> Estimate:
        """Solve for a unit anomaly at each point. The coefficients are the m x K matrix that solves for any other."""
        without_offset = replace(self, model=replace(self.model, offset=NO_OFFSET))
        return without_offset.solve(np.eye(len(self.ids)))

    def write_operator(self, sink: Sink) -> None:
        """Write the n x K matrix that turns the anomalies at the points into those of the field."""
        basis = self.model.basis
        if self.needs_prior:
            count = len(self.ids)
            self.engine.require(_OPERATOR_BYTES * count**2, f"the estimate's matrix for {count} points")
            write_expansion(self.engine, basis, self._solve_for_each_point().coefficients, sink)
        else:
            self.interpolant.require_regular(basis.name)
            write_interpolation_matrix(self.engine, basis, self.interpolant, sink)

    def choose_order(self, snapshots: Matrix) -> Order:
        """Choose the order in which to evaluate. Reading the points panel by panel takes an m x K matrix."""
        points = len(self.ids)
        count = snapshots.shape[1]
        if points > count or _OPERATOR_BYTES * points**2 > self.engine.memory:
            return ByRows(self.engine, count)
        return cheapest_order(self.engine, self.model.basis, snapshots, count)

    def evaluate(self, order: Order, snapshots: Matrix, consumers: Consumers | None = None) -> "Evaluation":
        """Rebuild the n x N snapshots from their values at the points, and measure the errors."""
        ids = self.ids
        fitting = pose_fitting(self.model, self.interpolant.geometry, order.prepare(snapshots))
        if not isinstance(order, BySnapshots):
            solution = self.solve(values_at(self.engine, fitting.snapshots, ids))
            return Evaluation(solution, fit(order, fitting, solution.coefficients, consumers))

        # A panel holds its own readings, so the file is read, and decoded, only once.
        linear = self._solve_for_each_point()
        offset = _offset_at(self.engine, self.model, ids)

        def guess(panel: Block, columns: slice) -> Array:
            _require_present(snapshots.name, ids, None if panel.masked is None else panel.masked[ids])
            return np.asarray(linear.coefficients @ offset.part(slice(None), columns).remove(panel.values[ids]))

        best = fit(order, fitting, guess, consumers)
        groups = [(np.arange(order.count), root) for _, root in linear.groups]
        return Evaluation(Estimate(best.guess.coefficients, groups), best)

    def solve_with_gaps(self, snapshots: Matrix) -> Estimate:
        """Find the coefficients of n x N snapshots, each from those points at which it has a value."""
        return self.solve(gather_readings(self.engine, snapshots, self.ids))

    def measure_with_gaps(
        self, snapshots: Matrix, solution: Estimate, consumers: Consumers | None = None
    ) -> Measurement:
        """Rebuild whole fields, and measure their errors over the given values. The snapshots must be staged."""
        fitting = replace(pose_fitting(self.model, self.interpolant.geometry, snapshots), has_gaps=True)
        measured = measure_errors(ByRows(self.engine, snapshots.shape[1]), fitting, solution.coefficients, consumers)
        if not measured.counts.any():
            raise QdeimError(f"{snapshots.name}: has no value in any row that the model has")
        return measured


def pose_fitting(model: Model, geometry: Geometry, snapshots: Matrix) -> Fitting:
    """Pose the problem of fitting the model's coefficients to the snapshots."""
    return Fitting(model.basis, geometry, snapshots, model.offset, model.inner, model.layout.starts)


@dataclass(frozen=True)
class Evaluation:
    """The estimate from the points, beside the best fit that the snapshots allow."""

    solution: Estimate
    best: Fit

    @property
    def errors(self) -> Array:
        """The norm of each snapshot's error, scaled as `best` has its own."""
        return self.best.errors(self.solution.coefficients)

    @property
    def relative_error(self) -> float:
        return self.best.relative(self.errors)

    @property
    def best_relative_error(self) -> float:
        return self.best.relative(self.best.residuals)


class FieldErrors(NamedTuple):
    """Errors in the user's terms, as `ProjectResult` describes them. Without snapshots there are none."""

    rmse: float | None = None
    anomaly_error: float | None = None
    variables: dict[str, dict[str, float | None]] | None = None
    baseline_rmse: float | None = None


def summarize_errors(measured: Measurement, model: Model) -> FieldErrors:
    """Turn the sums of squares into the errors of each variable, and of all together."""
    has_mean = model.offset.means is not None
    variables = {}
    for place, variable in enumerate(model.layout.variables):
        own = _errors_of(measured, slice(place, place + 1), has_mean)
        variables[variable.name] = {
            "rmse": own.rmse,
            "anomaly_error": own.anomaly_error,
            "baseline_rmse": own.baseline_rmse,
        }
    overall = _errors_of(measured, slice(None), has_mean)
    if len(variables) > 1:  # they share no unit
        return FieldErrors(anomaly_error=overall.anomaly_error, variables=variables)
    return overall._replace(variables=variables)


def _errors_of(measured: Measurement, variables: slice, has_mean: bool) -> FieldErrors:
    squares = measured.squares
    values = measured.counts[variables].sum()
    if not values:
        return FieldErrors()
    anomalies = squares.anomalies[variables].sum()
    baseline = math.sqrt(squares.plain_anomalies[variables].sum() / values) / measured.scale
    return FieldErrors(
        rmse=math.sqrt(squares.plain[variables].sum() / values) / measured.scale,
        anomaly_error=math.sqrt(squares.errors[variables].sum() / anomalies) if anomalies else None,
        baseline_rmse=baseline if has_mean else None,
    )


def error_histories(measured: Measurement) -> Array:
    """Return the root-mean-square errors, variables x N, with NaN where there was no value."""
    counts = np.where(measured.counts > 0, measured.counts, np.nan)
    return np.asarray(np.sqrt(measured.squares.plain / counts) / measured.scale)


def describe_gaps(measured: Measurement) -> str | None:
    """Say how many values were missing, and what became of them. Return None if none was."""
    missing = int(measured.squares.gaps.sum())
    if not missing:
        return None
    total = missing + int(measured.counts.sum())
    message = f"{missing:,} of {total:,} values are missing; errors are over the given ones"
    empty = np.count_nonzero(~measured.has_values)
    if empty:
        message += f". Snapshots with no value at all: {empty:,}"
    return message
