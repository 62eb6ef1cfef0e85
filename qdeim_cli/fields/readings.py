"""What sensors measured: a K x N matrix, or a table with a column for each sensor."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..formats.entry import Entry
from ..formats.files import Files
from .inputs import Opened, Source, open_sources
from .layout import Coordinate, Layout
from .series import picked_series
from .sites import Location, locations, unquote_formula
from .snapshots import Reading, field_of

_COPIES_HELD = 6  # room for the values, and for the arrays of their size that a fit makes


def read_readings(
    files: Files, source: Source, how: Reading, layout: Layout, ids: Array, one_based: bool
) -> tuple[Array, Layout]:
    """Read K x N values in the order of `ids`, with NaN for what is missing, and a layout that has their times."""
    inputs = open_sources(files, source, "values")
    columns = _find_sensor_columns(inputs[0], how, locations(layout, ids, one_based))
    snapshot_axis = columns.snapshot_axis if columns else how.snapshot_axis
    field = field_of(inputs, replace(how, gaps=None, snapshot_axis=snapshot_axis))
    matrix = field.matrix
    if columns is None and matrix.shape[0] != len(ids):
        hint = "; --snapshot-axis 0 may be meant" if matrix.shape[1] == len(ids) else ""
        raise QdeimError(f"{matrix.name}: has {matrix.shape[0]} rows of values, but there are {len(ids)} indices{hint}")
    files.engine.require(_COPIES_HELD * len(ids) * matrix.row_bytes, f"{matrix.name}: holding {len(ids)} rows")
    places = columns.places if columns else np.arange(len(ids))
    values = matrix.take(places)
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise QdeimError(f"{matrix.locate(places[row], column)} is infinite (counted from 0)")
    if not how.gaps:
        return values, field.layout
    kept = _complete_snapshots(files, matrix.name, values)
    return values[:, kept], replace(field.layout, series=partial(picked_series, field.layout.series, kept))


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


class _SensorColumns(NamedTuple):
    snapshot_axis: int
    places: Array  # of each sensor, along the other axis


def _find_sensor_columns(opened: Opened, how: Reading, sensors: list[Location]) -> _SensorColumns | None:
    """Find the sensors among the labels of one axis. Return None if the input is not labelled with them."""
    container = opened.container
    container.sites = how.sites
    variable = how.names[0] if how.names else ""
    name, entry = opened.arrays(variable)[0]
    if len(entry.shape) != 2 or len(entry.dimensions) != 2 or len(how.names) > 1:
        return None
    must_name_sensors = container.format == "text" and entry.dimensions == ("time", "station")
    namings = _list_namings(sensors, entry.dimensions)
    near_misses = []
    for axis, written in _labelled_axes(entry):
        for names in namings:
            headings = _match_case(names, written)
            present = set(headings)
            absent = [sensor for sensor in names if sensor not in present]
            if not absent:
                places = _find_places(name, names, headings)
                _warn_of_case(container.files, name, written, headings)
                return _SensorColumns(1 - axis, places)
            if must_name_sensors or len(absent) < len(names):
                near_misses.append(absent)
    if near_misses:
        raise QdeimError(
            f"{name}: has no column for the sensor '{min(near_misses, key=len)[0]}'; head each with its index or "
            "label, and leave a dead sensor's column empty"
        )
    return None


def _list_namings(sensors: list[Location], dimensions: tuple[str, ...]) -> list[list[str]]:
    """List the ways to name all the sensors: by label, by a coordinate, and by index."""
    keys = ["label", *(key for key in sensors[0] if key in dimensions), "index"]
    namings = [[_to_heading(sensor.get(key, "")) for sensor in sensors] for key in dict.fromkeys(keys)]
    # Where a station has several variables, its label alone names none of them.
    return [names for names in namings if all(names) and len(set(names)) == len(names)]


def _labelled_axes(entry: Entry) -> Iterator[tuple[int, list[str]]]:
    """Yield an axis and its headings, for each coordinate that could name sensors."""
    for companion in entry.companions() if entry.companions else []:
        if len(companion.shape) != 1:
            continue
        coordinate = Coordinate(companion)
        if coordinate.kind not in ("label", None):
            continue
        headings = [_to_heading(heading) for heading in coordinate.all()]
        only_counts = coordinate.kind is None and headings == list(map(str, range(len(headings))))
        if not only_counts:
            yield entry.dimensions.index(companion.dimensions[0]), headings


def _find_places(table: str, names: list[str], headings: list[str]) -> Array:
    """Find each name among the headings, where it must occur once."""
    counts = Counter(headings)
    for name in names:
        if counts[name] > 1:
            raise QdeimError(f"{table}: has several columns for the sensor '{name}'")
    place_of = {heading: place for place, heading in enumerate(headings)}
    return np.array([place_of[name] for name in names])


def _warn_of_case(files: Files, table: str, written: list[str], headings: list[str]) -> None:
    for given, taken in zip(written, headings, strict=True):
        if given != taken:
            files.warn(f"{table}: ignored case, so '{given}' is the sensor '{taken}'")
            return


def _match_case(names: list[str], headings: list[str]) -> list[str]:
    """Respell each heading that differs only in case from a name that the headings lack."""
    known = set(names)
    lacking = {name.casefold(): name for name in sorted(known.difference(headings))}
    return [heading if heading in known else lacking.get(heading.casefold(), heading) for heading in headings]


def _to_heading(heading: object) -> str:
    """Spell a label or a number as it would head a column."""
    if isinstance(heading, float) and heading.is_integer():
        return str(int(heading))
    return unquote_formula(str(heading).strip())
