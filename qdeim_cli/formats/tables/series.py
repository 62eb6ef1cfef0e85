"""Tables with a line for each time, or for each time and site."""

from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..entry import Entry, held, whole
from ..lookup import listing
from .columns import ParsedTable, texts_entry
from .dates import as_cf, calendar_seconds, is_clock, is_date, written_seconds
from .headings import calendar_columns, coordinate_columns

_DIMENSIONS = ("time", "station")


class Timeline:
    """The columns that tell each line's time: dates, the parts of dates, or one of numbers."""

    def __init__(self, columns: ParsedTable) -> None:
        self._columns = columns
        headings, start = columns.headings, columns.start
        named = [at for at, heading in enumerate(headings) if heading.role in ("time", "year")]
        self._calendar = calendar_columns(headings)
        self._written = columns.form.date_fields or [
            start + at
            for at in named
            if headings[at].name.lower().startswith("date") and is_date(self._top(at), named_so=True)
        ]
        columns.parser.keep_texts(self._written)
        self.dated = bool(self._written or self._calendar)
        # Of several, `time` itself is the one.
        self.numbers = sorted(set(named) - columns.words, key=lambda at: headings[at].name.lower() != "time")
        # Beside a better time, `t` may be a temperature.
        self.numbers = [
            at
            for rank, at in enumerate(self.numbers)
            if not (rank or self.dated) or headings[at].name != "t" or self._rises(at)
        ]
        more_dates = [at for at in columns.words if at >= 0 and self.dated and _is_moment(self._top(at))]
        # All that tell the time, and so are no data.
        self.described = {*(place - start for place in self._written), *self._calendar, *self.numbers, *more_dates}

    def _top(self, column: int) -> str:
        return next(self._columns.parser.texts([self._columns.start + column]))

    def _rises(self, column: int) -> bool:
        times = self._columns.real(column)
        return bool(np.isfinite(times).all() and (times[1:] >= times[:-1]).all())

    @cached_property
    def usable(self) -> bool:
        """Whether it is a coordinate, with data beside it."""
        if self.dated or not self.numbers:
            return self.dated
        return self._rises(self.numbers[0]) and not self.described.issuperset(self._columns.numeric)

    @cached_property
    def constant(self) -> bool:
        """Whether all lines are of one time, as in a table without times. Dates are compared as written."""
        if self._written:
            texts = self._columns.parser.texts(self._written)
            first = next(texts)
            return all(text == first for text in texts)
        return not any(np.ptp(self._columns.real(column)) for column in self._calendar or self.numbers[:1])

    @cached_property
    def times(self) -> tuple[Array, dict[str, str]]:
        """One for each line, and their attributes."""
        columns, parser = self._columns, self._columns.parser
        if self._written:
            return as_cf(written_seconds(parser.all_texts(self._written), parser.refuse))
        if self._calendar:
            columns.require_numbers(self._calendar)
            return as_cf(calendar_seconds(whole(columns.matrix(self._calendar)).real, parser.refuse))
        return columns.real(self.numbers[0]), columns.units(self.numbers[:1])

    def warn_if_data(self) -> None:
        if self.numbers and self._columns.width > 1:
            name = self._columns.labels[self.numbers[0]]
            self._columns.warn(f"the column '{name}' is read as data, since a time has no gaps and never decreases")


def _is_moment(field: str) -> bool:
    return is_date(field) or is_clock(field)


def station_table(columns: ParsedTable, timeline: Timeline) -> Entry:
    """Times x stations."""
    times, attributes = timeline.times
    if (distinct := len(np.unique(times))) < len(times):
        for column in sorted(columns.remarks - timeline.described) if timeline.dated else ():
            names = set(islice(columns.parser.texts([columns.start + column]), 1 << 20))
            if "" not in names and len(names) > 1 and 4 * distinct <= 3 * len(times):
                raise QdeimError(
                    f"{columns.path}: its dates repeat, as in a table with a line for each time and site; name the "
                    f"column of sites with --sites COLUMN, such as --sites '{columns.labels[column]}'"
                )
        columns.warn("some times repeat; if there is a line for each time and site, use --sites COLUMN")
    if not timeline.dated and columns.headings[timeline.numbers[0]].name.lower().startswith("date"):
        columns.warn("its dates are plain numbers; if each line is a snapshot, use --snapshot-axis 0")
    kept = columns.data(timeline.described)
    if {"lat", "lon"} <= {columns.headings[column].role for column in kept}:
        columns.warn("each line is of another time, so latitude and longitude are read as data")
    labels = texts_entry("label", [columns.labels[column] for column in kept], "station")
    return replace(
        columns.matrix(kept),
        attributes={"coordinates": "label", **columns.units(kept)},
        dimensions=_DIMENSIONS,
        companions=lambda: [held("time", times, ("time",), attributes), labels],
        snapshot_axes=(0,) if timeline.dated else (1,),
        title="field",
    )


def long_table(columns: ParsedTable, timeline: Timeline, sites: str, name: str, picked: list[int]) -> Entry:
    """Times x sites, from a line for each pair."""
    path, parser = columns.path, columns.parser
    named = columns.named(sites)
    if not named:
        raise QdeimError(f"{path}: has no column '{sites}' for --sites; it has {listing(columns.labels)}")
    if not timeline.described:
        raise QdeimError(f"{path}: --sites needs a column of dates, or one of numbers that is named time")
    site_column = columns.only(sites, named)
    not_values = {site_column} | timeline.described | columns.words
    others = [column for column in columns.numeric if column not in not_values]
    placing = coordinate_columns(columns.headings, others)
    values = [column for column in others if column not in placing]
    if not name and len(values) != 1:
        offer = listing([columns.labels[column] for column in values]) or "there are none"
        raise QdeimError(f"{path}: --variable must pick the column of values: {offer}")
    column = columns.only(name, picked or values)
    readings = whole(columns.vector(name, column))

    labels, site = _number_sites(columns, site_column)
    line_times, attributes = timeline.times
    if "" in labels:
        raise parser.refuse(int((site == labels.index("")).argmax()), "has no site; fill it in, or delete the line")
    if not np.isfinite(line_times).all():
        raise parser.refuse(int(np.isfinite(line_times).argmin()), "has no time; fill it in, or delete the line")
    times = np.unique(line_times)
    cells = np.searchsorted(times, line_times) * len(labels) + site
    row = _first_repeat(cells)
    if row is not None:
        raise parser.refuse(row, f"repeats a time of the site '{labels[site[row]]}'; keep one line for each")
    size = len(times) * len(labels) * readings.itemsize
    parser.files.require_room(path, size, "give each site a column of its own")
    table = np.full((len(times), len(labels)), np.nan, readings.dtype)
    table.reshape(-1)[cells] = readings
    read = parser.files.keep(table)

    coordinates = [texts_entry("label", labels, "station")]
    coordinates += [_of_each_site(columns, at, site, len(labels)) for at in placing if at != column]
    return Entry(
        name or columns.headings[column].name,
        table.shape,
        table.dtype,
        lambda: read,
        {"coordinates": " ".join(entry.name for entry in coordinates), **columns.units([column])},
        _DIMENSIONS,
        companions=lambda: [held("time", times, ("time",), attributes), *coordinates],
        snapshot_axes=(0,),
    )


def _number_sites(columns: ParsedTable, column: int) -> tuple[list[str], Array]:
    """Return the sites' labels in the order of their first lines, and the number of each line's site."""
    numbers: dict[str, int] = {}
    parts = []
    for texts in columns.parser.all_texts([columns.start + column]):
        distinct = [numbers.setdefault(label, len(numbers)) for label in texts.distinct()]
        parts.append(np.array(distinct, np.int32)[texts.codes])
    return list(numbers), np.concatenate(parts)


def _first_repeat(values: Array) -> int | None:
    """Find the first value that equals an earlier one."""
    ordered = np.sort(values)
    if (ordered[1:] != ordered[:-1]).all():
        return None
    is_first = np.zeros(len(values), bool)
    is_first[np.unique(values, return_index=True)[1]] = True
    return int(is_first.argmin())


def _of_each_site(columns: ParsedTable, column: int, site: Array, count: int) -> Entry:
    """A coordinate's first value at each site."""
    entry = columns.coordinate(column, "station")
    values, first = whole(entry), np.full(count, np.nan)
    given = ~np.isnan(values)
    found, lines = np.unique(site[given], return_index=True)
    first[found] = values[given][lines]
    if (first[site] != values)[given].any():
        columns.warn(f"'{entry.name}' changes within a site; its first value is kept")
    return held(entry.name, first, entry.dimensions, entry.attributes)
