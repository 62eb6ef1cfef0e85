"""Dates as people write them, and as CF's numbers.

A date such as 01/02/2024 can be read *both ways*: with the day first, or the month. Each date is therefore turned into
two moments, in that order, until its column shows which is meant. For most spellings the two are equal.
"""

import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...engine.matrix import Array, split

if TYPE_CHECKING:
    from .pieces import Texts

Number = Array | int
Refusal = Callable[[int, str], Exception]  # from a row, counted from 0, and what is wrong with it

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?\s*(?P<half>[ap]m)?"
    r"\s*(?:Z|UTC|GMT)?(?:(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?"
)
_SPELLINGS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{day}(?:(?:T|_|,?\s+){_CLOCK})?", re.I | re.ASCII)
    for day in (
        r"(?P<year>\d{4})([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>\d\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",
        r"(?P<either>\d\d?)([-/])(?P<other>\d\d?)\2(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?{_MONTH}[- /,]*(?P<year>\d{{4}}|\d\d)",
        rf"{_MONTH}[- ](?:(?P<day>\d\d?)(?:st|nd|rd|th)?,? )?(?P<year>\d{{4}})",
    )
]
_COMPACT_DATE = re.compile(r"[12]\d{3}(?:0\d|1[012])[0-3]\d")
_DAY = 86400  # seconds
_ROWS_AT_ONCE = 1 << 16
_REMEDY = "write dates as year-month-day, such as 2024-01-31"


def _match_date(field: str) -> re.Match[str] | None:
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(field):
            return match
    return None


def is_date(field: str, named_so: bool = False) -> bool:
    """Tell whether a field is spelt as a date. 20240131 is a number, unless its column is named as a date."""
    if field.isdigit() and not (named_so and _COMPACT_DATE.fullmatch(field)):
        return False
    return _match_date(field) is not None


def is_clock(field: str) -> bool:
    """Tell whether a field is a time of day."""
    return ":" in field and bool(re.fullmatch(_CLOCK, field, re.IGNORECASE))


@np.errstate(invalid="ignore", over="ignore")  # a table's parts of dates may be huge or infinite
def _count_seconds(
    year: Array, month: Array, day: Number = 1, hour: Number = 0, minute: Number = 0, second: Number = 0
) -> Array:
    """Return seconds since 1970, and NaN for a moment that does not exist."""
    exists = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12)
    months = np.where(exists, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    days = _first_day(months) + day - 1
    exists &= (day >= 1) & (days < _first_day(months + 1))
    exists &= (hour >= 0) & (hour <= 24) & (minute >= 0) & (minute < 60) & (second >= 0) & (second < 61)
    return np.where(exists, days * _DAY + 3600 * hour + 60 * minute + second, np.nan)


def _add_century(year: Array) -> Array:
    """Take years of two digits as 1950 to 2049."""
    return year + np.select([year >= 100, year >= 50], [0, 1900], 2000)


def _first_day(months: Array) -> Array:
    """Return the day on which each month starts. Both count from 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)


class _SameShapeDates:
    """Dates that differ only in their digits, so that one match shows where the parts of them all are."""

    def __init__(self, match: re.Match[str], fields: list[str]) -> None:
        self._match = match
        self._parts = match.groupdict()
        self._characters = np.frombuffer("".join(fields).encode(), np.uint8).reshape(len(fields), -1)

    def both_ways(self) -> Array:
        """Return dates x 2 seconds: if the day comes first, and if the month does."""
        if "either" in self._parts:
            first = self._read_integers("either")
            second = self._read_integers("other")
            day_first = self._read_moments(month=second, day=first)
            month_first = self._read_moments(month=first, day=second)
            return np.column_stack([day_first, month_first])
        written = self._parts["month"]
        if written.isdigit():
            month = self._read_integers("month")
        else:
            month = np.full(len(self._characters), _MONTHS.index(written.lower()) + 1)
        moments = self._read_moments(month, self._read_integers("day", absent=1))
        return np.column_stack([moments, moments])

    def _read_moments(self, month: Array, day: Array) -> Array:
        """Return each date's seconds since 1970, in UTC."""
        hour = self._read_integers("hour")
        half = self._parts["half"]
        if half:
            hour %= 12
            if half.lower() == "pm":
                hour += 12
        year = self._read_integers("year")
        if len(self._parts["year"]) == 2:  # 0001 is the year 1, as in a climate model's control run
            year = _add_century(year)
        minute = self._read_integers("minute")
        local = _count_seconds(year, month, day, hour, minute, self._read_seconds())
        offset = 3600 * self._read_integers("zone_hours") + 60 * self._read_integers("zone_minutes")
        return local + offset if self._parts["sign"] == "-" else local - offset

    def _read_integers(self, part: str, absent: int = 0) -> Array:
        """Read a part of each date from its digits, or give `absent` if this spelling lacks the part."""
        if not self._parts.get(part):
            return np.full(len(self._characters), absent)
        number = np.zeros(len(self._characters), np.int64)
        for place in range(*self._match.span(part)):
            number = 10 * number + (self._characters[:, place] - ord("0"))
        return number

    def _read_seconds(self) -> Array:
        """Read the seconds of each date, which may have decimals after a point or a comma."""
        if len(self._parts["second"] or "") <= 2:
            return self._read_integers("second")
        start, stop = self._match.span("second")
        characters = self._characters[:, start:stop].copy()
        characters[:, 2] = ord(".")
        return characters.view(f"S{stop - start}")[:, 0].astype(float)


def _read_both_ways(texts: "Texts") -> Array:
    """Return rows x 2 seconds: if the day comes first, and if the month does. What is no date is NaN."""
    fields = np.array(texts.distinct(), object)
    shapes = texts.shapes()
    by_shape = np.argsort(shapes.codes, kind="stable")
    group_ends = np.cumsum(np.bincount(shapes.codes))
    groups = np.split(by_shape, group_ends[:-1])
    moments = np.full((len(fields), 2), np.nan)
    for shape, group in zip(shapes.distinct(), groups, strict=True):
        match = _match_date(shape)
        if match:
            moments[group] = _SameShapeDates(match, fields[group].tolist()).both_ways()
    return moments[texts.codes]


def written_seconds(column: Iterable["Texts"], refuse: Refusal) -> Array:
    """Return seconds since 1970, in UTC where a zone is given. The column must show if day or month comes first."""
    possible = np.array([True, True])  # day first, and month first
    parts = []
    rows = 0
    for texts in column:
        moments = _read_both_ways(texts)
        if np.isnan(moments).any():
            # Rows x 2: whether each way fits all the dates down to that row.
            possible_so_far = possible & np.logical_and.accumulate(~np.isnan(moments))
            possible = possible_so_far[-1]
            if not possible.any():
                row = int(possible_so_far.any(axis=1).argmin())
                field = texts.distinct()[texts.codes[row]]
                raise refuse(rows + row, f"has '{field[:40]}', which is no date like the others; {_REMEDY}")
        parts.append(moments)
        rows += len(moments)

    if possible.all():
        differs = np.concatenate([moments[:, 0] != moments[:, 1] for moments in parts])
        if differs.any():
            problem = f"has an ambiguous date: the day or the month may come first; {_REMEDY}"
            raise refuse(int(differs.argmax()), problem)
    way = possible.argmax()
    return np.concatenate([moments[:, way] for moments in parts])


def calendar_seconds(columns: Array, refuse: Refusal) -> Array:
    """Return seconds since 1970, from lines x (year, month, ...)."""
    seconds = np.empty(len(columns))
    for rows in split(slice(0, len(columns)), _ROWS_AT_ONCE):
        with np.errstate(invalid="ignore"):  # infinity has no remainder
            is_whole = (columns[rows, :3] % 1 == 0).all(axis=1)  # the year, month and day
        year, *later_parts = columns[rows].T
        seconds[rows] = np.where(is_whole, _count_seconds(_add_century(year), *later_parts), np.nan)
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        written = " ".join(f"{part:g}" for part in columns[row])
        raise refuse(row, f"has '{written}' as year, month and so on, which is no date; mend it")
    return seconds


class TimeCoordinate(NamedTuple):
    values: Array
    attributes: dict[str, str]


def as_cf(seconds: Array) -> TimeCoordinate:
    """Turn seconds since 1970 into a CF coordinate, which counts days if all are whole days."""
    unit = "seconds" if (seconds % _DAY).any() else "days"
    attributes = {
        "units": f"{unit} since 1970-01-01 00:00:00",
        "calendar": "proleptic_gregorian",
        "standard_name": "time",
    }
    return TimeCoordinate(seconds / _DAY if unit == "days" else seconds, attributes)
