"""Classic NetCDF. SciPy parses the header; the data are then read in place."""

import warnings
from functools import partial
from typing import Any

from ..engine.rawfile import RawArray
from .decoding import ATTRIBUTES, with_native_fill
from .entry import Container, Entry, is_numeric

# What the library leaves where nothing was written, by type code.
_DEFAULT_FILLS = {"h": -32767, "i": -2147483647, "f": 9.969209968386869e36, "d": 9.969209968386869e36}


class Netcdf3(Container):
    format = "NetCDF 3"

    def entries(self) -> list[Entry]:
        from scipy.io import netcdf_file

        with warnings.catch_warnings(), open(self.path, "rb") as stream:
            warnings.simplefilter("ignore", RuntimeWarning)  # about views of the map, which are never touched
            with netcdf_file(stream, mmap=True) as file:
                start = file._mm_buf.ctypes.data
                variables = file.variables.items()
                return [self._entry(name, value, start) for name, value in variables if is_numeric(value.data.dtype)]

    def _entry(self, name: str, variable: Any, start: int) -> Entry:
        data = variable.data
        opener = self.files.opener(self.path)
        load = partial(RawArray, self.path, opener, data.ctypes.data - start, data.dtype, data.strides)
        attributes = {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}
        attributes = with_native_fill(attributes, _DEFAULT_FILLS.get(variable.typecode()))
        return Entry(name, data.shape, data.dtype, load, attributes, tuple(variable.dimensions))
