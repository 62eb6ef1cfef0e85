"""Arrays that a Python program holds, as a container: a lone array, an xarray object, or one of our results."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..attributes import DECODING
from ..cf import labels_from
from ..entry import Container, Entry, held, is_numeric, whole
from ..files import Files
from .python_array import array_entry


class Contents(NamedTuple):
    """What a NetCDF file would hold."""

    entries: list[Entry]
    attributes: Mapping[str, Any]

    def to_xarray(self) -> Any:
        import xarray

        arrays = {entry.name: (entry.dimensions, whole(entry), dict(entry.attributes)) for entry in self.entries}
        return xarray.decode_cf(xarray.Dataset(arrays, attrs=dict(self.attributes)), decode_timedelta=False)


class Memory(Container):
    format = "array"

    def __init__(self, role: str, source: Any, files: Files) -> None:
        super().__init__(role, files)
        if isinstance(source, Contents):
            self._contents = source
        elif hasattr(source, "data_vars"):
            arrays = [_from_xarray(role, name, array) for name, array in source.data_vars.items()]
            self._contents = Contents([entry for entry in arrays if entry], source.attrs)
        else:
            self._contents = Contents([_lone_array(role, source)], {})

    def entries(self) -> list[Entry]:
        return [entry for entry in self._contents.entries if is_numeric(entry.dtype)]

    def labels(self, group: str) -> list[Entry]:
        return [entry for entry in self._contents.entries if entry.dtype.hasobject]

    def attributes(self) -> Mapping[str, Any]:
        return self._contents.attributes


def _lone_array(role: str, source: Any) -> Entry:
    if hasattr(source, "iloc") and source.ndim == 2:  # a DataFrame's rows stay rows, but its axes are labelled
        axes = _coordinate("index", source.index, ("index",), {}) + _coordinate(
            "column", source.columns, ("column",), {}
        )
        entry = array_entry(role, source)
        return replace(entry, dimensions=("index", "column"), snapshot_axes=(1,), companions=partial(list, axes))
    if hasattr(source, "coords") and not hasattr(source, "iloc") and (field := _from_xarray(role, "", source)):
        return replace(field, title=str(source.name or ""))
    return array_entry(role, source)


def _from_xarray(role: str, name: Any, array: Any) -> Entry | None:
    if not hasattr(array, "attrs") or not is_numeric(array.dtype):
        return None

    attributes = {key: value for key, value in array.attrs.items() if key not in DECODING}  # xarray has had its say

    def companions() -> list[Entry]:
        pairs = array.coords.items()
        return [
            entry
            for key, item in pairs
            for entry in _coordinate(str(key), item, tuple(map(str, item.dims)), item.attrs)
        ]

    return replace(array_entry(role, array), name=str(name), attributes=attributes, companions=companions)


def _coordinate(name: str, source: Any, dimensions: tuple[str, ...], attributes: Mapping[str, Any]) -> list[Entry]:
    """Dates become numbers with units, as a file would have them."""
    values = np.asarray(source)
    first = values.flat[0] if values.size else None
    if hasattr(first, "tz_localize"):  # pandas' dates with a time zone
        values = np.array([stamp.to_datetime64() for stamp in values.flat]).reshape(values.shape)
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        units = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        return [held(name, np.asarray(seconds), dimensions, {**attributes, **units})]
    if hasattr(first, "calendar"):
        from cftime import date2num

        units = {"units": "days since 1970-01-01", "calendar": values.flat[0].calendar}
        return [held(name, np.asarray(date2num(values, units["units"]), float), dimensions, {**attributes, **units})]
    if values.dtype.kind in "iuf":
        return [held(name, values, dimensions, attributes)]
    return labels_from(name, values, dimensions, dict(attributes))
