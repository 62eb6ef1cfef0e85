"""Tables with a line for each time, or for each time and site.

The first kind is a *station table*, which has a column for each station. The second is a *long table*.
"""

from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..entry import Entry, held, whole
from ..lookup import listing
from .columns import ParsedTable, texts_entry
from .dates import TimeCoordinate, as_cf, calendar_seconds, is_clock, is_date, written_seconds
from .headings import find_calendar_columns, find_coordinate_columns

_DIMENSIONS = ("time", "station")
_ROWS_TO_FIND_SITES = 1 << 20
_LONG_TABLE_SHARE_OF_TIMES = 0.75  # a table with more distinct times for each row is not taken for a long one


class Timeline:
    """The columns that tell each row's time: written dates, the parts of dates, or plain numbers."""

    def __init__(self, table: ParsedTable) -> None:
        self._table = table
        named = [column for column, heading in enumerate(table.headings) if heading.role in ("time", "year")]
        self._calendar_columns = find_calendar_columns(table.headings)
        self._date_places = table.layout.date_places or self._find_compact_dates(named)
        table.parser.keep_texts(self._date_places)  # before anything below has the table parsed
        self.has_dates = bool(self._date_places or self._calendar_columns)
        self.number_columns = self._find_number_columns(named)

        # All that tell the time, and so are no data.
        self.columns = {place - table.start for place in self._date_places}
        self.columns.update(self._calendar_columns, self.number_columns)
        if self.has_dates:
            self.columns.update(self._find_all_dates_and_clocks())

    def _find_compact_dates(self, named: list[int]) -> list[int]:
        """Return the places of dates such as 20240131, which only their heading tells from numbers."""
        return [
            self._table.start + column
            for column in named
            if _is_named_date(self._table, column) and is_date(self._first_field(column), named_so=True)
        ]

    def _find_number_columns(self, named: list[int]) -> list[int]:
        """Return the columns of numbers that are named as times. Of several, `time` itself comes first."""
        headings = self._table.headings
        candidates = set(named) - self._table.word_columns
        found: list[int] = []
        for column in sorted(candidates, key=lambda column: headings[column].name.lower() != "time"):
            # Beside a better time, `t` may be a temperature.
            has_better_time = self.has_dates or bool(found)
            if has_better_time and headings[column].name == "t" and not self._never_decreases(column):
                continue
            found.append(column)
        return found

    def _find_all_dates_and_clocks(self) -> list[int]:
        return [column for column in self._table.word_columns if column >= 0 and _is_moment(self._first_field(column))]

    def _first_field(self, column: int) -> str:
        return next(self._table.parser.texts([self._table.start + column]))

    def _never_decreases(self, column: int) -> bool:
        times = self._table.read_real(column)
        return bool(np.isfinite(times).all() and (times[1:] >= times[:-1]).all())

    @cached_property
    def is_coordinate(self) -> bool:
        """Tell whether the times can be a coordinate. Plain numbers must be in order, and have data beside them."""
        if self.has_dates:
            return True
        if not self.number_columns:
            return False
        return self._never_decreases(self.number_columns[0]) and not self.columns.issuperset(self._table.numeric)

    @cached_property
    def is_constant(self) -> bool:
        """Tell whether all rows are of one time, as in a table without times. Dates are compared as written."""
        if self._date_places:
            texts = self._table.parser.texts(self._date_places)
            first = next(texts)
            return all(text == first for text in texts)
        columns = self._calendar_columns or self.number_columns[:1]
        with np.errstate(invalid="ignore", over="ignore"):  # a spread that is NaN or infinite is not zero either
            return all(np.ptp(self._table.read_real(column)) == 0 for column in columns)

    @cached_property
    def times(self) -> TimeCoordinate:
        """Return the time of each row."""
        table = self._table
        parser = table.parser
        if self._date_places:
            return as_cf(written_seconds(parser.all_texts(self._date_places), parser.refuse))
        if self._calendar_columns:
            table.require_numbers(self._calendar_columns)
            parts = whole(table.matrix(self._calendar_columns)).real
            return as_cf(calendar_seconds(parts, parser.refuse))
        column = self.number_columns[0]
        return TimeCoordinate(table.read_real(column), table.units_attribute([column]))

    def warn_if_data(self) -> None:
        """Warn that a column which is named as a time is read as data, if there is one."""
        if self.number_columns and self._table.width > 1:
            name = self._table.labels[self.number_columns[0]]
            self._table.warn(f"the column '{name}' is read as data, since a time has no gaps and never decreases")


def _is_named_date(table: ParsedTable, column: int) -> bool:
    return table.headings[column].name.lower().startswith("date")


def _is_moment(field: str) -> bool:
    return is_date(field) or is_clock(field)


def read_station_table(table: ParsedTable, timeline: Timeline) -> Entry:
    """Return times x stations."""
    _check_repeated_times(table, timeline)
    if not timeline.has_dates and _is_named_date(table, timeline.number_columns[0]):
        table.warn("its dates are plain numbers; if each line is a snapshot, use --snapshot-axis 0")
    stations = table.data_columns(timeline.columns)
    if {"lat", "lon"} <= {table.headings[column].role for column in stations}:
        table.warn("each line is of another time, so latitude and longitude are read as data")

    times = held("time", timeline.times.values, ("time",), timeline.times.attributes)
    labels = texts_entry("label", [table.labels[column] for column in stations], "station")
    return replace(
        table.matrix(stations),
        attributes={"coordinates": "label", **table.units_attribute(stations)},
        dimensions=_DIMENSIONS,
        companions=lambda: [times, labels],
        snapshot_axes=(0,) if timeline.has_dates else (1,),
        title="field",
    )


def _check_repeated_times(table: ParsedTable, timeline: Timeline) -> None:
    """Refuse what looks like a long table: many repeated dates beside a column of names. Warn of other repeats."""
    times = timeline.times.values
    distinct = len(np.unique(times))
    if distinct == len(times):
        return
    if timeline.has_dates and distinct <= _LONG_TABLE_SHARE_OF_TIMES * len(times):
        for column in sorted(table.remarks - timeline.columns):
            names = set(islice(table.parser.texts([table.start + column]), _ROWS_TO_FIND_SITES))
            if "" not in names and len(names) > 1:
                raise QdeimError(
                    f"{table.path}: its dates repeat, as in a table with a line for each time and site; name the "
                    f"column of sites with --sites COLUMN, such as --sites '{table.labels[column]}'"
                )
    table.warn("some times repeat; if there is a line for each time and site, use --sites COLUMN")


class _NumberedSites(NamedTuple):
    labels: list[str]  # in the order of their first rows
    of_row: Array  # for each row, the number of its site


def read_long_table(table: ParsedTable, timeline: Timeline, sites_name: str, name: str, picked: list[int]) -> Entry:
    """Return times x sites, from a row for each pair.

    `sites_name` heads the column of sites. `name` may choose the values, and `picked` has the columns of that name.
    """
    site_column = _find_site_column(table, timeline, sites_name)
    others = table.numeric_except({site_column, *timeline.columns})
    coordinate_columns = find_coordinate_columns(table.headings, others)
    if name:
        value_column = table.require_one(name, picked)
    else:
        value_column = _require_only_values(table, [column for column in others if column not in coordinate_columns])
    readings = whole(table.vector(name, value_column))

    sites = _number_sites(table, site_column)
    row_times = timeline.times.values
    _require_sites_and_times(table, sites, row_times)
    times = np.unique(row_times)
    values = _pivot(table, readings, sites, row_times, times)
    read = table.parser.files.keep(values)

    time_coordinate = held("time", times, ("time",), timeline.times.attributes)
    coordinates = [texts_entry("label", sites.labels, "station")]
    for column in coordinate_columns:
        if column != value_column:
            coordinates.append(_read_site_coordinate(table, column, sites))
    coordinate_names = " ".join(entry.name for entry in coordinates)
    return Entry(
        name=name or table.headings[value_column].name,
        shape=values.shape,
        dtype=values.dtype,
        load=lambda: read,
        attributes={"coordinates": coordinate_names, **table.units_attribute([value_column])},
        dimensions=_DIMENSIONS,
        companions=lambda: [time_coordinate, *coordinates],
        snapshot_axes=(0,),
    )


def _find_site_column(table: ParsedTable, timeline: Timeline, name: str) -> int:
    """Find the column that --sites names, in a table that must have times too."""
    columns = table.find_columns(name)
    if not columns:
        raise QdeimError(f"{table.path}: has no column '{name}' for --sites; it has {listing(table.labels)}")
    if not timeline.columns:
        raise QdeimError(f"{table.path}: --sites needs a column of dates, or one of numbers that is named time")
    return table.require_one(name, columns)


def _require_only_values(table: ParsedTable, columns: list[int]) -> int:
    """Return the column of values, where --variable picks none and so there must be no choice."""
    if len(columns) != 1:
        offer = listing([table.labels[column] for column in columns]) or "there are none"
        raise QdeimError(f"{table.path}: --variable must pick the column of values: {offer}")
    return columns[0]


def _require_sites_and_times(table: ParsedTable, sites: _NumberedSites, row_times: Array) -> None:
    """Refuse the first row that lacks its site, or else the first that lacks its time."""
    if "" in sites.labels:
        lacks_site = sites.of_row == sites.labels.index("")
        raise table.parser.refuse(int(lacks_site.argmax()), "has no site; fill it in, or delete the line")
    lacks_time = ~np.isfinite(row_times)
    if lacks_time.any():
        raise table.parser.refuse(int(lacks_time.argmax()), "has no time; fill it in, or delete the line")


def _pivot(table: ParsedTable, readings: Array, sites: _NumberedSites, row_times: Array, times: Array) -> Array:
    """Arrange the rows' readings as `times` x sites, with NaN for a pair that has no row."""
    site_count = len(sites.labels)
    cells = np.searchsorted(times, row_times) * site_count + sites.of_row
    row = _first_repeat(cells)
    if row is not None:
        label = sites.labels[sites.of_row[row]]
        raise table.parser.refuse(row, f"repeats a time of the site '{label}'; keep one line for each")
    size = len(times) * site_count * readings.itemsize
    table.parser.files.require_room(table.path, size, "give each site a column of its own")
    values = np.full((len(times), site_count), np.nan, readings.dtype)
    values.reshape(-1)[cells] = readings
    return values


def _number_sites(table: ParsedTable, column: int) -> _NumberedSites:
    """Number the distinct labels in a column, in the order of their first rows."""
    numbers: dict[str, int] = {}
    parts = []
    for texts in table.parser.all_texts([table.start + column]):
        number_of_code = [numbers.setdefault(label, len(numbers)) for label in texts.distinct()]
        parts.append(np.array(number_of_code, np.int32)[texts.codes])
    return _NumberedSites(labels=list(numbers), of_row=np.concatenate(parts))


def _first_repeat(values: Array) -> int | None:
    """Find the first value that equals an earlier one."""
    ordered = np.sort(values)
    if (ordered[1:] != ordered[:-1]).all():
        return None
    is_first = np.zeros(len(values), bool)
    _, first_occurrences = np.unique(values, return_index=True)
    is_first[first_occurrences] = True
    return int(is_first.argmin())


def _read_site_coordinate(table: ParsedTable, column: int, sites: _NumberedSites) -> Entry:
    """Return a coordinate's first value at each site, and warn if a later one differs."""
    entry = table.coordinate(column, "station")
    values = whole(entry)
    is_given = ~np.isnan(values)
    given_values = values[is_given]
    given_sites = sites.of_row[is_given]
    located_sites, first_rows = np.unique(given_sites, return_index=True)
    at_sites = np.full(len(sites.labels), np.nan)
    at_sites[located_sites] = given_values[first_rows]
    if (at_sites[given_sites] != given_values).any():
        table.warn(f"'{entry.name}' changes within a site; its first value is kept")
    return held(entry.name, at_sites, entry.dimensions, entry.attributes)
