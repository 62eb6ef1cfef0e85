"""What `info` calls a file, and what it advises."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr


@pytest.mark.parametrize("engine", ["netcdf4", "h5netcdf"])
def test_netcdf_4_is_named(qdeim, engine):
    xr.DataArray(np.eye(3), name="u").to_netcdf("a.nc", engine=engine)
    assert "a.nc: NetCDF 4," in qdeim("info", "a.nc").out
    report = qdeim.json("info", "a.nc")
    assert (report["format"], report["convention"]) == ("HDF5", "NetCDF 4")


def test_the_choice_among_arrays_is_worded_whatever_the_name(qdeim):
    with h5py.File("x There are y.h5", "w") as file:
        file["u"] = file["v"] = np.eye(3)
        file["w"] = h5py.SoftLink("/nowhere")
    out = qdeim("info", "x There are y.h5").out
    assert "y.h5: HDF5," in out
    assert out.endswith("choose one as x There are y.h5:NAME.\n")


def test_another_axis_is_advised_only_where_pod_would(qdeim):
    Path("dated.csv").write_text("date,a,b\n" + "".join(f"2024-01-0{day},1.5,2.5\n" for day in range(1, 6)))
    np.save("wide.npy", np.ones((2, 5)))
    assert "--snapshot-axis" not in qdeim("info", "dated.csv").out
    assert "--snapshot-axis 0" in qdeim("info", "wide.npy").out
    assert "--snapshot-axis" not in qdeim("info", "wide.npy", "--snapshot-axis", 1).out
