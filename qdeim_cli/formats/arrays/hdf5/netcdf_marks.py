"""Tell NetCDF 4 from other HDF5, by the attributes that its library leaves."""

import h5py

from ...entry import Container
from .reader import Hdf5

_MARKS_OF_FILE = ("_NCProperties", "_nc3_strict")
_MARKS_OF_ARRAY = ("_Netcdf4Dimid", "_Netcdf4Coordinates")  # older libraries leave only these


def is_netcdf(container: Container) -> bool:
    """Tell whether an HDF5 container is a NetCDF 4 file."""
    with Hdf5(container.path, container.files).open() as file:
        if any(mark in file.attrs for mark in _MARKS_OF_FILE):
            return True
        for name in file:
            is_hard_link = isinstance(file.get(name, getlink=True), h5py.HardLink)
            if is_hard_link and any(mark in file[name].attrs for mark in _MARKS_OF_ARRAY):
                return True
    return False
