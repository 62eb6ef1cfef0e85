"""Times as dates, in any CF calendar.

CF stores times as numbers, with units such as "hours since 1950-01-01". The date in the units is the *origin*.
cftime knows the calendars. It is imported only when a date is needed.
"""

import re
import warnings
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..formats.cf import attribute
from ..formats.entry import Entry
from .layout import Coordinate

_DAY = 86400
# By the start of the unit's name. cftime has no nanoseconds, which xarray writes.
_SECONDS_IN = {"d": _DAY, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_UNITS = re.compile(
    rf"(?P<unit>{'|'.join(_SECONDS_IN)}|month)\w*\s+since\s+(?P<origin>(?P<year>\d+)-\d+-\d+.*)", re.IGNORECASE
)
# CF allows the time zone -6:00, which cftime ignores unless it is written -06:00.
_ONE_DIGIT_ZONE = re.compile(r"(:[\d.]+ ?[-+])(\d(:\d\d)?)$")
_CALENDAR_ALIASES = {
    "": "standard",
    "gregorian": "standard",
    "utc": "standard",
    "tai": "standard",
    "365_day": "noleap",
    "366_day": "all_leap",
}
_REAL_CALENDARS = ("standard", "proleptic_gregorian", "julian")  # the others are those of climate models


class _TimeUnits(NamedTuple):
    seconds: float  # in one unit
    origin: Any  # a cftime.datetime in UTC, which knows its calendar


def calendar_dates(times: Entry) -> Array | None:
    """Return N times as `cftime.datetime` objects in their own calendar, in UTC and to the nearest second.

    Each has a `year`, `month`, `day`, `hour` and so on. Return None if the times are not dates, or one is missing.
    """
    units = _parse_units(times)
    if units is None:
        return None
    seconds = np.round(Coordinate(times).all() * units.seconds + units.origin.microsecond / 1e6)
    if not np.isfinite(seconds).all():
        return None
    origin = units.origin.replace(microsecond=0)
    try:
        with warnings.catch_warnings(action="ignore"):  # of years before 1
            return np.array([origin + timedelta(seconds=elapsed) for elapsed in seconds.tolist()], object)
    except (OverflowError, ValueError):
        return None


def exact_dates(times: Entry) -> Array | None:
    """Do as `calendar_dates` does, but keep microseconds where they are meant.

    They are if the unit is a second or less, or if they alone tell times apart. Else they are the rounding of days.
    """
    dates = calendar_dates(times)
    units = _parse_units(times)
    if dates is None or units is None:
        return None
    seconds = Coordinate(times).all() * units.seconds
    whole_seconds = np.round(seconds)
    are_meant = units.seconds <= 1 or len(np.unique(whole_seconds)) < len(np.unique(seconds))
    if not are_meant or np.array_equal(seconds, whole_seconds):
        return dates
    with warnings.catch_warnings(action="ignore"):  # of years before 1
        return np.array([units.origin + timedelta(seconds=elapsed) for elapsed in seconds.tolist()], object)


def label_dates(times: Entry, unit: str) -> Array | None:
    """Return the "month" or the "hour" of N times, as `calendar_dates` has it. Return None where that does."""
    units = _parse_units(times)
    if units is None:
        return None
    seconds = np.round(Coordinate(times).all().astype(float) * units.seconds + _seconds_of_day(units.origin))
    if not np.isfinite(seconds).all():
        return None
    if unit == "hour":
        return np.asarray(seconds // 3600 % 24, int)
    days, places = np.unique(seconds // _DAY, return_inverse=True)  # dates are slow to make, so each is made once
    midnight = units.origin.replace(hour=0, minute=0, second=0, microsecond=0)
    try:
        with warnings.catch_warnings(action="ignore"):  # of years before 1
            months = [(midnight + timedelta(days=day)).month for day in days.tolist()]
    except (OverflowError, ValueError):
        return None
    return np.asarray(np.array(months)[places])


def covered_days(times: Entry) -> float:
    """Count the days that a record covers, with its last step. Return 0 if its times are not dates."""
    match = _UNITS.fullmatch(attribute(times, "units"))
    if match is None or times.dtype.hasobject or times.size < 2:
        return 0.0
    values = Coordinate(times).all().astype(float)
    if not np.isfinite(values).all():
        return 0.0
    seconds = _SECONDS_IN.get(match["unit"].lower(), 30 * _DAY)
    return float(np.ptp(values)) * seconds / _DAY * times.size / (times.size - 1)


def numpy_dates(times: Entry) -> Array | None:
    """Return N times as NumPy's dates. Return None if they are not dates on a calendar of the real world."""
    dates = calendar_dates(times)
    if dates is None or dates[0].calendar not in _REAL_CALENDARS:
        return None
    months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates], "M8[M]")
    seconds = [(date.day - 1) * _DAY + date.hour * 3600 + date.minute * 60 + date.second for date in dates]
    return np.asarray(months + np.array(seconds, "m8[s]"))


def convert_times(times: Entry, like: Entry) -> Array | None:
    """Return the values of `times` in the units of `like`, or None if they cannot be converted."""
    values = Coordinate(times).all()
    if attribute(times, "units") == attribute(like, "units") and _calendar_of(times) == _calendar_of(like):
        return values
    old = _parse_units(times)
    new = _parse_units(like)
    if old is None or new is None:
        return None
    calendars = {old.origin.calendar, new.origin.calendar}
    if len(calendars) > 1 and not calendars.issubset(_REAL_CALENDARS):
        return None
    # The real calendars share their ordinals, which are Julian day numbers.
    days = old.origin.toordinal() - new.origin.toordinal()
    shift = days * _DAY + _seconds_of_day(old.origin) - _seconds_of_day(new.origin)
    return (values * old.seconds + shift) / new.seconds


def is_dated(times: Entry) -> bool:
    """Tell whether times count from a date, or spell one as CDO's "day as %Y%m%d.%f" does."""
    units = attribute(times, "units").lower()
    return " since " in units or " as %y" in units


def _calendar_of(times: Entry) -> str:
    calendar = attribute(times, "calendar").lower()
    return _CALENDAR_ALIASES.get(calendar, calendar)


def _seconds_of_day(date: Any) -> float:
    return date.hour * 3600 + date.minute * 60 + date.second + date.microsecond / 1e6


def _parse_units(times: Entry) -> _TimeUnits | None:
    """Parse the attributes `units` and `calendar`. Return None unless they define dates."""
    match = _UNITS.fullmatch(attribute(times, "units"))
    if match is None or times.dtype.hasobject:
        return None
    calendar = _calendar_of(times)
    if calendar == "standard" and int(match["year"]) == 0:
        calendar = "proleptic_gregorian"  # the standard one has no year 0, from which MATLAB counts

    unit = match["unit"].lower()
    if unit != "month":
        seconds = _SECONDS_IN[unit]
    elif calendar == "360_day":
        seconds = 30 * _DAY
    else:
        return None  # months differ in length

    import cftime

    origin = _ONE_DIGIT_ZONE.sub(r"\g<1>0\2", match["origin"])
    try:
        with warnings.catch_warnings(action="ignore"):  # of years before 1
            return _TimeUnits(seconds, cftime.num2date(0, f"seconds since {origin}", calendar))
    except (OverflowError, ValueError):  # an unknown calendar, or a day that it lacks
        return None
