"""Classic NetCDF, read in place."""

import unicodedata
from functools import cached_property, partial
from typing import Any

from ....engine.rawfile import RawArray
from ...attributes import NETCDF_FILLS, with_native_fill
from ...cf import labels_from
from ...entry import Container, Entry, held, is_numeric, whole
from .header import NetcdfHeader, NetcdfVariable, read_header


class Netcdf3(Container):
    format = "NetCDF 3"

    @cached_property
    def header(self) -> NetcdfHeader:
        return read_header(self.path)

    def entries(self) -> list[Entry]:
        return [self._describe(name, item) for name, item in self.header.variables.items() if is_numeric(item.dtype)]

    def find(self, name: str) -> list[Entry]:
        return super().find(name) or super().find(unicodedata.normalize("NFC", name))  # as the library stores names

    def _describe(self, name: str, variable: NetcdfVariable) -> Entry:
        opener = self.files.opener(self.path)
        load = partial(RawArray, self.path, opener, variable.offset, variable.dtype, variable.strides)
        type_code = variable.dtype.str[1:]  # without the byte order
        attributes = with_native_fill(variable.attributes, NETCDF_FILLS.get(type_code))
        unlimited = 0 if variable.dimensions[:1] == (self.header.record_dimension,) else None
        return Entry(name, variable.shape, variable.dtype, load, attributes, variable.dimensions, unlimited=unlimited)

    def attributes(self) -> dict[str, Any]:
        return self.header.attributes

    def text(self, name: str) -> Entry | None:
        variable = self.header.variables.get(name)
        if variable is None or variable.dtype.kind != "S":
            return None
        return held(name, whole(self._describe(name, variable)), variable.dimensions, variable.attributes)

    def labels(self, group: str) -> list[Entry]:
        found = []
        for name, variable in self.header.variables.items():
            if variable.dtype.kind == "S" and len(variable.shape) == 2:
                characters = whole(self._describe(name, variable))
                found += labels_from(name, characters, variable.dimensions, variable.attributes)
        return found
