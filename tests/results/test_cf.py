"""Coordinates keep their meaning, outputs keep what CF needs, and what is absent is named."""

import numpy as np
import pytest
import xarray as xr

from tests.fields.samples import LATITUDE, LONGITUDE
from tests.fields.test_companions import VALUES, outputs

DAYS = {"units": "days since 2000-01-01"}


def field(start=0, values=VALUES, **time_attributes):
    """Make a dataset with the variable u(time, lat, lon)."""
    coordinates = {
        "time": ("time", start + np.arange(6.0), DAYS | time_attributes),
        "lat": ("lat", [-30.0, 0, 30, 60], LATITUDE),
        "lon": ("lon", 10.0 * np.arange(5), LONGITUDE),
    }
    return xr.Dataset({"u": (("time", "lat", "lon"), values)}, coordinates)


def stored(path):
    return xr.load_dataset(path, engine="netcdf4", decode_cf=False)


def test_stacked_variables_keep_their_own_coordinates(qdeim, rng):
    def write(path, order):
        for name, start, mode in (("u", 0, "w"), ("v", 100, "a")):
            coordinates = {"x": start + np.arange(4.0), "y": np.arange(4.0), "height": start}
            array = xr.DataArray(values + start, coordinates, ("time", "y", "x"), name)
            array.transpose(*order).to_netcdf(path, mode=mode, group=f"of_{name}")

    values = rng.standard_normal((3, 4, 4))
    write("a.nc", ("time", "y", "x"))
    write("turned.nc", ("time", "x", "y"))
    both = ("--variable", "of_u/u", "--variable", "of_v/v")
    model, maps = outputs(qdeim, "a.nc", *both)
    assert model.u_modes.dims == ("y", "x", "mode")
    assert model[model.v_modes.dims[1]].values.tolist() == [100, 101, 102, 103]
    assert maps[maps.u.coordinates] == 0
    assert maps[maps.v.coordinates] == 100
    report = qdeim.json("select", "model.nc", "-k", 32)
    assert [place["x"] for place in report["locations"]] == [row % 4 + 100 * (row // 16) for row in report["indices"]]
    qdeim("project", "model.nc", "S.txt", "turned.nc", "-o", "turned_maps.nc")
    np.testing.assert_allclose(stored("turned_maps.nc").v, values + 100)


def test_stacked_variables_at_other_times(qdeim):
    field().to_netcdf("a.nc", group="a")
    field(start=1).rename(u="v").to_netcdf("a.nc", mode="a", group="b")
    assert "has other times" in qdeim("pod", "a.nc", "--variable", "a/u", "--variable", "b/v", "-o", "m.nc").err


def test_radians(qdeim):
    data = field()
    data.to_netcdf("degrees.nc")
    for name in ("lat", "lon"):
        data[name] = (name, np.deg2rad(data[name].values), data[name].attrs | {"units": "radian"})
    data.to_netcdf("a.nc")
    qdeim("pod", "a.nc", "--weights", "area", "-r", 2, "-o", "m.nc")
    model = stored("m.nc")
    np.testing.assert_allclose(model.u_weights[:, 0], np.cos(data.lat))
    assert model.lat.units == "radian"
    np.testing.assert_array_equal(model.lat, data.lat)
    assert "differs" not in qdeim("pod", "a.nc", "degrees.nc", "-o", "both.nc").err


@pytest.mark.parametrize(("calendar", "joins"), [("noleap", True), ("365_day", True), ("360_day", False)])
def test_the_same_units_in_another_calendar(qdeim, calendar, joins):
    field(calendar="noleap").to_netcdf("a.nc")
    field(start=60, calendar=calendar).to_netcdf("b.nc")
    said = qdeim("pod", "a.nc", "b.nc", "-o", "m.nc").err
    assert ("cannot be joined" not in said) == joins
    assert ("time" in stored("m.nc").variables) == joins


def test_files_that_overlap(qdeim):
    field().to_netcdf("a.nc")
    field(units="days since 2000-01-05").to_netcdf("b.nc")
    field(units="days since 2000-01-07").to_netcdf("c.nc")
    assert "2 of 12 snapshots repeat" in qdeim("pod", "a.nc", "b.nc", "-o", "m.nc").err
    assert "overlap" not in qdeim("pod", "a.nc", "b.nc", "--slice", ":6", "-o", "m.nc").err
    assert "overlap" not in qdeim("pod", "a.nc", "c.nc", "-o", "m.nc").err


def test_files_that_were_joined_with_an_overlap(qdeim):
    xr.concat([field(), field(start=5)], "time").to_netcdf("a.nc")
    assert "1 of 12 snapshots repeat" in qdeim("pod", "a.nc", "-o", "m.nc").err


@pytest.mark.parametrize("key", ["bounds", "climatology"])
def test_the_cells_of_time_are_joined_and_sliced(qdeim, key):
    edges = np.arange(6.0)[:, None] + [0, 1]
    for name, origin in (("a.nc", "01"), ("b.nc", "07")):
        data = field(units=f"days since 2000-01-{origin}", **{key: "edges"})
        data = data.assign(edges=(("time", "nv"), edges)).assign_coords(version=("time", [origin] * 6))
        data.u.attrs["cell_methods"] = "time: mean"
        data.to_netcdf(name)
    for found in outputs(qdeim, "?.nc", "--variable", "u", "--slice", "4:8"):
        assert found[found.time.attrs[key]].values.tolist() == [[4, 5], [5, 6], [6, 7], [7, 8]]
        assert found.version.values.tolist() == ["01", "01", "07", "07"]
    assert found.u.cell_methods == "time: mean"
    assert found.u.coordinates == "version"


@pytest.mark.parametrize("is_steady", [True, False])
def test_formula_terms(qdeim, is_steady):
    data = field()
    surface = data.u[0].drop_vars("time") if is_steady else data.u
    data["u"] = data.u.expand_dims(lev=[0.9, 0.5], axis=1)
    data = data.assign(b=("lev", [0.8, 0.4]), ps=surface)
    data.lev.attrs["formula_terms"] = "b: b ps: ps"
    data.to_netcdf("a.nc")
    for found in outputs(qdeim):
        assert found.b.values.tolist() == [0.8, 0.4]
        assert ("formula_terms" in found.lev.attrs) == ("ps" in found) == is_steady
    assert list(qdeim.json("select", "model.nc")["locations"][0]) == ["index", "variable", "lev", "lat", "lon"]


def test_a_long_grid_mapping(qdeim):
    planes = {name: (("y", "x"), values) for name, values in zip(("la", "lo"), np.mgrid[:4, :5], strict=True)}
    data = xr.Dataset({"u": (("time", "y", "x"), VALUES), "wgs": 0}, planes)
    data.u.attrs["grid_mapping"] = "wgs: la lo absent: x y"
    data.to_netcdf("a.nc")
    model, maps = outputs(qdeim)
    for array in (model.u_modes, maps.u):
        assert array.grid_mapping == "wgs: la lo"
        assert array.coordinates == "la lo"


def test_no_names_collide(qdeim):
    data = field().assign_coords(u_mean=("lat", np.arange(4.0)))
    names = ["u", "u_std", "u std"]
    data.assign({name: data.u * number for number, name in enumerate(names, 1)}).to_netcdf("a.nc")
    picks = [word for name in names for word in ("--variable", name)]
    qdeim("pod", "a.nc", *picks, "-o", "m.nc")
    qdeim("select", "m.nc", "-o", "S.txt")
    qdeim("project", "m.nc", "S.txt", "a.nc", "--noise", 1e-9, "-o", "maps.nc")
    maps = stored("maps.nc")
    for number, name in enumerate(["u", "u_std", "u_std_2"], 1):
        np.testing.assert_allclose(maps[name], number * VALUES, atol=1e-6)
    assert maps.u_std_3.long_name == "posterior standard deviation of u"


def test_cell_areas_in_another_file(qdeim):
    data = field()
    data.u.attrs["cell_measures"] = "area: areacello"
    data.to_netcdf("a.nc")
    data.drop_vars("lat").to_netcdf("b.nc")
    assert "'areacello', which the file lacks" in qdeim("pod", "a.nc", "--weights", "area", "-o", "m.nc").err
    assert "cell_measures" not in stored("m.nc").u_modes.attrs
    assert "FILE:areacello" in qdeim.refuses("pod", "b.nc", "--weights", "area", "-o", "m.nc")


@pytest.mark.parametrize("offset", [["--center"], ["--mean", "mean.npy"]])
def test_a_model_that_lost_its_mean(qdeim, offset):
    field().to_netcdf("a.nc")
    np.save("mean.npy", VALUES.mean(axis=0))
    qdeim("pod", "a.nc", *offset, "-r", 5, "-o", "m.nc")
    xr.load_dataset("m.nc").drop_vars("u_mean").to_netcdf("cut.nc")
    qdeim("select", "cut.nc", "-o", "S.txt")
    assert "no longer holds it" in qdeim.refuses("project", "cut.nc", "S.txt", "a.nc", "-o", "maps.nc")
    assert "no longer holds its mean" in qdeim.refuses("pod", "a.nc", "--update", "cut.nc", "-o", "new.nc")
    qdeim("project", "cut.nc", "S.txt", "a.nc", "--mean", "mean.npy", "-o", "maps.nc")
    np.testing.assert_allclose(stored("maps.nc").u, VALUES, atol=1e-9)


@pytest.mark.parametrize("more", [[], ["--gaps", "drop"], ["--center"]])
@pytest.mark.parametrize("axis", [1, 3])
def test_a_dimension_that_splits_the_record(qdeim, more, axis):
    both = field().u.expand_dims(version=[1, 5], axis=axis).copy()
    both[{"time": slice(4, 6), "version": 0}] = np.nan
    both[{"time": slice(0, 4), "version": 1}] = np.nan
    both.to_netcdf("a.nc")
    assert "the dimension 'version' splits the record" in qdeim.refuses("pod", "a.nc", *more, "-o", "m.nc")


def test_an_ordinary_gap_is_still_located(qdeim):
    values = VALUES.copy()
    values[2, 1] = np.nan
    field(values=values).to_netcdf("a.nc")
    assert "--gaps drop" in qdeim.refuses("pod", "a.nc", "-o", "m.nc")


def test_a_record_dimension_that_runs_through_space(qdeim):
    field().isel(time=0).to_netcdf("a.nc", unlimited_dims=["lat"])
    assert "'lat' counts snapshots, but it runs through space" in qdeim("pod", "a.nc", "-o", "m.nc").err
