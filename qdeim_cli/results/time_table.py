"""Fields as a table with a line for each time, and a column for each site of each variable."""

from datetime import date
from functools import partial
from typing import Any

import numpy as np

from ..engine.matrix import Array
from ..engine.rawfile import Box
from ..engine.staging import Sink
from ..errors import QdeimError
from ..fields.dates import exact_dates
from ..fields.labels import find_site_names, to_label
from ..fields.layout import Coordinate, Layout, Variable
from ..fields.sites import quote_formula, to_python
from ..formats.cf import attribute, kind_of
from ..formats.entry import Entry, held
from ..formats.output.target import Target
from ..formats.output.writer import Reserved
from .dataset import Quantity


def open_time_table(layout: Layout, fields: Quantity, target: Target, one_based: bool = False) -> Sink:
    """Make room for the n x N fields in a target from `Outputs.time_table`, and return their sink."""
    if fields.dtype.kind == "c":
        raise QdeimError(f"{target.address}: a table holds real values only; write complex ones with -o")
    read_headings = partial(_list_headings, layout, int(one_based))
    headings = Entry("headings", (layout.rows,), np.dtype(object), lambda: read_headings)
    column_rows = 0 if fields.transposed else layout.rows
    values = Reserved("values", ("time", "site"), (fields.count, layout.rows), fields.dtype, {}, column_rows)
    (sink,) = target.define([_spell_times(layout, fields.count), headings], [values], {})
    return sink


def _spell_times(layout: Layout, count: int) -> Entry:
    """Make the first column, under a heading that keeps it from being read back as data."""
    series = layout.series()
    if series is None or series.shape != (count,):
        return _make_column("time_step", [str(step) for step in range(count)])
    coordinate = Coordinate(series)
    values = coordinate.all()
    if values.dtype.hasobject:
        return _make_column("snapshot", [quote_formula(str(label)) for label in values])
    dates = exact_dates(series)
    if dates is not None and all(map(_exists, dates)):
        return _make_column("time", _spell_dates(dates))

    numbers = [str(number) for number in to_python(coordinate, values)]
    if kind_of(series) != "time" or not (values[1:] >= values[:-1]).all():
        return _make_column("", numbers)  # as pandas heads row labels
    units = attribute(series, "units")
    return _make_column(f"time ({units})" if units else "time", numbers)


def _make_column(heading: str, texts: list[str]) -> Entry:
    return held(heading, np.array(texts, object), ("time",))


def _exists(moment: Any) -> bool:
    """Tell whether readers know this day. A climate model's calendar may have 30 February."""
    try:
        date(moment.year, moment.month, moment.day)
    except ValueError:
        return False
    return True


def _spell_dates(dates: Array) -> list[str]:
    """Spell dates as ISO 8601 does, all alike, and with no more parts than they need."""
    if any(moment.microsecond for moment in dates):
        return [moment.isoformat(timespec="microseconds") for moment in dates]
    if any(moment.hour or moment.minute or moment.second for moment in dates):
        return [moment.isoformat() for moment in dates]
    return [f"{moment.year:04}-{moment.month:02}-{moment.day:02}" for moment in dates]


def _list_headings(layout: Layout, first_index: int, box: Box) -> Array:
    """Head a span of rows, as in `Oslo`, `17` or `u:lat=10:lon=20`."""
    (span,) = box
    headings = []
    for variable, _, own_rows in layout.parts(np.arange(span.start, span.stop)):
        parts = [_spell_places(variable, dimension, own_rows, first_index) for dimension in variable.dimensions]
        if len(layout.variables) > 1:
            parts.insert(0, [variable.name] * len(own_rows))
        headings += [quote_formula(":".join(words)) for words in zip(*parts, strict=True)]
    return np.array(headings, object)


def _spell_places(variable: Variable, dimension: str, own_rows: Array, first_index: int) -> list[str]:
    """Say where rows lie along one dimension: by label, else by its coordinate, else by number."""
    names = find_site_names(variable)
    if names and names.dimensions == (dimension,):
        return [to_label(name) for name in variable.at(names, own_rows).tolist()]
    for coordinate in variable.coordinates:
        if coordinate.dimensions == (dimension,) == (coordinate.name,):
            values = to_python(coordinate, variable.at(coordinate, own_rows))
            return [f"{dimension}={to_label(value)}" for value in values]
    prefix = f"{dimension}=" if len(variable.dimensions) > 1 else ""
    return [f"{prefix}{place + first_index}" for place in variable.places(own_rows, (dimension,)).tolist()]
