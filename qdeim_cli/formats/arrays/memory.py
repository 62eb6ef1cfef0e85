"""Arrays that a Python program holds, as a container: a lone array, an xarray object, or one of our results."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..attributes import DECODING
from ..cf import labels_from
from ..entry import KEYS, Container, Entry, held, is_numeric, whole
from ..files import Files
from .python_array import array_entry

# The inputs that are about sites, so that a dict's keys and a column such as `name` can only be labels.
_ROLES_BY_SITE = ("values", "weights", "mean", "noise", "costs", "coordinates", "keep", "exclude", "indices")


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
        self._source = source

    @cached_property
    def _contents(self) -> Contents:
        source = self._source
        if isinstance(source, Contents):
            return source
        if hasattr(source, "data_vars"):
            return _describe_dataset(self.path, source)
        return Contents([_describe_lone_array(self.path, source)], {})

    def records(self) -> dict[str, list[str]] | None:
        """Return as text a list of labels, or the columns of a DataFrame or dict that has headings such as `name`."""
        source = self._source
        if _has_known_headings(source):
            return {str(heading): list(map(str, np.asarray(source[heading]).tolist())) for heading in source}
        if isinstance(source, set | frozenset):
            source = sorted(source, key=str)
        holds_objects = getattr(getattr(source, "dtype", None), "kind", "") in ("O", "U", "T")
        is_vector = isinstance(source, list | tuple) or (holds_objects and source.ndim == 1)
        if not is_vector or not len(source) or not isinstance(np.asarray(source[:1]).tolist()[0], str):
            return None
        return {"label": list(map(str, np.asarray(source).tolist()))}

    def entries(self) -> list[Entry]:
        return [entry for entry in self._contents.entries if is_numeric(entry.dtype)]

    def labels(self, group: str) -> list[Entry]:
        return [entry for entry in self._contents.entries if entry.dtype.hasobject]

    def text(self, name: str) -> Entry | None:
        return next((entry for entry in self.labels("") if entry.name == name), None)

    def attributes(self) -> Mapping[str, Any]:
        return self._contents.attributes


def _describe_dataset(role: str, dataset: Any) -> Contents:
    """Describe an xarray.Dataset. One that has only coordinates has those for its arrays."""
    arrays = dataset.data_vars or dataset.coords
    entries = []
    for name, array in arrays.items():
        entry = _describe_data_array(role, name, array)
        if entry:
            entries.append(entry)
        elif array.dtype.kind in "OSU" and array.ndim == 1:
            entries += _describe_coordinate(str(name), array, tuple(map(str, array.dims)), array.attrs)
    if role in _ROLES_BY_SITE:
        texts = [entry for entry in entries if entry.dtype.hasobject]
        entries = [_with_labels(entry, texts) if entry.companions else entry for entry in entries]
    return Contents(entries, dataset.attrs)


def _with_labels(entry: Entry, texts: list[Entry]) -> Entry:
    """Add to an array's companions the vectors of text along its axes, as reading the dataset's file would."""
    companions = entry.companions() if entry.companions else []
    along = [text for text in texts if text.dimensions[0] in entry.dimensions]
    return replace(entry, companions=(companions + along).copy) if along else entry


def _role_of(heading: str) -> str:
    from ..tables.headings import parse_heading

    return parse_heading(heading).role


def _has_known_headings(source: Any) -> bool:
    """Tell whether an object is a DataFrame or a dict of columns, with a heading such as `name`, `lat` or `time`."""
    if isinstance(source, dict):
        if not all(np.ndim(column) == 1 for column in source.values()):
            return False
    elif not (hasattr(source, "iloc") and source.ndim == 2):
        return False
    # Stations are often called X, Y or T, and coordinates seldom.
    return any(_role_of(heading) for heading in map(str, source) if heading not in ("X", "Y", "Z"))


def _describe_lone_array(role: str, source: Any) -> Entry:
    """Describe one array, with the labels that pandas, xarray or a dict's keys give its axes."""
    is_pandas = hasattr(source, "iloc")
    if role in _ROLES_BY_SITE and _has_known_headings(source):
        return _describe_columns(role, source)
    if role in _ROLES_BY_SITE and isinstance(source, dict):
        return _describe_dict(role, source)
    if is_pandas and source.ndim == 2:
        return _describe_data_frame(role, source)
    if is_pandas and source.ndim == 1:
        return _describe_series(role, source)
    if hasattr(source, "coords") and not is_pandas:
        entry = _describe_data_array(role, "", source)
        if entry is not None:
            return replace(entry, title=str(source.name or ""))
    return array_entry(role, source)


def _describe_dict(role: str, source: dict[Any, Any]) -> Entry:
    """Describe a dict from labels to numbers, or to vectors of one length."""
    entry = array_entry(role, list(source.values()))
    if len(entry.shape) > 2:
        raise QdeimError(f"{role}: a dict must map each label to a number or a vector")
    labels = held("label", np.array(list(map(str, source)), object), (KEYS,))
    return replace(entry, dimensions=(KEYS, "snapshot")[: len(entry.shape)], companions=[labels].copy)


def _describe_columns(role: str, table: Any) -> Entry:
    """Describe a DataFrame or a dict of columns. Those of labels and of times describe the rows, and are no data."""
    companions = []
    if hasattr(table, "iloc"):
        companions += _describe_coordinate("index", table.index, ("index",), {})
    headings = []
    columns = []
    for heading, column in table.items():
        meaning = _role_of(str(heading))
        if meaning == "label":
            labels = np.array(list(map(str, np.asarray(column).tolist())), object)
            companions.append(held("label", labels, ("index",)))
        elif meaning == "time":
            companions += _describe_coordinate("time", column, ("index",), {})
        else:
            headings.append(str(heading))
            columns.append(whole(array_entry(f"{role}['{heading}']", column)))
    if len({len(column) for column in columns} | {companion.size for companion in companions}) > 1 or not columns:
        raise QdeimError(f"{role}: must have a column of numbers, and as many values in each column")
    by_name = {companion.name: companion for companion in companions}
    if role == "values" and len(columns) == 1 and {"time", "label"} <= by_name.keys():
        return _pivot(columns[0], by_name["time"], by_name["label"])
    companions.append(held("column", np.array(headings, object), ("column",)))
    entry = held("", np.column_stack(columns), ("index", "column"))
    return replace(entry, snapshot_axes=(1,), companions=companions.copy)


def _pivot(readings: Array, times: Entry, labels: Entry) -> Entry:
    """Arrange the lines of a long table as sites x times, with NaN for a pair that has no line."""
    sites, site_of_line = np.unique(whole(labels), return_inverse=True)
    moments, moment_of_line = np.unique(whole(times), return_inverse=True)
    cells, counts = np.unique(site_of_line * len(moments) + moment_of_line, return_counts=True)
    if counts.max() > 1:
        site = sites[cells[counts.argmax()] // len(moments)]
        raise QdeimError(f"values: repeats a time of the site '{site}'; keep one line for each")
    values = np.full((len(sites), len(moments)), np.nan, np.result_type(readings, float))
    values[site_of_line, moment_of_line] = readings
    companions = [held("label", sites, ("site",)), held("time", moments, ("time",), times.attributes)]
    return replace(held("", values, ("site", "time")), companions=companions.copy)


def _describe_series(role: str, series: Any) -> Entry:
    """Describe a Series, with its index unless that only counts, or holds dates."""
    entry = array_entry(role, series)
    index = series.index
    only_counts = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    if only_counts or index.dtype.kind in "Mm":
        return entry
    companions = _describe_coordinate("index", index, ("index",), {})
    return replace(entry, dimensions=("index",), companions=companions.copy)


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
