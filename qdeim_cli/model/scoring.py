"""The errors of many selections on the same snapshots."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..approximation.fit import Fit, fit
from ..engine.matrix import Array, Matrix
from ..engine.orders import ByRows
from ..engine.sweep import Engine
from ..linalg.geometry import Geometry
from .evaluation import SampledModel, describe_gaps, pose_fitting, summarize_errors
from .model import Model


class Scores(NamedTuple):
    """The errors of one selection, as `Comparison` describes them."""

    relative_error: float
    anomaly_error: float | None
    rmse: float | None
    baseline_rmse: float | None
    best_relative_error: float | None = None
    best_anomaly_error: float | None = None


class ScoredSelection(NamedTuple):
    scores: Scores
    present: Array | None  # which readings the snapshots that have any value had; None if all


class Scorer:
    """Measures selections on snapshots. After one fit, each costs only its own rows. With gaps, each costs a sweep."""

    def __init__(self, engine: Engine, model: Model, geometry: Geometry, snapshots: Matrix) -> None:
        self.name = snapshots.name
        self.warning: str | None = None  # about gaps, once a selection has been scored
        self._model = model
        self._order = ByRows(engine, snapshots.shape[1])  # each selection reads its rows from this order's copy
        self._snapshots = self._order.prepare(snapshots)
        self._zeros = np.zeros((model.basis.shape[1], self._order.count))
        needs_unweighted = model.inner.is_weighted and len(model.layout.variables) == 1  # several have no rmse
        fitting = replace(pose_fitting(model, geometry, self._snapshots), unweighted_too=needs_unweighted)
        self._best = engine.try_without_gaps(lambda: fit(self._order, fitting, self._zeros))

    def score(self, sampled: SampledModel, rank: int) -> ScoredSelection:
        """Find the errors of a selection, beside the best that `rank` modes allow."""
        solution = sampled.solve_with_gaps(self._snapshots)
        if not np.isfinite(solution.coefficients).all():
            return ScoredSelection(self._score_singular(rank), None)
        if self._best and solution.is_complete:
            return ScoredSelection(self._score_by_fit(self._best, solution.coefficients, rank), None)

        measured = sampled.measure_with_gaps(self._snapshots, solution)
        self.warning = describe_gaps(measured)
        errors = summarize_errors(measured, self._model)
        scores = Scores(measured.relative_error, errors.anomaly_error, errors.rmse, errors.baseline_rmse)
        return ScoredSelection(scores, solution.pick(measured.has_values).present)

    def _score_singular(self, rank: int) -> Scores:
        """Give infinite errors to points that do not determine the modes."""
        scores = Scores(math.inf, None, None, None)
        if self._best:
            scores = self._score_by_fit(self._best, self._zeros, rank)
        return scores._replace(
            relative_error=math.inf,
            anomaly_error=None if scores.anomaly_error is None else math.inf,
            rmse=None if scores.rmse is None else math.inf,
        )

    def _score_by_fit(self, best: Fit, coefficients: Array, rank: int) -> Scores:
        error = best.relative(best.errors(coefficients))
        best_error = best.relative(best.best_errors(rank))
        anomaly = 0.0
        if self._model.offset.means:
            anomaly = best.relative(best.errors(self._zeros))
        of_mean = summarize_errors(best.guess, self._model)  # the fit started from zero coefficients
        return Scores(
            relative_error=error,
            anomaly_error=error / anomaly if anomaly else None,
            rmse=None if of_mean.rmse is None else best.rmse(coefficients),
            baseline_rmse=of_mean.baseline_rmse,
            best_relative_error=best_error,
            best_anomaly_error=best_error / anomaly if anomaly else None,
        )
