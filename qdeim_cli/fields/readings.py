"""What sensors measured: a K x N matrix, or anything that names the sensors along one axis.

A *naming* lists all the sensors in one way: by label, by a coordinate, or by index.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..formats.entry import KEYS
from ..formats.files import Files
from .aligning import take_along
from .inputs import Named, Opened, Source, open_object, open_sources
from .labels import (
    ROW_NUMBERS,
    LabelledAxis,
    LabelMatch,
    Warn,
    find_site_names,
    is_meant_as_names,
    list_headings,
    list_labelled_axes,
    match_labels,
    parse_heading,
    refuse_repeats,
    require_complete,
    to_label,
)
from .layout import Layout
from .series import picked_series
from .sites import Location, locations
from .snapshots import Reading, field_of

Namings = dict[str, list[str]]  # by the heading that `select --table` gives them

_COPIES_HELD = 6  # room for the values, and for the arrays of their size that a fit makes


class Readings(NamedTuple):
    values: Array  # K x N, with NaN for what is missing
    layout: Layout  # which has their times


class _SensorColumns(NamedTuple):
    snapshot_axis: int | str
    places: Array  # of each sensor, along the other axis


def read_readings(files: Files, source: Source, how: Reading, layout: Layout, ids: Array, one_based: bool) -> Readings:
    """Read the sensors' values in the order of `ids`."""
    inputs = open_sources(files, source, "values")
    sensors = locations(layout, ids, one_based)
    how = _with_column_of_sites(inputs[0], how)
    if _has_each_variable(inputs[0], how, layout, sensors):
        values, times = _read_each_variable(inputs, how, layout, sensors)
    else:
        values, times = _read_sensors(inputs, how, layout, sensors)
    if how.gaps != "drop":
        return Readings(values, times)
    kept = _complete_snapshots(files, str(inputs[0].address), values)
    return Readings(values[:, kept], replace(times, series=partial(picked_series, times.series, kept)))


def _with_column_of_sites(opened: Opened, how: Reading) -> Reading:
    """Supply --sites for a long table, in which a column such as `station` has several labels at one time."""
    top = [] if how.sites else opened.read_top()
    if len(top) < 3:
        return how
    roles = [parse_heading(heading).role for heading in top[0]]
    if "time" not in roles or "label" not in roles or any(len(line) != len(roles) for line in top):
        return how
    sites = roles.index("label")
    lines_by_time = {line[roles.index("time")] for line in top[1:]}
    labels = {line[sites] for line in top[1:]}
    if len(labels) > 1 and len(lines_by_time) < len(top) - 1:
        return replace(how, sites=top[0][sites])
    return how


def _has_each_variable(opened: Opened, how: Reading, layout: Layout, sensors: list[Location]) -> bool:
    """Tell whether the sites have names, and the input has an array or a column for each variable that is read."""
    if len(layout.variables) == 1 or not all(map(find_site_names, layout.variables)) or opened.address.name:
        return False
    opened.container.sites = how.sites
    if how.names:
        available = how.names
    elif opened.container.format == "text" and not how.sites:
        available = [parse_heading(heading).name for line in opened.read_top()[:1] for heading in line]
    else:
        available = opened.container.names()
    return {sensor["variable"] for sensor in sensors} <= set(available)


def _read_each_variable(inputs: list[Opened], how: Reading, layout: Layout, sensors: list[Location]) -> Readings:
    """Read each variable's sensors from the array of its name."""
    parts = []
    order = []
    for variable in layout.variables:
        places = [place for place, sensor in enumerate(sensors) if sensor["variable"] == variable.name]
        if places:
            own_how = replace(how, variables=[variable.name])
            parts.append(_read_sensors(inputs, own_how, layout, [sensors[place] for place in places]))
            order += places
    if len({part.values.shape[1] for part in parts}) > 1:
        raise QdeimError(f"{inputs[0].address}: its variables have different numbers of snapshots")
    values = np.vstack([part.values for part in parts])
    return Readings(values[np.argsort(order)], parts[0].layout)


def _read_sensors(inputs: list[Opened], how: Reading, layout: Layout, sensors: list[Location]) -> Readings:
    """Read these sensors' values: where the input names them, or else in their order."""
    files = inputs[0].container.files
    count = len(sensors)
    namings = _list_namings(layout, sensors)
    tables = _reopen_as_labelled(inputs, how, namings)
    if tables:
        inputs = tables
        how = replace(how, variables=())
    columns = _find_sensor_columns(inputs[0], how, namings)
    snapshot_axis = columns.snapshot_axis if columns else how.snapshot_axis
    field = field_of(inputs, replace(how, gaps=None, snapshot_axis=snapshot_axis))
    if any(variable.region for variable in field.layout.variables):
        raise QdeimError(f"{field.matrix.name}: --where can pick only the times of --values, not their sensors")
    matrix = field.matrix
    if columns is None and matrix.shape[0] != count:
        hint = "; --snapshot-axis 0 may be meant" if matrix.shape[1] == count else ""
        raise QdeimError(f"{matrix.name}: has {matrix.shape[0]} rows of values, but there are {count} indices{hint}")
    files.engine.require(_COPIES_HELD * count * matrix.row_bytes, f"{matrix.name}: holding {count} rows")
    places = columns.places if columns else np.arange(count)
    values = matrix.take(places)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise QdeimError(f"{matrix.locate(places[row], column)} is infinite (counted from 0)")
    return Readings(values, field.layout)


def _complete_snapshots(files: Files, name: str, values: Array) -> Array:
    """Find the snapshots that have a value from every sensor that is not dead throughout."""
    absent = np.isnan(values)
    alive = ~absent.all(axis=1)
    kept = np.flatnonzero(~absent[alive].any(axis=0))
    if not len(kept):
        raise QdeimError(f"{name}: every snapshot has a gap, so --gaps drop leaves none")
    if len(kept) < values.shape[1]:
        files.warn(f"{name}: left out {values.shape[1] - len(kept):,} snapshots, which have gaps")
    return kept


def _list_namings(layout: Layout, sensors: list[Location]) -> Namings:
    """List the ways to name all the sensors, the best first."""
    keys = ["label"]
    for variable in layout.variables:
        keys += variable.dimensions
    namings = {key: [to_label(sensor.get(key, "")) for sensor in sensors] for key in [*keys, "index"]}
    return {key: names for key, names in namings.items() if all(names)}


def _reopen_as_labelled(inputs: list[Opened], how: Reading, namings: Namings) -> list[Opened]:
    """Reopen text tables without times as sensors x snapshots. Return none unless they all name sensors."""
    if how.sites or any(opened.container.format != "text" for opened in inputs):
        return []
    from .labelled_tables import has_times, read_labelled_table

    lists = [names for key, names in namings.items() if key in ("label", "index") or len(set(names)) == len(names)]
    tables = []
    for opened in inputs:
        top = opened.read_top()
        if has_times(top, namings.get("label", [])) and _has_dimensions(opened, how):
            return []
        table = read_labelled_table(opened, top, lists)
        if table is None:
            return []
        picked = [opened.address.name] if opened.address.name else how.names
        tables.append(_open_table(opened.container.files, table, picked))
    return tables


def _has_dimensions(opened: Opened, how: Reading) -> bool:
    """Tell whether a table is read as more than a bare matrix, which it is not if its times are out of order."""
    return bool(opened.arrays(how.names[0] if how.names else "")[0].entry.dimensions)


def _open_table(files: Files, table: Named, picked: list[str]) -> Opened:
    """Open the `picked` columns of a table of sensors, or else all but its coordinates."""
    from ..formats.arrays.memory import Contents

    name, entry = table
    headings = [parse_heading(heading) for heading in list_headings(entry)]
    if picked:
        kept = [place for place, heading in enumerate(headings) if {heading.text, heading.name} & set(picked)]
        if len(kept) != 1:
            raise QdeimError(f"{name}: must have a line for each sensor, and one column named {' or '.join(picked)}")
    else:
        kept = [place for place, heading in enumerate(headings) if not heading.role]
    if 0 < len(kept) < len(headings):
        entry = take_along(entry, 1, np.array(kept))
    return open_object(files, Contents([entry], {}), name)


def _find_sensor_columns(opened: Opened, how: Reading, namings: Namings) -> _SensorColumns | None:
    """Find the sensors among the labels of one axis. Return None if the input is not labelled with them."""
    container = opened.container
    container.sites = how.sites
    variable = how.names[0] if how.names else ""
    name, entry = opened.arrays(variable)[0]
    warn = partial(container.files.warn_once, name)
    axes = list_labelled_axes(entry)
    is_station_table = container.format == "text" and entry.dimensions == ("time", "station")
    is_dict = entry.dimensions[:1] == (KEYS,)
    can_match = len(entry.shape) == len(entry.dimensions) <= 2 and len(how.names) <= 1

    near_misses = []
    for axis, match in _list_matches(axes, namings, entry.dimensions) if can_match else []:
        if not match.absent:
            if len(set(match.wanted)) < len(match.wanted):
                continue  # where a station has several variables, its label alone names none of them
            require_complete(name, match, "sensor", warn)
            return _SensorColumns(1 - axis.axis if len(entry.shape) == 2 else "none", match.places)
        if is_station_table or is_dict or (match.found and is_meant_as_names(axis)):
            near_misses.append(match)
    if near_misses:
        nearest = max(near_misses, key=lambda match: match.found)
        refuse_repeats(name, nearest, "sensor")
        raise QdeimError(
            f"{name}: has no column for the sensor '{nearest.absent[0]}'; head each with its index or "
            "label, and leave a dead sensor's column empty"
        )
    if "label" in namings:
        label_lists = [axis.labels for axis in axes if axis.coordinate.kind == "label"]
        if container.format == "text" and not entry.dimensions:
            label_lists.append(container.names())
        _warn_of_unused_labels(label_lists, namings["label"], warn)
    return None


def _warn_of_unused_labels(label_lists: list[list[str]], sensor_labels: list[str], warn: Warn) -> None:
    """Warn if an input that is taken by position has labels which seem meant for the sensors."""
    for labels in label_lists:
        if len(labels) == len(sensor_labels) or set(labels).intersection(sensor_labels):
            warn(f"its labels, such as '{labels[0]}', do not identify the sensors; rows are matched by position")
            return


def _list_matches(
    axes: list[LabelledAxis], namings: Namings, dimensions: tuple[str, ...]
) -> Iterator[tuple[LabelledAxis, LabelMatch]]:
    """Match each naming to each axis that it may suit: first exactly, and then loosely."""
    has_one_kind_of_name = len(namings.keys() - {"index"}) == 1
    for loosely in (False, True):
        for key, names in namings.items():
            if key not in ("label", "index", *dimensions) and not has_one_kind_of_name:
                continue
            for axis in axes:
                if key == "index" or axis.coordinate.name != ROW_NUMBERS:
                    # An index is never written 0003, so that is a label.
                    yield axis, match_labels(names, axis.labels, loosely and key != "index")
