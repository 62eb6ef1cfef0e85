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
        """Build the `xarray.Dataset` that opening such a file would give."""
        import xarray

        arrays = {entry.name: (entry.dimensions, whole(entry), dict(entry.attributes)) for entry in self.entries}
        dataset = xarray.Dataset(arrays, attrs=dict(self.attributes))
        return xarray.decode_cf(dataset, decode_timedelta=False)


class Memory(Container):
    """A Python object as a container. Messages call it by its `role`, such as the name of a parameter."""

    format = "array"

    def __init__(self, role: str, source: Any, files: Files) -> None:
        super().__init__(role, files)
        if isinstance(source, Contents):
            self._contents = source
        elif hasattr(source, "data_vars"):  # an xarray.Dataset
            arrays = [_describe_data_array(role, name, array) for name, array in source.data_vars.items()]
            self._contents = Contents([entry for entry in arrays if entry], source.attrs)
        else:
            self._contents = Contents([_describe_lone_array(role, source)], {})

    def entries(self) -> list[Entry]:
        return [entry for entry in self._contents.entries if is_numeric(entry.dtype)]

    def labels(self, group: str) -> list[Entry]:
        return [entry for entry in self._contents.entries if entry.dtype.hasobject]

    def text(self, name: str) -> Entry | None:
        return next((entry for entry in self.labels("") if entry.name == name), None)

    def attributes(self) -> Mapping[str, Any]:
        return self._contents.attributes


def _describe_lone_array(role: str, source: Any) -> Entry:
    """Describe one array, with the labels that pandas or xarray give its axes."""
    is_pandas = hasattr(source, "iloc")
    if is_pandas and source.ndim == 2:
        return _describe_data_frame(role, source)
    if hasattr(source, "coords") and not is_pandas:
        entry = _describe_data_array(role, "", source)
        if entry is not None:
            return replace(entry, title=str(source.name or ""))
    return array_entry(role, source)


def _describe_data_frame(role: str, frame: Any) -> Entry:
    """Describe a DataFrame. Its rows stay rows, but its axes are labelled."""
    index = _describe_coordinate("index", frame.index, ("index",), {})
    columns = _describe_coordinate("column", frame.columns, ("column",), {})
    companions = (index + columns).copy
    return replace(array_entry(role, frame), dimensions=("index", "column"), snapshot_axes=(1,), companions=companions)


def _describe_data_array(role: str, name: Any, array: Any) -> Entry | None:
    """Describe a DataArray. Return None if it is none, or holds no numbers."""
    if not hasattr(array, "attrs") or not is_numeric(array.dtype):
        return None
    attributes = {key: value for key, value in array.attrs.items() if key not in DECODING}  # xarray has decoded it
    companions = partial(_describe_coordinates, array)
    return replace(array_entry(role, array), name=str(name), attributes=attributes, companions=companions)


def _describe_coordinates(array: Any) -> list[Entry]:
    """Describe all coordinates of a DataArray."""
    entries = []
    for name, coordinate in array.coords.items():
        dimensions = tuple(map(str, coordinate.dims))
        entries += _describe_coordinate(str(name), coordinate, dimensions, coordinate.attrs)
    return entries


def _describe_coordinate(
    name: str, source: Any, dimensions: tuple[str, ...], attributes: Mapping[str, Any]
) -> list[Entry]:
    """Describe one coordinate as a file would have it: dates become numbers with units, and text becomes labels."""
    values = np.asarray(source)
    first = values.flat[0] if values.size else None
    if hasattr(first, "tz_localize"):  # pandas' dates with a time zone
        values = np.array([stamp.to_datetime64() for stamp in values.flat]).reshape(values.shape)
    if values.dtype.kind == "M":
        seconds = (values - np.datetime64("1970-01-01")) / np.timedelta64(1, "s")
        units = {"units": "seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        return [held(name, np.asarray(seconds), dimensions, {**attributes, **units})]
    if hasattr(first, "calendar"):  # cftime's dates
        from cftime import date2num

        units = {"units": "days since 1970-01-01", "calendar": values.flat[0].calendar}
        days = np.asarray(date2num(values, units["units"]), float)
        return [held(name, days, dimensions, {**attributes, **units})]
    if values.dtype.kind in "iuf":
        return [held(name, values, dimensions, attributes)]
    return labels_from(name, values, dimensions, dict(attributes))
