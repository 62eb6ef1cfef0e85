"""A layout travels from the input through the model to points and maps. xarray is the independent reader."""

import csv
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import xarray as xr

import qdeim_cli
from tests import naive
from tests.fields.samples import KINDS, columns, regular, stations

SAVERS = {
    "nc4": lambda array: array.to_netcdf("in"),
    "nc3": lambda array: array.to_netcdf("in", format="NETCDF3_64BIT"),
    "zarr": lambda array: array.to_zarr("in", zarr_format=2),
}


@pytest.mark.parametrize("storage", SAVERS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_sensor_job_agrees_with_a_dense_svd(qdeim, rng, kind, storage):
    SAVERS[storage](field := KINDS[kind](rng))
    small = "--memory", "60K"
    report = qdeim.json(
        "pod", "in", "--slice", ":16", "--center", "--weights", "area", "-r", 4, "-o", "model.nc", *small
    )
    weights = np.cos(np.deg2rad(field.lat)).broadcast_like(field[0]).values.reshape(-1, 1)
    train, test = columns(field[:16]), columns(field[16:])
    mean, sea = train.mean(axis=1, keepdims=True), ~np.isnan(train[:, 0])
    left, sigma, _ = np.linalg.svd(np.sqrt(weights) * np.nan_to_num(train - mean), full_matrices=False)
    assert (report["variables"], report["discarded"]) == (["T"], pytest.approx(np.linalg.norm(sigma[4:])))
    with xr.open_dataset("model.nc") as model:
        assert (model.qdeim_format, model.snapshots) == (1, 16)
        np.testing.assert_allclose(model.singular_values, sigma[:4])
        xr.testing.assert_allclose(model.T_mean, field[:16].mean("time"))
        best = (left[:, :4] @ left[:, :4].T @ (np.sqrt(weights) * np.nan_to_num(train - mean))) / np.sqrt(weights)
        rebuilt = xr.dot(model.coefficients, model.T_modes, dim="mode").transpose(*field.dims)
        np.testing.assert_allclose(columns(rebuilt), np.where(sea[:, None], best, np.nan), atol=1e-10)
        assert model.time.equals(field.time[:16])

    points = qdeim.json("select", "model.nc", "--table", "points.csv", *small)
    rows = naive.qdeim(left[:, :4])
    assert points["indices"] == rows == pd.read_csv("points.csv")["index"].tolist()
    for name in ("lat", "lon"):
        expected = field[name].broadcast_like(field[0]).values.ravel()[rows]
        assert [place[name] for place in points["locations"]] == expected.tolist()

    report = qdeim.json("project", "model.nc", "points.csv", "in", "--slice", "16:", "-o", "maps.nc", *small)
    basis = left[:, :4] / np.sqrt(weights)
    maps = mean + basis @ np.linalg.solve(basis[rows], (test - mean)[rows])
    with xr.open_dataset("maps.nc") as written:
        xr.testing.assert_allclose(written["T"], field[16:].copy(data=maps.T.reshape(field[16:].shape)))
        assert written["T"].attrs == field.attrs
    error, anomaly = (maps - test)[sea], (test - mean)[sea]
    assert report["rmse"] == pytest.approx(np.sqrt(np.mean(error**2))) == report["variables"]["T"]["rmse"]
    assert report["anomaly_error"] ** 2 == pytest.approx(
        (weights[sea] * error**2).sum() / (weights[sea] * anomaly**2).sum()
    )


def turned(array):
    return array.assign_coords(lon=(array.lon + 180) % 360 - 180).sortby("lon").assign_coords()


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("regular", lambda a: a.isel(lat=slice(None, None, -1))),
        ("regular", lambda a: a.transpose("lon", "time", "lat")),
        ("regular", turned),
        ("regular", lambda a: turned(a)[:, ::-1].rename(lat="latitude", lon="longitude").transpose(..., "latitude")),
        ("regular", lambda a: a[:, ::-1].assign_coords(lat=a.lat[::-1].astype("f4") + np.float32(1e-5))),
        ("curvilinear", lambda a: a[:, ::-1].transpose("i", "j", "time")),
        ("stations", lambda a: a[:, [3, 8, 0, 5, 1, 7, 2, 6, 4]]),
        ("stations", lambda a: a[:, [3, 8, 0, 5, 1, 7, 2, 6, 4]].drop_vars("name")),
    ],
)
def test_another_order_is_brought_into_the_first(qdeim, rng, kind, change):
    field = KINDS[kind](rng)
    field[:9].to_netcdf("first.nc")
    change(field[9:]).to_netcdf("second.nc", encoding={"time": {"units": "hours since 1999-03-01"}})
    change(field[:1] ** 2).isel(time=0).to_netcdf("w.nc")
    finished = qdeim("pod", "first.nc", "second.nc", "--weights", "w.nc", "-o", "model.nc", "--memory", "100K")
    assert "differs" not in finished.err
    with xr.open_dataset("model.nc") as model:
        expected = scipy.linalg.svdvals(np.nan_to_num(columns(field) * columns(field[:1])))
        np.testing.assert_allclose(model.singular_values, expected[: model.sizes["mode"]])
        assert model.time.equals(field.time)
    qdeim("select", "model.nc", "-o", "S.txt")
    assert qdeim.json("project", "model.nc", "S.txt", "second.nc")["rmse"] < 1e-10


def test_other_differences_are_named(qdeim, rng):
    (field := regular(rng)).to_netcdf("a.nc")
    field.assign_coords(lat=field.lat + 1).assign_attrs(units="degC").to_netcdf("b.nc")
    warnings = qdeim("pod", "a.nc", "b.nc", "-o", "U.npy").err
    assert "coordinate lat" in warnings
    assert "degC" in warnings


@pytest.mark.parametrize("by", ["variable", "row"])
def test_several_variables(qdeim, rng, by):
    first, second = regular(rng), 900 * stations(rng).rename(lat="y", lon="x") ** 2
    second[:, 0] = 7
    xr.Dataset({"T": first, "P": second}).to_netcdf("both.nc")
    both = "pod", "both.nc", "--variable", "T", "--variable", "P", "--center", "-r", 5
    assert "--standardize" in qdeim(*both, "-o", "U.npy").err
    sigma = qdeim.json(*both, "--standardize", by, "--save-weights", "w.nc", "-o", "model.nc")["singular_values"]
    parts = [np.nan_to_num(columns(array - array.mean("time"))) for array in (first, second)]
    sizes = [np.linalg.norm(part, axis=1 if by == "row" else None, keepdims=True) / np.sqrt(24) for part in parts]
    stacked = np.vstack([part / np.where(size > 0, size, 1) for part, size in zip(parts, sizes, strict=True)])
    assert sigma[:5] == pytest.approx(scipy.linalg.svdvals(stacked)[:5])
    assert qdeim.json(*both, "--weights", "w.nc")["singular_values"][:5] == pytest.approx(sigma[:5])
    qdeim("select", "model.nc", "--table", "S.tsv")
    report = qdeim.json("project", "model.nc", "S.tsv", "both.nc", "-o", "maps.nc")
    with xr.open_dataset("maps.nc") as maps:
        assert report["rmse"] is None
        assert report["variables"]["P"]["rmse"] == pytest.approx(float(((maps.P - second) ** 2).mean()) ** 0.5)


@pytest.mark.parametrize("shape", [(30, 6), (6, 30)])
@pytest.mark.parametrize("method", ["exact", "randomized"])
def test_complex_values_zero_weights_and_a_given_mean(qdeim, rng, shape, method):
    snapshots = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    weights, offset = np.r_[0, -1e-8, rng.uniform(1, 2, shape[0] - 2)], rng.standard_normal(shape[0])
    for name, values in {"X": snapshots, "w": weights, "x0": offset}.items():
        np.save(name, values)
    options = "--weights", "w.npy", "--mean", "x0.npy", "--coefficients", "c.npy", "-m", method
    qdeim("pod", "X.npy", *options, "-r", 3, "-o", "model.nc")
    anomaly, weights = snapshots - offset[:, None], weights.clip(0)[:, None]
    right = np.linalg.svd(np.sqrt(weights) * anomaly)[2][:3]
    with xr.open_dataset("model.nc", auto_complex=True) as model:
        modes, coefficients = model.field_modes.values, model.coefficients.values
        np.testing.assert_array_equal(model.field_mean, offset)
    np.testing.assert_allclose(coefficients, modes.conj().T @ (weights * anomaly), atol=1e-12)
    np.testing.assert_allclose(modes @ coefficients, anomaly @ right.conj().T @ right, atol=1e-12)
    np.testing.assert_array_equal(np.load("c.npy"), coefficients)
    assert min(qdeim.json("select", "model.nc")["indices"]) >= 2


def test_slices_gaps_and_fill_values(qdeim, rng):
    matrix = rng.standard_normal((40, 12))
    matrix[3], matrix[5, 2], matrix[9, 8] = -9999, -9999, np.nan
    np.save("X.npy", np.asfortranarray(matrix))
    assert "--gaps drop" in qdeim.refuses("pod", "X.npy", "--missing", -9999, "--json")
    report = qdeim.json("pod", "X.npy", "--missing", -9999, "--gaps", "drop", "--slice", "-2::-2")
    assert (report["dropped"], report["masked_rows"]) == (2, 1)
    assert report["singular_values"] == pytest.approx(scipy.linalg.svdvals(np.delete(matrix, 3, 0)[:, [10, 6, 4, 0]]))


@pytest.fixture
def network(qdeim, rng):
    (field := stations(rng)).to_netcdf("in.nc")
    qdeim("pod", "in.nc", "--center", "-r", 3, "-o", "model.nc")
    return field


@pytest.mark.parametrize("heading", ["index", "label"])
def test_readings_in_any_order_with_a_gap(qdeim, network, heading):
    rows = qdeim.json("select", "model.nc", "-k", 5, "--table", "S.csv")["indices"]
    table = network.to_pandas().set_axis(range(9) if heading == "index" else network["name"].values, axis=1)
    table.iloc[4, rows[1]] = np.nan
    table.iloc[:, ::-1].to_csv("readings.csv")
    assert "1 of 120" in qdeim("project", "model.nc", "S.csv", "--values", "readings.csv", "-o", "now.nc").err
    with xr.open_dataset("model.nc") as model, xr.open_dataset("now.nc") as now:
        modes, mean = model.T_modes.values, model.T_mean.values
        for step, used in ((3, rows), (4, np.delete(rows, 1))):
            fit = np.linalg.lstsq(modes[used], (network.values[step] - mean)[used])[0]
            np.testing.assert_allclose(now["T"][step], mean + modes @ fit)
        np.testing.assert_array_equal(now.time, network.time)
    table.drop(columns=table.columns[rows[2]]).to_csv("readings.csv")
    absent = qdeim.refuses("project", "model.nc", "S.csv", "--values", "readings.csv", "-o", "now.nc")
    assert f"sensor '{table.columns[rows[2]]}'" in absent


def test_headings_match_in_another_case_unless_the_exact_one_is_there(qdeim, rng):
    dates = pd.date_range("2020-01-01", periods=12, name="date")
    table = pd.DataFrame(rng.normal(size=(12, 4)), dates, ["Co", "CO", "Bodø", "Alta"])
    table.to_csv("stations.csv")
    qdeim("pod", "stations.csv", "-o", "model.nc")
    qdeim("select", "model.nc", "--table", "S.csv")
    project = "project", "model.nc", "S.csv", "--values", "readings.csv", "-o", "now.npy"
    table.rename(columns={"Bodø": "BODØ"}).iloc[:, ::-1].to_csv("readings.csv")
    assert "'BODØ' is the sensor 'Bodø'" in qdeim(*project).err
    np.testing.assert_allclose(np.load("now.npy"), table.T)
    table.drop(columns="Co").to_csv("readings.csv")
    assert "no column for the sensor 'Co'" in qdeim.refuses(*project)
    table.rename(columns={"Alta": "ALTA"}).assign(alta=1.0).to_csv("readings.csv")
    assert "several columns for the sensor 'Alta'" in qdeim.refuses(*project)


def test_sites_by_label_and_by_position(qdeim, network):
    Path("keep.csv").write_text('label\n=cmd()\n007\n"a,b"\nÅre\n')
    pd.DataFrame({"Latitude": network.lat[5:7] + 0.01, "Longitude": network.lon[5:7] - 360}).to_csv(
        "no.csv", index=False
    )
    report = qdeim.json("select", "model.nc", "-k", 7, "--keep", "keep.csv", "--exclude", "no.csv", "--table", "S.csv")
    assert report["indices"][:4] == [1, 0, 3, 2]
    assert not {5, 6} & set(report["indices"])
    with open("S.csv", encoding="utf-8") as stream:
        assert [line["label"] for line in csv.DictReader(stream)][:4] == ["'=cmd()", "007", "a,b", "Åre"]
    assert qdeim.json("bound", "model.nc", "S.csv")["constant"] == pytest.approx(report["constant"])
    Path("keep.csv").write_text("label\nnowhere\n")
    assert "no site 'nowhere'" in qdeim.refuses("select", "model.nc", "--keep", "keep.csv")


def test_errors_name_the_cause_and_their_hints_work(qdeim, rng):
    (field := regular(rng)).to_netcdf("in.nc")
    field[:, 1:].to_netcdf("small.nc")
    field.rename("other").to_netcdf("renamed.nc")
    np.save("X.npy", columns(field))
    qdeim("pod", "in.nc", "-r", 4, "-o", "model.nc")
    qdeim("select", "model.nc", "--one-based", "--table", "S.csv")
    project = "project", "model.nc", "S.csv"
    assert "--one-based" in qdeim.refuses(*project, "in.nc")
    error = qdeim.json(*project, "in.nc", "--one-based")["rmse"]
    assert "another grid" in qdeim.refuses(*project, "small.nc")
    assert "variable 'T'" in qdeim.refuses(*project, "renamed.nc")
    for snapshots in (["renamed.nc", "--variable", "other"], ["X.npy"]):
        assert qdeim.json(*project, *snapshots, "--one-based")["rmse"] == pytest.approx(error)
    assert "leaves none" in qdeim.refuses(*project, "in.nc", "--slice", "99:")
    assert "latitudes" in qdeim.refuses("pod", "X.npy", "--weights", "area", "-o", "U.npy")
    with h5py.File("model.nc", "a") as file:
        file.attrs["qdeim_format"] = 3
    assert "format 3" in qdeim.refuses("select", "model.nc")


@pytest.mark.parametrize("name", ["U.h5", "U.zarr"])
def test_a_bare_basis_recalls_its_mean_and_weights(qdeim, rng, name):
    np.save("X.npy", 300 + rng.standard_normal((30, 5)))
    np.save("w.npy", np.ones(30))
    qdeim_cli.pod("X.npy", 3, save_mean="mean.npy", weights="w.npy", output=name)
    assert "--weights" in qdeim("select", name, "-o", "S.txt").err
    assert "--mean" in qdeim("project", name, "S.txt", "X.npy").err
    assert "warning" not in qdeim("project", name, "S.txt", "X.npy", "--mean", "mean.npy", "--weights", "w.npy").err


def test_xarray_in_and_out(qdeim, rng):
    field = regular(rng)
    model = pickle.loads(pickle.dumps(qdeim_cli.pod(field.to_dataset(), 4, center=True, weights="area")))
    stored = qdeim_cli.pod(field, 4, center=True, weights=np.cos(np.deg2rad(field.lat)), output="model.nc")
    xr.testing.assert_allclose(model.to_xarray(), stored.to_xarray())
    points = qdeim_cli.select(model)
    assert points.to_xarray().lat.values.tolist() == field.lat.values[points.indices // 8].tolist()
    for basis in (stored, xr.load_dataset("model.nc")):
        assert qdeim_cli.select(basis).indices.tolist() == points.indices.tolist()
    result = qdeim_cli.project(model, points, field[:, ::-1])
    assert result.rmse == pytest.approx(float(((result.to_xarray()["T"] - field) ** 2).mean()) ** 0.5)
