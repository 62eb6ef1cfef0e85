"""Attributes and absent data in NetCDF and Zarr, against what netCDF4 and xarray read."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

from qdeim_cli.fields import screening
from qdeim_cli.formats.arrays.netcdf3.header import read_header
from tests.formats.test_reading import read

pytestmark = [pytest.mark.usefixtures("qdeim"), pytest.mark.filterwarnings("ignore::qdeim_cli.errors.QdeimWarning")]

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]
STORAGES = ["NETCDF3_CLASSIC", "NETCDF4", 2, 3]
POD = ("pod", "data", "-o", "U.npy")


def write(storage, values, path="data", **attributes):
    """Stored values of shape (time, x), as they are."""
    if storage in (2, 3):
        array = xr.DataArray(values, dims=("time", "x"), name="u", attrs=attributes)
        array.to_zarr(path, zarr_format=storage, consolidated=False)
        return
    with netCDF4.Dataset(path, "w", format=storage) as file:
        file.createDimension("time", None)
        file.createDimension("x", values.shape[1])
        variable = file.createVariable("u", values.dtype, ("time", "x"), fill_value=attributes.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = values


def by_xarray(storage):
    options = {"engine": "zarr", "consolidated": False} if storage in (2, 3) else {"engine": "netcdf4"}
    with xr.open_dataset("data", **options) as file:
        return file["u"].values.T


def by_netcdf4(path="data", name="u", **options):
    with netCDF4.Dataset(path, **options) as file:
        return np.ma.filled(file[name][:] * 1.0, np.nan).T


def field(dtype, land):
    values = np.random.default_rng(0).integers(1, 90, (4, 21)).astype(dtype)
    values[:, [2, 17]] = land
    return values


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("dtype", "land", "attributes"),
    [
        ("i2", 0, {"_FillValue": np.int16(0), "scale_factor": 0.5, "add_offset": -6.0}),
        ("f4", 0, {"_FillValue": np.float32(0)}),
        ("f4", 1e20, {"_FillValue": np.float32(1e20)}),
        ("f8", -1, {"missing_value": -1.0}),
        ("i2", 0, {}),
        ("i1", -3, {"_Unsigned": "true"}),
        ("i2", -1, {"_Unsigned": "true", "_FillValue": np.int16(-1), "scale_factor": 2.0}),
    ],
)
def test_as_xarray_decodes(storage, dtype, land, attributes):
    write(storage, field(dtype, land), **attributes)
    np.testing.assert_array_equal(read("data"), by_xarray(storage))


@pytest.mark.parametrize("storage", ["NETCDF3_64BIT_DATA", *STORAGES[1:]])
def test_unsigned_storage_of_signed_values(storage):
    write(storage, field("u1", 200), _Unsigned="false")
    np.testing.assert_array_equal(read("data"), by_xarray(storage))
    assert read("data")[2, 0] == -56


@pytest.mark.parametrize("version", [2, 3])
def test_a_complex_fill_value(version):
    write(version, field("c16", -9 + 2j), _FillValue=-9 + 2j)
    np.testing.assert_array_equal(read("data"), field("c16", np.nan).T)


def test_attributes_of_string_type(qdeim):
    write("NETCDF4", field("i1", -3))
    with netCDF4.Dataset("data", "a") as file:
        file.createVariable("lat", "f8", ("time", "x"))[:] = 1
        attributes = {"_Unsigned": "true", "coordinates": "lat", "scale_factor": "2", "missing_value": "NA"}
        for key, text in attributes.items():
            file["u"].setncattr_string(key, text)
    np.testing.assert_array_equal(read("data"), 2.0 * field("u1", 253).T)
    assert "missing_value is not a number" in qdeim(*POD).err


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("dtype", "land", "attributes"),
    [
        ("f4", -999, {"valid_range": np.float32([0, 100])}),
        ("f8", -1, {"valid_min": 0.0}),
        ("i2", 101, {"valid_max": np.int16(100), "scale_factor": 0.5}),
        ("i1", -2, {"valid_range": np.int8([0, -6]), "_Unsigned": "true", "_FillValue": np.int8(-1)}),
    ],
)
def test_a_valid_range_masks_rows_and_warns_of_strays(qdeim, monkeypatch, storage, dtype, land, attributes):
    monkeypatch.setattr(screening, "_TILE_VALUES", 13)
    values = field(dtype, land)
    write("NETCDF4", values, "reference.nc", **attributes)
    write(storage, values, **attributes)
    np.testing.assert_array_equal(read("data"), by_netcdf4("reference.nc"))
    assert "valid range" not in qdeim(*POD).err
    values[1, 11] = land
    write(storage, values, "stray", **attributes)
    assert np.flatnonzero(np.isnan(read("stray")).any(axis=1)).tolist() == [2, 17]
    assert "row 11, snapshot 1 (counted from 0) is outside the valid range" in qdeim("pod", "stray", "-o", "U.npy").err


@pytest.mark.parametrize("storage", STORAGES)
def test_a_range_in_unpacked_units_is_not_applied(storage):
    write(storage, field("i2", 5), add_offset=200.0, valid_range=np.float32([150, 350]))
    np.testing.assert_array_equal(read("data"), by_xarray(storage))


def test_a_row_is_judged_across_files(qdeim):
    values = field("f4", -5)
    values[2, 9] = -5
    for step in range(4):
        write("NETCDF3_CLASSIC", values[step : step + 1], f"s{step}.nc", valid_min=np.float32(0))
    values[:, [2, 17]] = np.nan
    np.testing.assert_array_equal(read("s*.nc"), values.T)
    assert "s2.nc:u: row 9" in qdeim("pod", "s*.nc", "-o", "U.npy").err


@pytest.mark.parametrize("storage", ["NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("dtype", ["u2", "i2", "u4"])
def test_a_saturated_pixel_is_data_but_an_unwritten_snapshot_is_not(qdeim, storage, dtype):
    values = field(dtype, 1)
    values[1, 5] = netCDF4.default_fillvals[dtype]
    write(storage, values)
    np.testing.assert_array_equal(read("data"), by_xarray(storage))
    assert "default fill value" in qdeim(*POD).err
    with netCDF4.Dataset("data", "a") as file:
        file["u"][5] = 1
    assert "row 0, snapshot 4 is NaN or a missing value" in qdeim.refuses(*POD)
    written = np.c_[values.T, np.ones(values.shape[1])]
    sigma = qdeim.json(*POD, "--gaps", "drop")["singular_values"]
    np.testing.assert_allclose(sigma[0], np.linalg.norm(written, 2))
    write(storage, values, _FillValue=values[1, 5])
    assert "row 5, snapshot 1 is NaN or a missing value" in qdeim.refuses(*POD)


@pytest.mark.parametrize("kind", [*CLASSIC, "NETCDF4"])
@pytest.mark.parametrize("parts", ["_pfnc_complex", "complex", "ri"])
def test_a_dimension_of_real_and_imaginary_parts(rng, kind, parts):
    pairs = rng.standard_normal((4, 9, 2)).astype("f4")
    with netCDF4.Dataset("data", "w", format=kind) as file:
        file.createDimension("time", None)
        file.createDimension("x", 9)
        file.createDimension(parts, 2)
        file.createVariable("u", "f4", ("time", "x", parts))[:, 1:] = pairs[:, 1:]
    np.testing.assert_array_equal(read("data")[1:], by_netcdf4(auto_complex=True)[1:])
    assert np.isnan(read("data")[0]).all()


@pytest.mark.parametrize("kind", CLASSIC)
@pytest.mark.parametrize("alone", [True, False])
def test_classic_headers(qdeim, kind, alone):
    write(kind, field("i2", 1), data="x", dimensions="time x", typecode=np.int32([1, 2]), units="°C")
    with netCDF4.Dataset("data", "a") as file:
        file.setncatts({"variables": "u", "mode": "fast", "fp": 2.5})
        file.renameVariable("u", "température")
        file.createVariable("label", "S1", ("x",) if alone else ("time",))
    expected = by_netcdf4(name="température")
    np.testing.assert_array_equal(read("data:température"), expected)
    np.testing.assert_array_equal(read("data:tempe\u0301rature"), expected)
    header = read_header("data")
    assert (header.record_dimension, header.dimensions) == ("time", {"time": 4, "x": 21})
    assert header.attributes == {"variables": "u", "mode": "fast", "fp": [2.5]}
    assert header.variables["température"].attributes["units"] == "°C"
    assert header.variables["label"].dtype == "S1"
    whole = Path("data").read_bytes()
    for size in range(5, max(variable.end for variable in header.variables.values()), 23):
        Path("data").write_bytes(whole[:size])
        assert "data: the header claims" in qdeim.refuses(*POD)


def test_a_streamed_classic_file_has_no_count_of_records():
    write("NETCDF3_CLASSIC", field("f4", 1))
    whole = Path("data").read_bytes()
    Path("data").write_bytes(whole[:4] + b"\xff" * 4 + whole[8:])
    np.testing.assert_array_equal(read("data"), field("f4", 1).T)


LAYOUTS = [
    ({"zarr_format": 2}, "1.0"),
    ({"zarr_format": 2, "fill_value": None, "compressors": None}, "1.0"),
    ({}, "c/1/0"),
    ({"shards": (16, 2)}, "c/1/0"),
    ({"shards": {"shape": (16, 2), "index_location": "start"}, "compressors": None}, "c/1/0"),
]


@pytest.mark.parametrize(("options", "key"), LAYOUTS)
def test_absent_zarr_chunks_get_a_warning(qdeim, options, key):
    array = zarr.create_array("data", shape=(21, 4), dtype="f8", chunks=(8, 1), **options)
    array[:, :3] = field("f8", 1).T[:, :3]
    assert "3 of 12 chunks are absent, and are read as 0" in qdeim(*POD).err
    array[:, 3] = 1
    assert "absent" not in qdeim(*POD).err
    os.remove(f"data/{key}")
    assert "chunks are absent" in qdeim(*POD).err


@pytest.mark.parametrize(("options", "key"), LAYOUTS)
def test_broken_zarr_chunks_are_refused(qdeim, options, key):
    zarr.create_array("data", data=field("f8", 1).T, chunks=(8, 1), **options)
    chunk = Path("data", key)
    for kept in (chunk.read_bytes()[:-8], b"x", b""):
        chunk.write_bytes(kept)
        assert "cut short" in qdeim.refuses(*POD)
    chunk.unlink()
    chunk.symlink_to("gone")
    assert "link to gone, which is missing" in qdeim.refuses(*POD)
