"""A model is fitted and used with an engine alone."""

import numpy as np
import pytest

from qdeim_cli.decomposition.routes import Request
from qdeim_cli.decomposition.truncation import Truncation
from qdeim_cli.engine.matrix import Dense
from qdeim_cli.engine.sweep import Engine
from qdeim_cli.fields.layout import Layout
from qdeim_cli.linalg.inner_product import RowWeights
from qdeim_cli.model.evaluation import SampledModel, interpolant_of, measure_basis, summarize_errors
from qdeim_cli.model.fitting import Training, fit_model
from tests.bases import with_spectrum


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
def test_fit_and_evaluate_without_a_file_or_a_session(rng, shape):
    snapshots = with_spectrum(rng, shape, 0.6 ** np.arange(20)) + 3
    weights = rng.uniform(0.5, 2, (shape[0], 1))
    engine = Engine(1 << 20, 1)
    training = Training(Dense(snapshots), Layout.bare(shape[0]), shape[1], True, inner=RowWeights(Dense(weights)))
    model = fit_model(engine, training, Request(Truncation(4))).hold()

    ids = np.array([1, 7, 12, 19])
    sampled = SampledModel(engine, model, interpolant_of(engine, model, ids, measure_basis(engine, model)))
    evaluation = sampled.evaluate(sampled.choose_order(Dense(snapshots)), Dense(snapshots))

    anomalies = snapshots - snapshots.mean(axis=1, keepdims=True)
    modes = np.linalg.svd(np.sqrt(weights) * anomalies)[0][:, :4] / np.sqrt(weights)
    error = anomalies - modes @ np.linalg.solve(modes[ids], anomalies[ids])
    assert summarize_errors(evaluation.best.guess, model).rmse == pytest.approx(np.sqrt((error**2).mean()))
