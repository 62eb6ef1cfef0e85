"""Descriptive variables that are empty, textual or odd never stop a run, and reach the model and the maps."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

VALUES = np.random.default_rng(0).standard_normal((6, 4, 5))
STORAGES = ["NETCDF3_CLASSIC", "NETCDF4"]


def create(storage="NETCDF4", **attributes):
    """Write a.nc with the variable u(time, y, x), and return it open."""
    file = netCDF4.Dataset("a.nc", "w", format=storage)
    for name, extent in {"time": 6, "y": 4, "x": 5, "letters": 3, "nv": 2}.items():
        file.createDimension(name, extent)
    file.createVariable("u", "f8", ("time", "y", "x"))[:] = VALUES
    file["u"].setncatts(attributes)
    return file


def outputs(qdeim, source="a.nc:u", *more):
    """Run all three commands, and return the model and the maps as they are stored."""
    qdeim("pod", source, *more, "--center", "-r", 2, "-o", "model.nc")
    qdeim("select", "model.nc", "-o", "S.txt", "--table", "S.csv")
    qdeim("project", "model.nc", "S.txt", source, *more, "-o", "maps.nc")
    return [xr.load_dataset(name, engine="netcdf4", decode_cf=False) for name in ("model.nc", "maps.nc")]


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("dimensions", [(), ("letters",), ("time",)])
@pytest.mark.parametrize("dtype", ["i4", "f8", "S1"])
def test_a_grid_mapping_without_a_value(qdeim, storage, dimensions, dtype):
    with create(storage, grid_mapping="crs") as file:
        file.createVariable("crs", dtype, dimensions).grid_mapping_name = "latitude_longitude"
    model, maps = outputs(qdeim)
    assert model.u_modes.grid_mapping == maps.u.grid_mapping == "crs"
    assert model.crs.grid_mapping_name == maps.crs.grid_mapping_name == "latitude_longitude"


@pytest.mark.parametrize("storage", STORAGES)
def test_empty_coordinates_are_missing_values(qdeim, storage):
    with create(storage, coordinates="height number") as file:
        file.createVariable("height", "f4").units = "m"
        file.createVariable("number", "i4", ("y",))
        file.createVariable("time", "f8", ("time",)).units = "days since 2000-01-01"
        file.createVariable("x", "f8", ("x",))[:] = np.arange(5)
        file["x"].bounds = "edges"
        file.createVariable("edges", "f8", ("x", "nv"))
    for found in outputs(qdeim):
        assert found.height.units == "m"
        assert np.isnan(found.height)
        assert np.isnan(found.edges).all()
        assert (found.number == netCDF4.default_fillvals["i4"]).all()


@pytest.mark.parametrize("storage", STORAGES)
def test_text_reaches_the_outputs(qdeim, storage):
    with create(storage, coordinates="region soil") as file:
        file.createVariable("region", "S1", ("letters",))[:] = list("sea")
        file.createVariable("soil", "S1", ("y", "x", "letters"))[:] = np.broadcast_to(list("mud"), (4, 5, 3))
    for found in outputs(qdeim):
        assert found.region.item() == "sea"
        assert found.soil.dims == ("y", "x")
        assert (found.soil == "mud").all()


def test_a_coordinate_with_a_senseless_scale(qdeim):
    with create() as file:
        file.createVariable("x", "f8", ("x",))[:] = np.arange(5)
        file["x"].scale_factor = "none"
    assert "the scale_factor of 'x' is not a number" in qdeim("pod", "a.nc:u", "-o", "model.nc").err
    assert xr.load_dataset("model.nc").x.values.tolist() == [0, 1, 2, 3, 4]
