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
from .hdf5.writer import editing, reserving_properties

_COPIED_VALUES = 1 << 18  # at a time
_LONGEST_CHARACTERS = 60_000  # HDF5 keeps such an attribute in a header of 64 KiB
_RESERVED_ATTRIBUTES = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "DIMENSION_LABELS"}  # by HDF5 itself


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
                variable = file.create_variable(item.name, item.dimensions, item.dtype, dcpl=reserving_properties())
                _annotate(variable, item.attributes)
        with editing(self.draft) as file:
            offsets = [file[item.name].id.get_offset() for item in reserved]
        return [
            Placement(str(self.draft), offset, column_rows=item.column_rows)
            for item, offset in zip(reserved, offsets, strict=True)
        ]


def _copy(file: Any, entry: Entry) -> None:
    """Write an entry as a variable, a block of rows at a time."""
    dtype = h5py.string_dtype() if entry.dtype.hasobject else entry.dtype.newbyteorder("=")
    variable = file.create_variable(entry.name, entry.dimensions, dtype)
    read = entry.load()
    _annotate(variable, entry.attributes)
    if not entry.shape:
        variable[...] = np.asarray(read(()), dtype)
        return
    if not entry.size:
        return
    height = entry.shape[0]
    block_rows = max(1, _COPIED_VALUES * height // max(entry.size, 1))
    other_axes = tuple(slice(0, extent) for extent in entry.shape[1:])
    for rows in split(slice(0, height), block_rows):
        box = (rows, *other_axes)
        variable[box] = read(box)


def _annotate(item: Any, attributes: Mapping[str, Any]) -> None:
    """Set the attributes of a file or variable. What NetCDF has no type for is stored as text."""
    for key, value in attributes.items():
        if key in _RESERVED_ATTRIBUTES:
            continue
        if _fits_numeric_type(value):
            item.attrs[key] = np.asarray(value).ravel()
            continue
        text = text_of(value).encode(errors="replace")
        if not text:
            continue
        if text.isascii() and len(text) < _LONGEST_CHARACTERS:
            item.attrs[key] = np.bytes_(text)  # as characters, which every reader takes
        else:
            item.attrs[key] = text.decode()


def _fits_numeric_type(value: Any) -> bool:
    """Tell whether a value is one or more numbers of a type that NetCDF has."""
    if isinstance(value, Mapping):
        return False
    try:
        numbers = np.asarray(value)
    except ValueError:  # lists of unequal lengths, which Zarr allows
        return False
    return numbers.dtype.kind in "iuf" and numbers.size > 0 and numbers.itemsize <= 8
