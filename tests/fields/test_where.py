"""--where, against xarray's own selection."""

import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import sparse

import qdeim_cli
from qdeim_cli.errors import QdeimError, UsageError

BOX = ["lat=-20:20", "lon=-30:30", "level=500"]


def make_grid(calendar="standard"):
    coordinates = {
        "time": xr.date_range("1990-01-01", periods=48, freq="MS", calendar=calendar, use_cftime=True),
        "level": [850, 500, 200],
        "lat": np.arange(40.0, -41, -10),
        "lon": np.arange(0.0, 360, 15),
    }
    values = np.random.default_rng(0).standard_normal((48, 3, 9, 24))
    return xr.DataArray(values, coordinates, tuple(coordinates), name="t")


def from_the_dateline(array):
    return array.assign_coords(lon=(array.lon + 180) % 360 - 180).sortby("lon")


def in_box(array):
    return from_the_dateline(array).sel(lat=slice(20, -20), lon=slice(-30, 30), level=[500])


def spectrum(array):
    return np.linalg.svd(array.values.reshape(len(array), -1), compute_uv=False)


def assert_spectrum(result, array):
    np.testing.assert_allclose(result.singular_values[:3], spectrum(array)[:3], rtol=1e-10)


@pytest.fixture
def grid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    array = make_grid()
    array.to_netcdf("grid.nc", encoding={"t": {"zlib": True, "chunksizes": (12, 1, 3, 6)}})
    return array


@pytest.fixture
def box(grid):
    qdeim_cli.pod("grid.nc", 4, where=[*BOX, "time=:1992"], center=True, output="box.nc")
    return "box.nc"


@pytest.mark.parametrize(
    "where, selection",
    [
        ("lat=-20:20", {"lat": slice(20, -20)}),
        ("latitude=20:-20", {"lat": slice(20, -20)}),
        ("lat=15:", {"lat": slice(None, 15)}),
        ("lon=-90:-30", {"lon": slice(270, 330)}),
        ("lon=170:-170", {"lon": [180]}),
        ("lon=-180:180", {}),
        ("lon=-15", {"lon": [345]}),
        (["level=500", "time=1991:1992"], {"level": [500], "time": slice("1991", "1992")}),
        ("time=1991-03-01T00:00:1991-07", {"time": slice("1991-03", "1991-07")}),
        (
            {"lat": slice(0, 30), "time": 1993, "lon": (10, 100)},
            {"lat": slice(30, 0), "time": "1993", "lon": slice(10, 100)},
        ),
    ],
)
def test_a_grid_is_cut_as_xarray_cuts_it(grid, where, selection):
    assert_spectrum(qdeim_cli.pod("grid.nc", 3, where=where), grid.sel(selection))


def test_the_command_writes_the_smaller_grid(grid, qdeim):
    qdeim("pod", "grid.nc", *(f"--where={text}" for text in BOX), "--rank", 25, "--memory", "200K", "-o", "m.nc")
    with xr.open_dataset("m.nc") as model:
        rebuilt = xr.dot(model.t_modes, model.coefficients, dim="mode").transpose(*grid.dims)
        expected = in_box(grid)
        np.testing.assert_array_equal(rebuilt.lon, expected.lon)
        np.testing.assert_allclose(rebuilt, expected, atol=1e-10)


def test_longitudes_wrap_the_other_way(grid):
    assert_spectrum(qdeim_cli.pod(from_the_dateline(grid), 3, where="lon=120:280"), grid.sel(lon=slice(120, 280)))


@pytest.mark.parametrize("calendar", ["360_day", "noleap", "julian"])
def test_dates_in_any_calendar_across_files(tmp_path, calendar):
    array = make_grid(calendar)
    paths = [tmp_path / "a.nc", tmp_path / "b.nc"]
    array[:20].to_netcdf(paths[0])
    array[20:].to_netcdf(paths[1])
    result = qdeim_cli.pod(paths, 3, where="time=1991-02:1992", slice="::2")
    assert_spectrum(result, array.sel(time=slice("1991-02", "1992"))[::2])


@pytest.mark.parametrize("stored", [np.float32, np.float64])
def test_single_precision_coordinates_keep_their_ends(stored):
    array = make_grid().assign_coords(lat=np.float32(20 + np.arange(9) / 10).astype(stored))
    assert_spectrum(qdeim_cli.pod(array, 3, where="lat=20.3:20.7"), array.isel(lat=slice(3, 8)))
    assert_spectrum(qdeim_cli.pod(array, 3, where="lat=20.1"), array.isel(lat=[1]))


def test_chunks_outside_the_region_are_not_read(grid):
    import h5py

    with h5py.File("grid.nc", "r+") as file:
        for corner in [(0, 1, 3, 6), (0, 0, 3, 0), (36, 1, 3, 0)]:
            file["t"].id.write_direct_chunk(corner, b"damaged")
    assert_spectrum(qdeim_cli.pod("grid.nc", 3, where=[*BOX, "time=:1992"]), in_box(grid)[:36])
    with pytest.raises(QdeimError):
        qdeim_cli.pod("grid.nc", 3)


@pytest.mark.parametrize("shape", [{"station": 60}, {"y": 6, "x": 10}])
def test_other_sites_are_masked(tmp_path, shape):
    rng = np.random.default_rng(1)
    extents = tuple(shape.values())
    lat = rng.uniform(-60, 60, extents)
    lon = rng.uniform(0, 360, extents)
    coordinates = {"lat": (tuple(shape), lat), "lon": (tuple(shape), lon)}
    array = xr.DataArray(rng.standard_normal((12, *extents)), coordinates, ("time", *shape), name="t")
    inside = (lat >= 0) & ((lon >= 260) | (lon <= 100))
    path = tmp_path / "m.nc"
    qdeim_cli.pod(array[:6], 6, where=["lat=0:", "lon=-100:100"], output=path)
    assert_spectrum(qdeim_cli.pod(array[6:], 3, update=path), array.where(inside, 0))
    with xr.open_dataset(path) as model:
        np.testing.assert_array_equal(model.t_modes.notnull().all("mode"), inside)


@pytest.mark.parametrize("form", ["same", "turned", "cut", "bare", "flat"])
def test_a_model_cuts_later_snapshots(grid, box, form):
    inputs = {
        "same": "grid.nc",
        "turned": from_the_dateline(grid).sortby("lat").transpose("time", "lon", "level", "lat"),
        "cut": in_box(grid).squeeze("level"),
        "bare": np.moveaxis(grid.values, 0, -1),
        "flat": grid.values.reshape(48, -1).T,
    }
    reference = qdeim_cli.pod(in_box(grid)[:36], 4, center=True)
    points = qdeim_cli.select(reference).indices
    expected = qdeim_cli.project(reference, points, in_box(grid))
    assert qdeim_cli.project(box, points, inputs[form]).rmse == pytest.approx(expected.rmse)


def test_a_model_in_memory_remembers_too(grid):
    model = pickle.loads(pickle.dumps(qdeim_cli.pod(grid[:30], 25, where=BOX)))
    assert_spectrum(qdeim_cli.pod(grid[30:], 3, update=model), in_box(grid))


@pytest.mark.parametrize("form", ["named", "turned", "bare", "flat", "cut"])
def test_columns_may_cover_the_whole_grid(grid, box, form):
    def give(array):
        forms = {"named": array, "turned": array.sortby("lat"), "bare": array.values, "flat": array.values.ravel()}
        return in_box(array) if form == "cut" else forms[form]

    column = 0.1 + grid.isel(time=0, drop=True) ** 2
    result = qdeim_cli.pod("grid.nc", 3, where=BOX, weights=give(column), mean=give(column))
    assert_spectrum(result, in_box((grid - column) * column**0.5))
    for option, array in {"exclude": column > 0.5, "noise": column}.items():
        found = qdeim_cli.select(box, method="minerror", **{option: give(array)})
        expected = qdeim_cli.select(box, method="minerror", **{option: in_box(array).values})
        np.testing.assert_array_equal(found.indices, expected.indices)


def test_areas_and_a_mass_matrix(grid):
    cosines = np.cos(np.deg2rad(grid.lat))
    mass = sparse.diags_array(cosines.broadcast_like(grid[0]).values.ravel()).tocsr()
    for weights in ("area", mass, cosines):
        assert_spectrum(qdeim_cli.pod("grid.nc", 3, where=BOX, weights=weights), in_box(grid * cosines**0.5))


def test_a_variable_without_the_coordinate_stays_whole(grid):
    data = xr.Dataset({"t": grid, "s": grid.isel(level=0, drop=True)})
    result = qdeim_cli.pod(data, 3, variables=["t", "s"], where="level=500")
    assert_spectrum(result, grid.sel(level=[500, 850]))


@pytest.mark.parametrize(
    "where, message",
    [
        ("depth=3", "no coordinate 'depth'.*time, level, lat, lon"),
        ("level=400", "leaves no site; level has 200, 500, 850"),
        ("time=2001", "leaves no snapshot; time has 48 values from 1990-01-01 to 1993-12-01"),
        ("time=1991-13", "write dates"),
        ("lat=north", "holds numbers"),
        ("lat", "write NAME=A:B"),
    ],
)
def test_mistakes_say_what_there_is(grid, where, message):
    with pytest.raises(QdeimError, match=message):
        qdeim_cli.pod("grid.nc", 3, where=where)


def test_another_level_than_the_models_is_refused(grid, box):
    with pytest.raises(QdeimError, match="level has 850"):
        qdeim_cli.project(box, [0, 5, 11, 17], grid.sel(level=850))


def test_it_is_refused_without_snapshots(box):
    for function, arguments in [
        (qdeim_cli.compare, [box]),
        (qdeim_cli.bound, [box, [0, 5, 11, 17]]),
        (qdeim_cli.pod, [box, 2]),
    ]:
        with pytest.raises(UsageError, match="none are read"):
            function(*arguments, where="lat=0:10")
