"""`project` and `compare` on snapshots with gaps, and the error with no sensor, against dense loops."""

import json
import subprocess

import numpy as np
import pytest
import xarray as xr

from qdeim_cli import QdeimError, compare, pod, project, select

pytestmark = [pytest.mark.filterwarnings("ignore::qdeim_cli.QdeimWarning"), pytest.mark.usefixtures("qdeim")]
ROWS, MODES, COUNT, TRAINING = 400, 4, 301, 60
LAND = slice(20, 25)
NO_SENSOR, EMPTY = 250, 260


class Record:
    """A weighted, centred model, and new snapshots for it."""

    def __init__(self, rng):
        values = 10 + rng.standard_normal((ROWS, 6)) @ rng.standard_normal((6, TRAINING + COUNT))
        values += 0.05 * rng.standard_normal(values.shape)
        values[LAND] = np.nan
        self.training, self.snapshots = values[:, :TRAINING], values[:, TRAINING:].copy()
        self.weights = rng.uniform(0.2, 3, (ROWS, 1))
        pod(self.training, MODES, center=True, weights=self.weights, output="model.nc")
        self.mean = self.training.mean(axis=1, keepdims=True)
        root = np.sqrt(self.weights)
        left, sigma, _ = np.linalg.svd(np.nan_to_num(root * (self.training - self.mean)), full_matrices=False)
        self.modes = left[:, :MODES] * sigma[:MODES] / root
        self.points = select("model.nc").indices

    def hide(self, rng, first_row=0):
        """Leave the early snapshots and rows whole, so that a sweep has written some before it meets a gap."""
        is_hidden = rng.random(self.snapshots.shape) < 0.3
        is_hidden[:, :200] = False
        is_hidden[:first_row] = False
        if not first_row:
            is_hidden[self.points, NO_SENSOR] = True
            is_hidden[:, EMPTY] = True
            is_hidden[np.setdiff1d(np.arange(30, 40), self.points)] = True
        self.snapshots[is_hidden] = np.nan

    def rebuild(self, points):
        fields = np.empty_like(self.snapshots)
        for column, anomaly in enumerate((self.snapshots - self.mean).T):
            used = points[~np.isnan(anomaly[points])]
            fields[:, column] = self.modes @ np.linalg.pinv(self.modes[used]) @ anomaly[used]
        return fields + self.mean

    def errors(self, points):
        error = self.rebuild(points) - self.snapshots
        anomalies = self.snapshots - self.mean
        square = np.nansum(self.weights * error**2)
        return {
            "rmse": np.sqrt(np.nanmean(error**2)),
            "baseline_rmse": np.sqrt(np.nanmean(anomalies**2)),
            "anomaly_error": np.sqrt(square / np.nansum(self.weights * anomalies**2)),
            "relative_error": np.sqrt(square / np.nansum(self.weights * self.snapshots**2)),
        }


@pytest.fixture
def record(rng, qdeim):
    return Record(rng)


def assert_errors(report, expected):
    assert {key: report[key] for key in expected} == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("gaps", [None, "fill"])
def test_project_leaves_out_missing_sensors(rng, record, order, gaps):
    record.hide(rng)
    np.save("x.npy", np.asarray(record.snapshots, order=order))
    result = project("model.nc", record.points, "x.npy", gaps=gaps, memory="2M")
    np.testing.assert_allclose(result.approximation, record.rebuild(record.points), atol=1e-9)
    np.testing.assert_allclose(result.approximation[:, [NO_SENSOR, EMPTY]], np.tile(record.mean, 2))
    assert_errors(vars(result), record.errors(record.points))
    assert (result.best_relative_error, result.masked_rows) == (None, 5)
    from_readings = project("model.nc", record.points, values=record.snapshots[record.points])
    np.testing.assert_allclose(result.std, from_readings.std)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("output", ["y.nc", "y.npy"])
@pytest.mark.parametrize("launcher", ["", "mpiexec -n 3"])
def test_a_late_gap_starts_the_output_anew(rng, record, order, output, launcher):
    record.points = select("model.nc", exclude=np.arange(300, ROWS)).indices
    record.hide(rng, first_row=300 if order == "C" else 0)
    np.save("x.npy", np.asarray(record.snapshots, order=order))
    np.save("points.npy", record.points)
    command = f"{launcher} qdeim project model.nc points.npy x.npy -o {output} --memory 2M --json --mpi"
    finished = subprocess.run(command.split(), check=True, capture_output=True, timeout=60)
    assert_errors(json.loads(finished.stdout), record.errors(record.points))
    assert b"values are missing" in finished.stderr
    if output == "y.npy":
        written = np.load(output)
    else:
        fields, *deviations = xr.load_dataset(output).data_vars.values()
        assert len(deviations) == (order == "F")
        written = fields.values.T
    np.testing.assert_allclose(written, record.rebuild(record.points), atol=1e-9)


def test_an_empty_snapshot_counts_in_no_error(rng, record):
    record.hide(rng)
    few = record.snapshots[:, EMPTY - 5 : EMPTY + 1]
    with_empty = vars(project("model.nc", record.points, few))
    without = vars(project("model.nc", record.points, few[:, :-1]))
    keys = ["rmse", "baseline_rmse", "anomaly_error", "relative_error", "expected_error", "validated_error"]
    assert_errors(with_empty, {key: without[key] for key in keys})
    with pytest.raises(QdeimError, match="has no value in any row"):
        project("model.nc", record.points, few[:, -1:])


@pytest.mark.parametrize("missing", ["nothing", "some values", "a sensor"])
def test_compare_matches_the_dense_errors(rng, record, missing):
    if missing == "some values":
        record.hide(rng)
    if missing == "a sensor":
        record.snapshots[record.points[0]] = np.nan
    (line,) = compare("model.nc", record.snapshots, methods="qdeim", memory="1M").results
    assert_errors(vars(line), record.errors(record.points))
    projected = project("model.nc", record.points, record.snapshots)
    assert_errors(vars(projected), record.errors(record.points))
    assert line.validated_error == pytest.approx(projected.validated_error)
    if missing != "nothing":
        assert (line.best_relative_error, line.best_anomaly_error) == (None, None)
        return
    root = np.sqrt(record.weights)
    anomalies = np.nan_to_num(root * (record.snapshots - record.mean))
    squares = np.linalg.lstsq(root * record.modes, anomalies)[1]
    assert line.best_anomaly_error == pytest.approx(np.sqrt(squares.sum()) / np.linalg.norm(anomalies))


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_a_bare_basis_takes_gaps_while_its_modes_are_determined(rng, scale):
    basis = np.linalg.qr(rng.standard_normal((30, 2)))[0]
    basis[9] = 0
    snapshots = rng.standard_normal((30, 3))
    snapshots[0, 1] = snapshots[7, 2] = snapshots[9] = np.nan
    result = project(basis, [0, 1, 2], scale * snapshots)
    expected = np.empty_like(snapshots)
    for column, used in enumerate([[0, 1, 2], [1, 2], [0, 1, 2]]):
        expected[:, column] = basis @ np.linalg.lstsq(basis[used], snapshots[used, column])[0]
    expected[9] = np.nan
    np.testing.assert_allclose(result.approximation / scale, expected)
    assert result.rmse / scale == pytest.approx(np.sqrt(np.nanmean((expected - snapshots) ** 2)))
    assert result.baseline_rmse is None
    with pytest.raises(QdeimError, match="do not determine 2 modes"):
        project(basis, [0, 1], snapshots)
    snapshots[20, 2] = np.inf
    with pytest.raises(QdeimError, match="row 20, snapshot 2 is infinite"):
        project(basis, [0, 1, 2], snapshots)


def test_select_validates_the_mean_on_left_out_blocks(record, qdeim):
    pod(record.training, TRAINING - 1, center=True, weights=record.weights, output="whole.nc")
    errors = []
    for block in np.array_split(np.arange(TRAINING), 6):
        others = np.delete(record.training, block, axis=1)
        errors.append(record.training[:, block] - others.mean(axis=1, keepdims=True))
    expected = np.sqrt(np.nanmean(np.square(errors)))
    assert select("whole.nc", "minerror", points=3).baseline_rmse == pytest.approx(expected)
    assert f"rmse {expected:.4g} with no sensor" in qdeim("select", "whole.nc").err


@pytest.mark.parametrize("has_gaps", [False, True])
def test_summaries_and_plots_show_the_anomaly_and_the_baseline(rng, record, qdeim, monkeypatch, has_gaps):
    if has_gaps:
        record.hide(rng)
    figures = []
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda figure, path, **_: (figures.append(figure), path.touch())
    )
    np.save("x.npy", record.snapshots)
    np.save("points.npy", record.points)
    errors = record.errors(record.points)
    summary = qdeim("project", "model.nc", "points.npy", "x.npy", "--plot", "p.png").err
    assert f"rmse {errors['rmse']:.4g} ({errors['baseline_rmse']:.4g} with no sensor)" in summary

    arguments = ["compare", "model.nc", "x.npy", "-m", "qdeim"]
    (line,) = qdeim.json(*arguments)["results"]
    cells = qdeim(*arguments, "--plot", "c.png").out.split()
    assert f"{errors['baseline_rmse']:.4g}" in cells
    assert ("best" in cells) == (not has_gaps)
    drawn = [curve.get_ydata()[0] for curve in figures[-1].axes[-1].lines]
    assert drawn == [line[key] for key in ("anomaly_error", "best_anomaly_error") if line[key] is not None]


def test_each_variable_has_its_own_baseline_from_the_monthly_means(rng):
    times = xr.date_range("2000-01", periods=60, freq="MS")
    seasons = 5 * np.sin(times.month.values)[:, None]
    fields = {name: (("time", "x"), seasons + rng.standard_normal((60, 15))) for name in "ab"}
    data = xr.Dataset(fields, {"time": times})
    training, new = data.isel(time=slice(48)), data.isel(time=slice(50, None)).copy(deep=True)
    new["a"].values[rng.random((10, 15)) < 0.4] = np.nan
    new["b"].values[3] = np.nan
    pod(training, 3, variables=["a", "b"], cycle="month", output="model.nc")
    points = select("model.nc").indices
    result = project("model.nc", points, new)
    anomalies = new.groupby("time.month") - training.groupby("time.month").mean()
    error = result.to_xarray()[["a", "b"]] - new
    assert not np.isnan(result.approximation).any()
    assert result.baseline_rmse is None
    for name in "ab":
        expected = {"baseline_rmse": anomalies[name], "rmse": error[name]}
        assert_errors(result.variables[name], {key: np.sqrt(np.nanmean(part**2)) for key, part in expected.items()})
    (line,) = compare("model.nc", new, methods="qdeim").results
    assert line.anomaly_error == pytest.approx(result.anomaly_error)


@pytest.mark.parametrize("residual", [1, 1e-9])
def test_the_rmse_of_a_weighted_comparison_survives_a_small_error(rng, residual):
    basis = rng.standard_normal((50, 4)) + 1j * rng.standard_normal((50, 4))
    snapshots = basis @ rng.standard_normal((4, 7)) + residual * rng.standard_normal((50, 7))
    weights = rng.uniform(0.01, 5, 50)
    for line in compare(basis, snapshots, methods="qdeim", ranks=[2, 4], weights=weights).results:
        modes = basis[:, : line.rank]
        points = select(modes, weights=weights).indices
        error = snapshots - modes @ np.linalg.solve(modes[points], snapshots[points])
        assert line.rmse == pytest.approx(np.sqrt(np.mean(np.abs(error) ** 2)), rel=1e-5, abs=0)
