"""`pod --gaps fill` on whole records, whose true values are known."""

import sys

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from qdeim_cli import pod
from tests.engine.test_mpi import launch

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning")]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def low_rank(rng, rows, count, rank):
    return rng.standard_normal((rows, rank)) @ rng.standard_normal((rank, count)) + rng.uniform(5, 9, (rows, 1))


def fill(snapshots, rank=2, **options):
    """The result, the filled n x N matrix and its deviations."""
    result = pod(snapshots, rank, gaps="fill", filled="filled.nc", **options)
    written = xr.load_dataset("filled.nc")
    name = result.variables[0]
    values, deviations = (written[key].values.reshape(len(written[key]), -1).T for key in (name, f"{name}_std"))
    return result, values, deviations


def ocean(rng, steps=60, shape=(24, 30)):
    """Large patterns and small eddies, with land; and clouds over 40% of it."""
    large, small, cover = (
        gaussian_filter(rng.standard_normal((steps, *shape)), (time, size, size), mode="wrap")
        for time, size in ((1, 7), (0.5, 1.5), (0, 2))
    )
    truth = 15 + large / large.std() + 0.5 * small / small.std()
    truth[:, :4, :5] = np.nan
    return truth, (cover > np.quantile(cover, 0.6)) & ~np.isnan(truth)


def as_maps(values, name="sst"):
    times = ("time", np.arange(len(values)) * 1.0, {"units": "days since 2000-01-01"})
    return xr.DataArray(values, {"time": times}, ("time", "y", "x"), name, {"units": "K"})


@pytest.mark.parametrize("memory", ["600K", "1G"])
@pytest.mark.parametrize("shape", [(300, 40), (30, 200)])
def test_a_low_rank_matrix_is_recovered(rng, shape, memory):
    truth = low_rank(rng, *shape, rank=3)
    gaps = rng.random(shape) < 0.3
    result, values, deviations = fill(np.where(gaps, np.nan, truth), 3, center=True, memory=memory)
    np.testing.assert_array_equal(values[~gaps], truth[~gaps])
    np.testing.assert_allclose(values, truth, atol=1e-5)
    assert result.filled == gaps.sum()
    assert result.fill_rmse < 1e-5
    assert not deviations[~gaps].any()
    assert 0 < deviations[gaps].min() <= deviations.max() < 1e-4
    np.testing.assert_allclose(result.singular_values[:3], pod(truth, 3, center=True).singular_values[:3], rtol=1e-6)


def test_without_a_gap_it_is_the_plain_pod(rng):
    snapshots = rng.standard_normal((50, 12))
    snapshots[7] = np.nan
    result, values, deviations = fill(snapshots, 4)
    np.testing.assert_array_equal(result.basis, pod(snapshots, 4).basis)
    np.testing.assert_array_equal(values, snapshots)
    np.testing.assert_array_equal(deviations, 0 * snapshots)
    assert (result.filled, result.fill_rmse, result.masked_rows) == (0, None, 1)


def test_neighbours_help_under_clouds_and_the_deviations_are_honest(rng):
    truth, clouds = ocean(rng)
    gappy = np.where(clouds, np.nan, truth)
    result, values, deviations = fill(as_maps(gappy), center=True)
    truth, clouds, gappy = (cube.reshape(len(cube), -1).T for cube in (truth, clouds, gappy))
    errors = (values - truth)[clouds]
    assert np.isnan(values).sum() == np.isnan(deviations).sum() == 20 * 60
    assert 0.75 < rms(errors / deviations[clouds]) < 1.25
    assert 0.9 < result.fill_rmse / rms(errors) < 1.4

    order = rng.permutation(len(truth))  # which leaves the fit no neighbours in space
    _, shuffled, _ = fill(gappy[order], center=True)
    assert rms(errors) < 0.85 * rms((shuffled - truth[order])[clouds[order]])


def test_the_rank_and_the_threads_have_no_say(rng):
    truth, clouds = ocean(rng, 20, (12, 14))
    maps = as_maps(np.where(clouds, np.nan, truth))
    first, second = (fill(maps, rank, threads=threads, memory="2M")[1] for rank, threads in ((1, 1), (9, 3)))
    np.testing.assert_array_equal(first, second)


def test_hard_rows_and_snapshots_get_large_deviations(rng):
    truth = low_rank(rng, 200, 80, 4) + 0.1 * rng.standard_normal((200, 80))
    gaps = rng.random(truth.shape) < 0.1
    gaps[5] = np.arange(80) != 30  # a station that ran once
    gaps[:, 11] = np.arange(200) > 1  # a snapshot that is 99% cloud
    gaps[:, 50] = True
    result, values, deviations = fill(np.where(gaps, np.nan, truth), center=True)
    assert (result.snapshots, result.dropped, result.filled) == (79, 1, gaps.sum() - 200)
    errors = values - truth
    for hard in (np.s_[5, 31:], np.s_[2:, 11], np.s_[:, 50]):
        assert np.median(deviations[hard]) > 1
        assert rms(errors[hard] / deviations[hard]) < 2
        assert rms(errors[hard]) < 2 * rms(truth - truth.mean(axis=1, keepdims=True))
    assert np.median(deviations[gaps]) < 0.2


def test_groups_that_never_overlap_do_not_speak_for_each_other(rng):
    truth = low_rank(rng, 60, 100, 3) + 0.05 * rng.standard_normal((60, 100))
    gaps = (np.arange(60)[:, None] < 30) == (np.arange(100) < 50)
    gappy = np.where(gaps, np.nan, truth)
    _, values, deviations = fill(gappy, center=True)
    np.testing.assert_allclose(values[gaps], np.broadcast_to(np.nanmean(gappy, axis=1)[:, None], gaps.shape)[gaps])
    assert 0.75 < rms((values - truth)[gaps] / deviations[gaps]) < 1.35


@pytest.mark.parametrize("scale", [1e-160, 1e160])
def test_variables_of_any_size_are_filled_alike(rng, scale):
    truth = low_rank(rng, 2 * 30, 25, 2).T.reshape(25, 2, 5, 6)
    gappy = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    data = xr.Dataset({"u": as_maps(gappy[:, 0]), "p": as_maps(scale * gappy[:, 1])})
    result = pod(data, 1, variables=["u", "p"], gaps="fill", filled="filled.nc")
    written = xr.load_dataset("filled.nc")
    np.testing.assert_allclose(written.u, truth[:, 0], atol=1e-4)
    np.testing.assert_allclose(written.p / scale, truth[:, 1], atol=1e-4)
    assert result.fill_rmse is None
    assert result.fill_errors["p"] < 1e-4 * scale


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (2, 2), (3, 4)])
def test_tiny_records(rng, shape):
    snapshots = rng.standard_normal(shape)
    snapshots[0, 0] = np.nan
    _, values, _ = fill(snapshots, 1)
    assert np.isfinite(values[1:]).all()
    assert np.nanmax(np.abs(values)) < 10


def test_a_batch_with_gaps_joins_a_model(rng):
    truth = low_rank(rng, 80, 60, 3)
    gappy = np.where(rng.random((80, 30)) < 0.15, np.nan, truth[:, 30:])
    grown = pod(gappy, 3, update=pod(truth[:, :30], center=True), gaps="fill")
    np.testing.assert_allclose(grown.singular_values[:3], pod(truth, 3, center=True).singular_values[:3], rtol=1e-5)


def test_what_cannot_be_filled_is_refused(qdeim, rng):
    snapshots = rng.standard_normal((20, 9))
    snapshots[3, 4] = np.nan
    np.save("gaps.npy", snapshots)
    np.save("complex.npy", snapshots + 1j)
    np.save("infinite.npy", np.where(np.eye(20, 9, -2), np.inf, snapshots))
    np.save("nothing.npy", np.nan * snapshots)
    message = qdeim.refuses("pod", "gaps.npy", "-o", "U.npy")
    assert "--gaps drop" in message
    assert "--gaps fill" in message
    for name, cause in {"complex": "real values", "infinite": "row 2, snapshot 0 is inf", "nothing": "missing"}.items():
        assert cause in qdeim.refuses("pod", f"{name}.npy", "--gaps", "fill", "-o", "U.npy")
    assert "needs --gaps fill" in qdeim.refuses("pod", "gaps.npy", "--filled", "f.npy", "-o", "U.npy", code=2)
    assert "goes with pod" in qdeim.refuses("cur", "gaps.npy", "-r", 2, "--gaps", "fill", "-o", "f.npz", code=2)


@pytest.mark.parametrize(("steps", "shape"), [(20, (9, 11)), (70, (6, 7))], ids=["tall", "wide"])
def test_ranks_fill_as_one_process_does(qdeim, rng, steps, shape):
    truth, clouds = ocean(rng, steps, shape)
    clouds[3] = True
    as_maps(np.where(clouds, np.nan, truth)).to_netcdf("sst.nc")
    np.save("w.npy", rng.uniform(0.5, 2, shape).ravel())
    line = "pod sst.nc --gaps fill --center --weights w.npy -r 3 --filled {0}_filled.nc -o {0}.nc"
    qdeim(*line.format("one").split())
    done = launch(2, sys.executable, "-m", "qdeim_cli", *line.format("two").split(), "--mpi")
    assert done.returncode == 0, done.stderr
    for name in ("{}.nc", "{}_filled.nc"):
        xr.testing.assert_allclose(xr.load_dataset(name.format("one")), xr.load_dataset(name.format("two")), atol=1e-5)
