"""Time-first snapshots are swept a few whole snapshots at a time. The results are those of dense algebra."""

import json
import subprocess
from collections import Counter

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.linalg
import xarray as xr

from qdeim_cli import QdeimError, bound, pod, project, select
from qdeim_cli.approximation import rebuilding
from qdeim_cli.engine.orders import BySnapshots
from qdeim_cli.formats.arrays.hdf5.chunks import ChunkedArray
from tests.bases import gaussian, orthonormal
from tests.fields.samples import columns, regular
from tests.formats.test_writing import load

pytestmark = [pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning"), pytest.mark.usefixtures("qdeim")]
COUNT = 301


@pytest.fixture
def panel_sweeps(monkeypatch):
    """The labels of the sweeps that went by snapshots."""
    labels, sweep = [], BySnapshots.sweep

    def noting(self, label, *arguments):
        labels.append(label)
        return sweep(self, label, *arguments)

    monkeypatch.setattr(BySnapshots, "sweep", noting)
    monkeypatch.setattr(rebuilding, "_TILE_VALUES", 700)
    monkeypatch.setattr(rebuilding, "_LEAST_TILE_WIDTH", 30)
    return labels


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("points", [5, 9])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
def test_either_order_matches_dense_algebra(rng, panel_sweeps, dtype, points, order):
    basis = gaussian(rng, (90, 5), dtype == "c8")
    snapshots = (3 + gaussian(rng, (90, COUNT), dtype == "c8")).astype(dtype, order)
    mean, weights, rows = rng.standard_normal((90, 1)), rng.uniform(0.1, 4, (90, 1)), np.arange(points) * 9
    snapshots[20:25], mean[40], basis[50] = np.nan, np.nan, np.nan
    np.save("x.npy", snapshots)
    result = project(basis, rows, "x.npy", mean=mean, weights=weights, memory="512K")
    assert bool(panel_sweeps) == (order == "F")

    kept = np.setdiff1d(np.arange(90), [*range(20, 25), 40, 50])
    root, anomalies = np.sqrt(weights), snapshots - mean
    coefficients = np.linalg.lstsq((root * basis)[rows], (root * anomalies)[rows])[0]
    best = np.linalg.lstsq((root * basis)[kept], (root * anomalies)[kept])[0]
    expected = mean + basis @ coefficients
    expected[20:25] = np.nan
    np.testing.assert_allclose(result.coefficients, coefficients, atol=1e-10)
    np.testing.assert_allclose(result.approximation, expected, atol=1e-10)
    if points == 5:
        np.testing.assert_array_equal(result.approximation[rows], snapshots[rows])

    def norm(values):
        return np.linalg.norm((root * values)[kept])

    assert result.masked_rows == 7
    assert result.rmse == pytest.approx(np.sqrt(np.mean(np.abs(expected - snapshots)[kept] ** 2)), rel=1e-10)
    assert result.anomaly_error == pytest.approx(norm(expected - snapshots) / norm(anomalies), rel=1e-10)
    assert result.relative_error == pytest.approx(norm(expected - snapshots) / norm(snapshots), rel=1e-10)
    assert result.best_relative_error == pytest.approx(norm(anomalies - basis @ best) / norm(snapshots), rel=1e-10)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_small_errors_survive_a_huge_constant(rng, panel_sweeps, scale):
    full = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, 2000), 8))[0]
    snapshots = full[:, :8] @ rng.standard_normal((8, COUNT))
    snapshots = snapshots / np.linalg.norm(snapshots, axis=0) + 1e-12 * full[:, 8:]
    np.save("x.npy", np.asfortranarray(snapshots * scale))
    result = bound(full[:, :8], np.arange(0, 160, 20), "x.npy")
    assert panel_sweeps
    assert result.best_relative_error == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert result.relative_error <= result.relative_error_bound


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (np.s_[7, 200], np.nan, "row 7, snapshot 200 is NaN"),
        (np.s_[7, :200], np.nan, r"row 7, snapshot (0|1\d\d) is NaN"),
        (np.s_[7, 200:], np.nan, "row 7, snapshot 200 is NaN"),
        (np.s_[7, 300], np.inf, "row 7, snapshot 300 is infinite"),
        (np.s_[1], np.nan, "selected row 1 .* is missing"),
    ],
)
@pytest.mark.parametrize("masked", [[], [30]])
def test_bound_refuses_gaps_wherever_they_are(rng, panel_sweeps, place, value, message, masked):
    snapshots = rng.standard_normal((COUNT, 40)).T
    snapshots[place], snapshots[masked] = value, np.nan
    np.save("x.npy", snapshots)
    with pytest.raises(QdeimError, match=message):
        bound(orthonormal(rng, 40, 3), [0, 1, 2], "x.npy")
    assert panel_sweeps


def write_two_variables(rng):
    data = xr.Dataset({"T": regular(rng, COUNT), "S": 3 * regular(rng, COUNT)})
    data.to_netcdf("x.nc", encoding={name: {"zlib": True, "chunksizes": (5, 7, 8)} for name in data})
    pod("x.nc", 6, variables=["T", "S"], center=True, weights="area", output="model.nc")
    return data


@pytest.mark.parametrize("noise", [None, 0.1])
def test_maps_hold_what_a_sweep_by_rows_writes(rng, panel_sweeps, noise):
    data = write_two_variables(rng)
    rows = select("model.nc").indices
    by_rows = project("model.nc", rows, "x.nc", noise=noise, output="y.npy")
    assert not panel_sweeps
    readings = np.vstack([columns(data[name]) for name in data])[rows]
    from_snapshots = project("model.nc", rows, "x.nc", noise=noise, output="maps.nc")
    from_readings = project("model.nc", rows, values=readings, noise=noise, output="now.nc")
    in_memory = project("model.nc", rows, "x.nc", noise=noise)
    assert len(panel_sweeps) == (6 if noise else 3)

    expected = from_readings.to_xarray()
    for result in (from_snapshots, from_readings, in_memory):
        maps = result.to_xarray()
        np.testing.assert_allclose(np.vstack([columns(maps[name]) for name in data]), np.load("y.npy"), atol=1e-11)
        assert result.expected_error == pytest.approx(by_rows.expected_error)
        assert ("S_std" in maps) == bool(noise)
        if noise:
            np.testing.assert_allclose(maps["S_std"].values, expected["S_std"].values)
    for name in data:
        error = (from_snapshots.to_xarray()[name] - data[name]).values
        assert from_snapshots.variables[name]["rmse"] == pytest.approx(np.sqrt(np.nanmean(error**2)))
        assert from_snapshots.variables[name] == pytest.approx(by_rows.variables[name])


def test_deviations_follow_each_snapshots_own_readings(rng, panel_sweeps, unvalidated):
    data = regular(rng, COUNT)
    model = pod(data, 6, center=True, output="model.nc")
    rows = select("model.nc").indices
    readings = columns(data)[rows]
    readings[rng.random(readings.shape) < 0.2] = np.nan
    found = project("model.nc", rows, values=readings).std
    assert panel_sweeps == ["Writing", "Uncertainty"]

    modes = xr.load_dataset("model.nc")["T_modes"].transpose(..., "mode").values.reshape(-1, 6)
    root = modes * model.singular_values[:6] / np.sqrt(COUNT)
    for column, present in enumerate(~np.isnan(readings.T)):
        unseen = scipy.linalg.null_space(root[rows[present]])
        expected = np.linalg.norm(root @ unseen, axis=1) + 0 * root[:, 0]  # NaN where masked
        np.testing.assert_allclose(found[:, column], expected, atol=1e-9)


def test_ranks_share_out_the_snapshots(rng, qdeim):
    write_two_variables(rng)
    qdeim("select", "model.nc", "-o", "points.txt")
    alone = qdeim.json("project", "model.nc", "points.txt", "x.nc", "-o", "alone.nc", "--coefficients", "alone.npy")
    command = "mpiexec -n 3 qdeim project model.nc points.txt x.nc -o shared.nc --coefficients shared.npy --mpi --json"
    shared = json.loads(subprocess.run(command.split(), check=True, capture_output=True, timeout=60).stdout)
    for key in ("anomaly_error", "best_relative_error", "masked_rows"):
        assert shared[key] == pytest.approx(alone[key])
    np.testing.assert_allclose(np.load("shared.npy"), np.load("alone.npy"), atol=1e-11)
    xr.testing.assert_allclose(xr.load_dataset("shared.nc"), xr.load_dataset("alone.nc"))


def test_compressed_snapshots_are_decoded_once_and_not_copied(rng, monkeypatch):
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("u", data=rng.standard_normal((COUNT, 50)), chunks=(7, 50), compression="gzip")
    decoded, read = Counter(), ChunkedArray.__call__

    def counting(self, box):
        decoded.update(range(box[0].start // 7, -(-box[0].stop // 7)))
        return read(self, box)

    monkeypatch.setattr(ChunkedArray, "__call__", counting)
    assert project(orthonormal(rng, 50, 3), [0, 1, 2], "x.h5", snapshot_axis=0).passes == 2  # survey, errors
    assert decoded == Counter([0, *range(COUNT // 7)])  # the first snapshot also gives the mask


@pytest.mark.parametrize("output", ["y.npy", "y.npz", "y.h5", "y.zarr", "y.mat", "y.csv"])
@pytest.mark.parametrize("complex_values", [False, True])
def test_single_precision_is_the_rounded_result(rng, output, complex_values):
    basis, snapshots = orthonormal(rng, 41, 3), gaussian(rng, (41, 5), complex_values)
    rounded = project(basis, [0, 1, 2], snapshots).approximation.astype("c8" if complex_values else "f4")
    result = project(basis, [0, 1, 2], snapshots, dtype="single")
    assert (result.approximation.dtype, result.coefficients.real.dtype) == (rounded.dtype, float)
    project(basis, [0, 1, 2], snapshots, dtype="single", output=output)
    written = load(output, "approximation")
    np.testing.assert_array_equal(written, rounded)
    assert written.dtype == rounded.dtype or output in ("y.mat", "y.csv")


def test_single_precision_maps(rng, qdeim):
    write_two_variables(rng)
    qdeim("select", "model.nc", "-o", "points.txt")
    arguments = ["project", "model.nc", "points.txt", "x.nc", "--noise", 0.1]
    double = qdeim.json(*arguments, "-o", "double.nc")
    assert qdeim.json(*arguments, "-o", "single.nc", "--dtype", "single")["variables"] == double["variables"]
    with netCDF4.Dataset("single.nc") as single, netCDF4.Dataset("double.nc") as full:
        for name in ("T", "T_std"):
            assert single[name].dtype == single[name]._FillValue.dtype == "f4"
            np.testing.assert_array_equal(single[name][:], full[name][:].astype("f4"))
    assert "choose from single, double" in qdeim.refuses(*arguments, "--dtype", "half", code=2)


@pytest.mark.parametrize("output", [None, "y.npy"])
def test_values_beyond_single_precision_are_refused(rng, output):
    with pytest.raises(QdeimError, match="too large for single precision"):
        project(orthonormal(rng, 40, 3), [0, 1, 2], np.full((40, 2), 1e60), dtype="single", output=output)
