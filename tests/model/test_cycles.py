"""`pod --cycle`, against xarray's groupby."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qdeim_cli as api
from qdeim_cli.errors import QdeimError, UsageError

TALL, WIDE = 150, 20  # sites, for 72 snapshots


def make_record(sites=TALL, calendar="standard", unit="month", count=72):
    """Return a strong cycle plus four patterns and noise, with site 3 masked."""
    rng = np.random.default_rng(1)
    step = "MS" if unit == "month" else "5h"
    time = xr.date_range("2000-03-01", periods=count, freq=step, calendar=calendar, use_cftime=calendar != "standard")
    labels = np.array([getattr(date, unit) for date in time])
    values = 280 + 5 * rng.standard_normal((24, sites))[labels]
    values += rng.standard_normal((count, 4)) @ rng.standard_normal((4, sites))
    values += 0.01 * rng.standard_normal((count, sites))
    values[:, 3] = np.nan
    return xr.DataArray(values, {"time": time, "x": np.arange(float(sites))}, ("time", "x"), name="t")


def split(record, unit="month"):
    """Return the means and the anomalies."""
    groups = record.groupby(f"time.{unit}")
    return groups.mean(), groups - groups.mean()


def singular_values(anomalies):
    return np.linalg.svd(np.nan_to_num(anomalies), compute_uv=False)[:4]


@pytest.mark.parametrize("sites", [TALL, WIDE])
@pytest.mark.parametrize(
    ("calendar", "unit"), [("standard", "month"), ("360_day", "month"), ("noleap", "hour"), ("julian", "hour")]
)
def test_the_model_is_that_of_groupby(qdeim, sites, calendar, unit):
    record = make_record(sites, calendar, unit)
    record.to_netcdf("in.nc", engine="h5netcdf", encoding={"t": {"zlib": True}})
    qdeim("pod", "in.nc", "--cycle", unit, "-r", 4, "--save-mean", "mean.nc", "-o", "model.nc")
    means, anomalies = split(record, unit)
    with xr.open_dataset("model.nc") as model, xr.open_dataset("mean.nc") as saved:
        assert (model.qdeim_format, model.cycle) == (2, unit)
        xr.testing.assert_allclose(model.t_mean.T, means, rtol=1e-13)
        xr.testing.assert_allclose(saved.t_mean.T, means, rtol=1e-13)
        np.testing.assert_allclose(model.singular_values, singular_values(anomalies))


@pytest.mark.parametrize("sites", [TALL, WIDE])
@pytest.mark.parametrize("method", ["exact", "randomized"])
def test_standardizing_measures_the_anomalies(sites, method):
    record = make_record(sites)
    data = xr.Dataset({"t": record, "u": 1000 * record.roll(x=1)})
    result = api.pod(data, 4, variables=["t", "u"], cycle="month", standardize="row", method=method)
    anomalies = np.hstack([split(data[name])[1] for name in data])
    np.testing.assert_allclose(result.singular_values[:4], singular_values(anomalies / anomalies.std(axis=0)))


@pytest.mark.parametrize("sites", [TALL, WIDE])
@pytest.mark.parametrize("first", [0, 14])
def test_gaps_are_refused_dropped_or_filled(sites, first):
    whole = make_record(sites)
    record = whole.copy()
    record[first : first + 12, 5] = np.nan  # one in each month, which must not pass for a mask
    with pytest.raises(QdeimError, match="missing value"):
        api.pod(record, 4, cycle="month")
    dropped = api.pod(record, 4, cycle="month", gaps="drop")
    np.testing.assert_allclose(dropped.mean.T, split(record.drop_isel(time=range(first, first + 12)))[0])
    filled = api.pod(record, 4, cycle="month", gaps="fill")
    np.testing.assert_allclose(filled.mean.T, split(whole)[0], atol=1.5)


@pytest.mark.parametrize("sites", [TALL, WIDE])
def test_the_rounding_of_the_means_is_no_mode(sites):
    assert api.pod(make_record(sites, count=24) + 1e6, cycle="month").rank == 12


@pytest.mark.parametrize(("sites", "memory"), [(TALL, None), (WIDE, None), (6000, "2M")])
def test_each_snapshot_and_reading_gets_its_own_mean(qdeim, sites, memory):
    record = make_record(sites)
    old, new = record[:53], record[53:]
    new.to_netcdf("new.nc", engine="h5netcdf", encoding={"t": {"zlib": True, "chunksizes": (1, sites)}})
    model = api.pod(old, 4, cycle="month", output="model.nc", memory=memory)
    ids = api.select(model).indices
    basis = xr.load_dataset("model.nc").t_modes.values
    anomalies = (new.groupby("time.month") - split(old)[0]).values.T
    errors = basis @ np.linalg.solve(basis[ids], anomalies[ids]) - anomalies
    relative = np.sqrt(np.nansum(errors**2) / np.nansum(anomalies**2))

    result = api.project(model, ids, "new.nc", memory=memory, output="maps.nc")
    np.testing.assert_allclose(xr.load_dataset("maps.nc").t, new + errors.T)
    assert result.anomaly_error == pytest.approx(relative)
    assert result.validated_error == pytest.approx(relative, rel=0.6)
    assert api.compare(model, new, methods="qdeim").results[0].anomaly_error == pytest.approx(relative)
    for count in (1, 19):
        table = pd.DataFrame(new.values[:, ids], new.indexes["time"], ids)
        table[:count].to_csv("readings.csv")
        rebuilt = api.project(model, ids, values="readings.csv").approximation
        np.testing.assert_allclose(rebuilt, (new.values.T + errors)[:, :count])


def test_what_cannot_honour_a_cycle_is_refused(qdeim):
    record = make_record()
    model = api.pod(record[record.time.dt.month != 7], 4, cycle="month")
    ids = api.select(model).indices
    api.project(model, ids, interpolation="matrix.npy")
    with pytest.raises(QdeimError, match="July"):
        api.project(model, ids, record)
    with pytest.raises(QdeimError, match="needs a date"):
        api.project(model, ids, values=np.ones((4, 3)))
    with pytest.raises(QdeimError, match="needs a date"):
        api.pod(record.values, cycle="month")
    with pytest.raises(QdeimError, match="only one snapshot"):
        api.pod(record[:12], cycle="month")
    with pytest.raises(QdeimError, match="--mean cannot"):
        api.project(model, ids, record[:2], mean=np.zeros(TALL))
    with pytest.raises(QdeimError, match="updated or merged"):
        api.pod(record, update=model)
    with pytest.raises(QdeimError, match="reduced equations"):
        api.reduce(model, operators={"A": np.eye(TALL)})
    with pytest.raises(UsageError, match="--mean"):
        api.pod(record, cycle="month", mean=np.zeros(TALL))
    with pytest.raises(UsageError, match="all the snapshots"):
        api.pod(record, cycle="month", update=api.pod(record, 4))


@pytest.mark.parametrize("dimension", ["x", "month"])
def test_the_input_may_use_the_name_of_the_unit(qdeim, dimension):
    record = make_record()
    record = split(record)[1] + 1 if dimension == "x" else record.rename(x="month")
    model = api.pod(record, 4, cycle="month", output="model.nc")
    result = api.project(model, api.select(model).indices, record)
    assert result.anomaly_error < 0.05
    assert result.validated_error < 0.05


@pytest.mark.parametrize("sites", [TALL, WIDE])
@pytest.mark.parametrize("center", [False, True])
def test_a_cycle_that_is_left_in_is_reported(sites, center):
    record = make_record(sites)
    _, anomalies = split(record)
    share = 1 - (anomalies**2).sum() / ((record - record.mean("time")) ** 2).sum()
    result = api.pod(record, 17, center=center)
    assert result.suggested_cycle == "month"
    assert result.cycle_share == pytest.approx(float(share), rel=1e-4)
    assert api.pod(record[:24], 17, center=center).suggested_cycle == "month"
    assert api.pod(record[:23], 17, center=center).suggested_cycle is None
    assert api.pod(anomalies + 9, 4, center=center).suggested_cycle is None


def test_the_summary_suggests_the_option(qdeim):
    make_record().to_netcdf("in.nc", engine="h5netcdf")
    assert "--cycle month" in qdeim("pod", "in.nc", "-r", 15, "-o", "basis.npy").err


def test_a_region_and_a_period_have_their_own_means():
    record = make_record()
    model = api.pod(record, 4, cycle="month", where=["x=10:99", "time=2001:2004"])
    means, _ = split(record.sel(x=slice(10, 99), time=slice("2001", "2004")))
    np.testing.assert_allclose(model.mean.T, means)
    assert api.project(model, api.select(model).indices, record).anomaly_error < 0.05


@pytest.mark.parametrize("sites", [TALL, WIDE])
def test_snapshots_with_gaps_get_their_own_means(sites):
    record = make_record(sites)
    model = api.pod(record[:53], 4, cycle="month")
    ids = api.select(model, points=6).indices
    new = record[53:].copy()
    new[2, ids[0]] = np.nan
    new[5, np.setdiff1d(np.arange(4, sites), ids)[:4]] = np.nan
    anomalies = new.groupby("time.month") - split(record[:53])[0]
    result = api.project(model, ids, new)
    np.testing.assert_allclose(result.approximation.T, record[53:], atol=0.2)
    assert result.baseline_rmse == pytest.approx(float(np.sqrt((anomalies**2).mean())))
    assert api.compare(model, new, methods="qdeim", points=6).results[0].anomaly_error < 0.05
