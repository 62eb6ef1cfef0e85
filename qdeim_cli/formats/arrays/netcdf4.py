"""Write NetCDF 4, through h5netcdf. It is read as the HDF5 that it is."""

from collections.abc import Mapping, Sequence
from typing import Any

import h5netcdf
import h5py
import numpy as np

from ...engine.matrix import split
from ..entry import Entry, text_of
from ..output.sinks import Placement
from ..output.writer import Reserved, Writer
from .hdf5.writer import editing, reserving

_COPIED_VALUES = 1 << 18


class NetcdfWriter(Writer):
    def define(
        self, entries: Sequence[Entry], reserved: Sequence[Reserved], attributes: Mapping[str, Any]
    ) -> list[Placement]:
        """Write the entries now. The reserved variables are contiguous, so that any rank can fill them."""
        with editing(self.draft, h5netcdf.File) as file:
            items: list[Entry | Reserved] = [*reserved, *entries]
            file.dimensions = {
                name: size for item in items for name, size in zip(item.dimensions, item.shape, strict=True)
            }
            _annotate(file, {**attributes, **self.provenance, "history": self.provenance["command"]})
            for entry in entries:
                _copy(file, entry)
            for item in reserved:
                _annotate(
                    file.create_variable(item.name, item.dimensions, item.dtype, dcpl=reserving()), item.attributes
                )
        with editing(self.draft) as file:
            offsets = [file[item.name].id.get_offset() for item in reserved]
        return [
            Placement(str(self.draft), offset, column_rows=item.column_rows)
            for item, offset in zip(reserved, offsets, strict=True)
        ]


def _copy(file: Any, entry: Entry) -> None:
    dtype = h5py.string_dtype() if entry.dtype.hasobject else entry.dtype.newbyteorder("=")
    variable, read = file.create_variable(entry.name, entry.dimensions, dtype), entry.load()
    _annotate(variable, entry.attributes)
    if not entry.shape:
        variable[...] = read(())
        return
    rest = tuple(slice(0, extent) for extent in entry.shape[1:])
    for rows in split(slice(0, entry.shape[0]), max(1, _COPIED_VALUES * entry.shape[0] // max(entry.size, 1))):
        variable[(rows, *rest)] = read((rows, *rest))


def _annotate(item: Any, attributes: Mapping[str, Any]) -> None:
    """Text is stored as characters, which every reader takes. What NetCDF has no type for is stored as text too."""
    for key, value in attributes.items():
        numbers = np.asarray(value if not isinstance(value, Mapping) else "")
        if numbers.dtype.kind in "iuf" and numbers.size and numbers.itemsize <= 8:
            item.attrs[key] = numbers.ravel()
        elif text := text_of(value).encode(errors="replace"):
            item.attrs[key] = np.bytes_(text) if text.isascii() and len(text) < 60_000 else text.decode()
