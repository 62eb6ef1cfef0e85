"""The parts of the filling, each against its plain dense definition."""

import numpy as np
import pytest

from qdeim_cli.engine.matrix import Dense
from qdeim_cli.engine.sweep import Engine
from qdeim_cli.fields.layout import Layout, Variable
from qdeim_cli.fields.neighbours import find_neighbours
from qdeim_cli.filling.factors import improve_factors, start_factors
from qdeim_cli.filling.record import open_record
from qdeim_cli.filling.spreading import spread_residuals
from qdeim_cli.formats.entry import held
from qdeim_cli.linalg.inner_product import RowWeights

GRID = Layout((Variable("u", ("y", "x"), (6, 7), named=True),))


@pytest.fixture(params=[20_000, 1 << 30], ids=["tiny budget", "in memory"])
def record(request, rng):
    values = rng.standard_normal((42, 3)) @ rng.standard_normal((3, 15)) + 0.3 * rng.standard_normal((42, 15)) + 5
    values[rng.random(values.shape) < 0.3] = np.nan
    values[10] = np.nan
    weights = RowWeights(Dense(rng.uniform(0.5, 2, (42, 1))))
    return open_record(Engine(request.param + 42 * 600, 2), Dense(values), GRID.starts, weights)


def anomalies_of(record):
    values = record.snapshots.values
    means = np.nansum(values, axis=1) / np.maximum((~np.isnan(values)).sum(axis=1), 1)
    anomalies = values - means[:, None]
    return anomalies / np.sqrt(np.nanmean(anomalies**2))


def naive_loadings(anomalies, factors):
    """Each row's posterior mean and covariance, from a sum over its given values."""
    scores, spreads = factors.scores
    loadings = []
    for row in anomalies:
        precision = np.diag(1 / factors.prior)
        evidence = np.zeros(factors.order)
        for time in np.flatnonzero(~np.isnan(row)):
            precision = precision + (np.outer(scores[time], scores[time]) + spreads[time]) / factors.noise
            evidence += row[time] * scores[time] / factors.noise
        loadings.append((np.linalg.solve(precision, evidence), np.linalg.inv(precision)))
    return loadings


def test_a_round_is_the_variational_update(record):
    anomalies = anomalies_of(record)
    before = improve_factors(record, start_factors(record, 4), "")
    loadings = naive_loadings(anomalies, before)
    weights = record.inner.diagonal(np.arange(42))
    weights = weights / np.delete(weights, 10).mean()

    squares = []
    for row, time in np.argwhere(~np.isnan(anomalies)):
        mean, spread = loadings[row]
        score, score_spread = before.scores.means[time], before.scores.covariances[time]
        variance = score @ spread @ score + mean @ score_spread @ mean + np.trace(spread @ score_spread)
        squares.append(((anomalies[row, time] - mean @ score) ** 2 + variance, weights[row]))
    noise = np.average(np.array(squares)[:, 0], weights=np.array(squares)[:, 1])

    scores = np.ones((15, before.order))
    for time in range(15):
        given = np.flatnonzero(~np.isnan(anomalies[:, time]))
        moment = sum(weights[row] * (np.outer(loadings[row][0], loadings[row][0]) + loadings[row][1]) for row in given)
        product = sum(weights[row] * anomalies[row, time] * loadings[row][0] for row in given)
        scores[time, 1:] = np.linalg.solve(
            moment[1:, 1:] + noise * np.eye(before.order - 1), product[1:] - moment[1:, 0]
        )

    after = improve_factors(record, before, "")
    assert after.noise == pytest.approx(noise, rel=1e-10)
    # The scores are turned afterwards, which keeps their span.
    np.testing.assert_allclose(
        after.scores.means @ np.linalg.pinv(after.scores.means), scores @ np.linalg.pinv(scores), atol=1e-9
    )


def test_spread_residuals_solve_their_equation(record):
    anomalies = anomalies_of(record)
    factors = improve_factors(record, start_factors(record, 2), "")
    residuals = anomalies - np.array([mean for mean, _ in naive_loadings(anomalies, factors)]) @ factors.scores.means.T
    places = np.argwhere(np.ones((6, 7)))
    edges = (np.abs(places[:, None] - places).sum(axis=2) == 1).astype(float)
    edges[10] = edges[:, 10] = 0
    operator = np.diag(edges.sum(axis=1) + 0.03) - edges

    spread = spread_residuals(record, factors, lambda: find_neighbours(GRID))
    for time, column in enumerate(residuals.T):
        gaps = np.isnan(column)
        for matrix, known in ((spread.residuals, column[~gaps]), (spread.support, np.ones((~gaps).sum()))):
            found = matrix.read_rows(slice(0, 42))[:, time]
            solved = np.linalg.solve(operator[np.ix_(gaps, gaps)], -operator[np.ix_(gaps, ~gaps)] @ known)
            np.testing.assert_allclose(found[gaps], solved, atol=1e-5)
            np.testing.assert_allclose(found[~gaps], known, atol=1e-6)


def test_scattered_sites_are_neighbours_by_position_and_components_are_not():
    order = np.random.default_rng(0).permutation(30)
    companions = [held("x", order * 1.0, ("site",)), held("y", np.zeros(30), ("site",))]
    wind = Variable("wind", ("site", "component"), (30, 2), companions=lambda: companions, named=True)
    first, second = find_neighbours(Layout((wind,))).nonzero()
    assert (first % 2 == second % 2).all()
    distances = np.abs(order[first // 2] - order[second // 2])
    assert (distances.min(), distances.max(), (distances == 1).sum()) == (1, 4, 4 * 29)
