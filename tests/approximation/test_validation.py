"""Cross-validation on coefficients, against a loop that fits each fold from the snapshots themselves."""

import numpy as np
import pytest

from qdeim_cli.approximation.validation import Folds, Readout
from tests.bases import with_spectrum


@pytest.mark.parametrize("complex_values", [False, True])
@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize("period", [1, 4])
def test_with_all_modes_it_is_plain_cross_validation(rng, period, noise, complex_values):
    snapshots = with_spectrum(rng, (50, 32), 0.85 ** np.arange(32), complex_values) + 1
    phases = np.arange(32) % period
    sensors = [3, 17, 20, 41]

    def anomalies(known):
        means = [snapshots[:, known & (phases == phase)].mean(axis=1) for phase in phases]
        return snapshots - np.column_stack(means)

    squared_error = energy = 0
    for block in np.array_split(np.arange(32), 6):
        known = ~np.isin(np.arange(32), block)
        training, tested = anomalies(known)[:, known], anomalies(known)[:, block]
        covariance = training @ training.conj().T / known.sum()
        at_sensors = covariance[np.ix_(sensors, sensors)] + (noise or 0) ** 2 * np.eye(4)
        gain = covariance[:, sensors] @ np.linalg.inv(at_sensors)
        squared_error += np.linalg.norm(tested - gain @ tested[sensors]) ** 2
        squared_error += len(block) * np.linalg.norm(gain * (noise or 0)) ** 2
        energy += np.linalg.norm(tested) ** 2

    centred = anomalies(np.ones(32, bool))
    basis = np.linalg.svd(centred)[0][:, : 32 - period]
    folds = Folds(basis.conj().T @ centred, phases, used=32 - period)
    error = folds.find_error(Readout(basis[sensors], np.ones(4), np.zeros(4), noise and np.full(4, noise)))
    assert error.from_coefficients.trace().real == pytest.approx(squared_error / 32, rel=1e-8)
    assert folds.energy == pytest.approx(energy / 32)


def test_the_inflation_is_that_of_a_regression_on_new_data(rng):
    coefficients = np.linalg.qr(rng.standard_normal((90, 20)))[0].T
    noise = rng.standard_normal((4000, 90))
    fitted = np.linalg.norm(noise - noise @ coefficients.T @ coefficients) ** 2
    left_out = 0
    for block in np.array_split(np.arange(90), 6):
        others = np.setdiff1d(np.arange(90), block)
        loadings = noise[:, others] @ np.linalg.pinv(coefficients[:, others])
        left_out += np.linalg.norm(noise[:, block] - loadings @ coefficients[:, block]) ** 2
    assert Folds(coefficients, None, 20).inflation == pytest.approx(left_out / fitted, rel=0.03)
