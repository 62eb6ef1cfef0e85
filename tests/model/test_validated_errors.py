"""The validated errors and the standard deviations, against the true errors on many new snapshots."""

import numpy as np
import pytest
import xarray as xr

from qdeim_cli import QdeimError, compare, pod, project, select
from tests.bases import gaussian, orthonormal, with_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")

ROWS = 300


def draw(rng, count, complex_values=False):
    """Independent snapshots with a slowly falling spectrum, which no few snapshots can show."""
    patterns = orthonormal(np.random.default_rng(1), ROWS, ROWS) / (1 + np.arange(ROWS))
    return patterns @ gaussian(rng, (ROWS, count), complex_values) + 3


def rms(values):
    return np.sqrt(np.mean(np.abs(values) ** 2))


@pytest.mark.parametrize("noise", [None, 0.01])
@pytest.mark.parametrize(("count", "rank", "used"), [(60, None, None), (90, 25, None), (90, 40, 20), (900, 25, None)])
@pytest.mark.parametrize("variant", ["plain", "weighted", "complex"])
def test_they_hold_on_new_snapshots(rng, variant, count, rank, used, noise):
    is_complex = variant == "complex"
    weights = rng.uniform(0.2, 3, ROWS) if variant == "weighted" else None
    model = pod(draw(rng, count, is_complex), rank, center=True, weights=weights)
    chosen = select(model, "minerror", points=10, noise=noise, rank=used)
    truth = draw(rng, 2000, is_complex)
    errors_of_sensors = gaussian(rng, (10, 2000), is_complex)
    readings = truth[chosen.indices] + (noise or 0) * errors_of_sensors / rms(errors_of_sensors)
    rebuilt = project(model, chosen, values=readings, noise=noise, rank=used)

    errors = rebuilt.approximation - truth
    roots = 1 if weights is None else np.sqrt(weights)[:, None]
    share = rms(roots * errors) / rms(roots * (truth - model.mean[:, None]))
    assert chosen.validated_rmse == pytest.approx(rms(errors), rel=0.12)
    assert chosen.validated_error == pytest.approx(share, rel=0.15)
    assert rebuilt.validated_error == pytest.approx(chosen.validated_error)
    assert chosen.expected_error < share
    is_uncertain = rebuilt.std > 0
    assert (~is_uncertain).sum() == (0 if noise else readings.size)
    assert rms(errors[is_uncertain] / rebuilt.std[is_uncertain]) == pytest.approx(1, abs=0.15)


def test_interpolation_is_validated_too_and_a_missing_reading_counts(rng):
    model = pod(draw(rng, 200), 12, center=True)
    truth = draw(rng, 2000)
    chosen = select(model)
    assert chosen.validated_rmse == pytest.approx(project(model, chosen, truth).rmse, rel=0.12)
    line = compare(model, methods=["qdeim"]).results[0]
    assert (line.validated_error, line.validated_rmse) == (chosen.validated_error, chosen.validated_rmse)

    readings = truth[chosen.indices]
    readings[:7, 1000:] = np.nan
    rebuilt = project(model, chosen, values=readings)
    errors = rebuilt.approximation - truth
    assert rebuilt.validated_rmse == pytest.approx(rms(errors), rel=0.12)
    for half in (np.s_[:, :1000], np.s_[:, 1000:]):
        assert rms(errors[half]) == pytest.approx(rms(rebuilt.std[half]), rel=0.15)


@pytest.mark.parametrize("shape", [(700, 30), (30, 700), (700, 600)])
def test_a_model_holds_what_its_modes_miss(rng, shape):
    snapshots = with_spectrum(rng, shape, 0.9 ** np.arange(min(shape))) + 2
    snapshots[4] = np.nan
    model = pod(snapshots, 5, center=True, weights=rng.uniform(0.5, 2, shape[0]), memory="16M")
    missed = snapshots - model.mean[:, None] - model.basis @ model.coefficients
    np.testing.assert_allclose(model.to_xarray().field_residual, np.sqrt((missed**2).mean(axis=1)), rtol=1e-8)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_does_not_matter(rng, scale):
    snapshots = draw(rng, 40)
    plain, scaled = (select(pod(snapshots * factor, 9), "minerror", points=4) for factor in (1, scale))
    assert scaled.validated_error == pytest.approx(plain.validated_error)
    assert scaled.validated_rmse / scale == pytest.approx(plain.validated_rmse)


def test_the_summary_says_why_there_is_none(qdeim, rng):
    np.save("X.npy", draw(rng, 30))
    np.save("w.npy", np.ones(ROWS))
    qdeim("pod", "X.npy", "-r", 4, "-o", "model.nc")
    qdeim("pod", "X.npy", "-r", 4, "--update", "model.nc", "-o", "updated.nc")
    qdeim("pod", "X.npy", "-r", 4, "--slice", ":5", "-o", "short.nc")
    xr.load_dataset("model.nc").drop_vars("field_residual").to_netcdf("older.nc")
    assert "; validated error" in qdeim("select", "model.nc").err
    reasons = {
        "updated.nc": "updated",
        "short.nc": "6 snapshots",
        "older.nc": "again",
        "model.nc --weights w.npy": "own",
    }
    for arguments, reason in reasons.items():
        assert qdeim.json("select", *arguments.split())["validated_error"] is None
        assert reason in qdeim("select", *arguments.split()).err


@pytest.mark.parametrize("figure", ["error", "rmse"])
def test_a_target_gets_the_fewest_sensors_that_reach_it(rng, figure):
    model = pod(draw(rng, 120), 30, center=True)
    errors = [getattr(select(model, "minerror", points=count), f"validated_{figure}") for count in range(1, 13)]
    for count in (1, 2, 7, 11):
        target = 1.0001 * errors[count - 1]
        chosen = select(model, "minerror", **{f"target_{figure}": target})
        assert len(chosen.indices) == 1 + np.argmax(np.array(errors) <= target)
        assert getattr(chosen, f"validated_{figure}") <= target


def test_a_target_out_of_reach_names_the_least_error(qdeim, rng):
    model = pod(draw(rng, 80)[:9], 4, center=True)
    errors = {count: select(model, "minerror", points=count).validated_error for count in range(1, 10)}
    best = min(errors, key=errors.get)
    least = errors[best]
    with pytest.raises(QdeimError, match=f"the least is {least:.4g}, with {best}"):
        select(model, "minerror", target_error=least / 2)
    assert list(select(model, "minerror", target_error=5, keep=[2, 6]).indices) == [2, 6]
    for options in ({"target_error": 0}, {"target_error": 1, "points": 3}, {"target_error": 1, "target_rmse": 1}):
        with pytest.raises(QdeimError, match="--target-error"):
            select(model, "minerror", **options)


def test_a_row_that_never_changed_is_not_taken_as_certain(rng):
    history = draw(rng, 64)
    history[7] = -1.8
    fields = xr.Dataset({"small": (("x", "time"), history), "large": (("x", "time"), 1e6 * history)})
    model = pod(fields, 20, center=True, standardize="variable", variables=["small", "large"])
    chosen = select(model, "minerror", points=5)
    deviations = project(model, chosen, fields).std[:, 0].reshape(2, ROWS)
    np.testing.assert_allclose(deviations[:, 7], deviations.mean(axis=1) / 8, rtol=0.02)
