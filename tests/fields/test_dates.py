"""Times as dates, against dates that are known."""

import subprocess
import sys

import numpy as np
import pytest

from qdeim_cli.fields.dates import calendar_dates, convert_times, numpy_dates
from qdeim_cli.formats.entry import held


def times(values, units, calendar=""):
    return held("time", np.array(values, float), ("time",), {"units": units, "calendar": calendar})


@pytest.mark.parametrize(
    ("value", "units", "calendar", "expected"),
    [
        (59, "days since 2000-01-01", "", "2000-02-29T00:00:00"),
        (59, "days since 2000-01-01", "NOLEAP", "2000-03-01T00:00:00"),
        (59, "days since 2001-01-01", "366_day", "2001-02-29T00:00:00"),
        (59.25, "days since 2001-01-01", "360_day", "2001-02-30T06:00:00"),
        (59, "days since 1900-01-01", "julian", "1900-02-29T00:00:00"),
        (13.5, "months since 1960-01-01", "360_day", "1961-02-16T00:00:00"),
        (0.0416666, "days since 2000-01-01", "", "2000-01-01T01:00:00"),
        (3.6e12, "nanoseconds since 2000-01-01T05:00:00Z", "", "2000-01-01T06:00:00"),
        (1, "days since 1582-10-04", "gregorian", "1582-10-15T00:00:00"),
        (1, "days since 1582-10-04", "proleptic_gregorian", "1582-10-05T00:00:00"),
        (17067072, "hours since 1-1-1 00:00:0.0", "", "1948-01-01T00:00:00"),  # the start of NCEP's reanalysis
        (730485, "days since 0000-01-01", "", "2000-01-01T00:00:00"),
        (0, "hours since 2000-01-01 00:00:00 +05:30", "", "1999-12-31T18:30:00"),
        (0.5, "seconds since 1992-10-8 15:15:42.5 -6:00", "", "1992-10-08T21:15:43"),
    ],
)
def test_dates_in_every_calendar(value, units, calendar, expected):
    assert calendar_dates(times([value], units, calendar))[0].isoformat() == expected


@pytest.mark.parametrize(
    ("value", "units", "calendar"),
    [
        (1, "s", ""),
        (1, "months since 2000-01-01", ""),
        (1, "days since 2001-02-29", ""),
        (1, "days since 2000-01-01", "martian"),
        (np.nan, "days since 2000-01-01", ""),
        (1e30, "days since 2000-01-01", ""),
    ],
)
def test_times_that_are_no_dates(value, units, calendar):
    assert calendar_dates(times([0, value], units, calendar)) is None


def test_numpy_has_only_the_real_calendars():
    hours = np.arange(0, 20000, 7)
    expected = np.datetime64("1969-03-01") + hours.astype("m8[h]")
    np.testing.assert_array_equal(numpy_dates(times(hours, "hours since 1969-03-01")), expected)
    assert numpy_dates(times(hours, "hours since 1969-03-01", "noleap")) is None


@pytest.mark.parametrize(
    ("units", "calendar", "other_calendar", "expected"),
    [
        ("hours since 2000-03-01", "", "proleptic_gregorian", [60, 60.5]),
        ("hours since 2000-03-01", "noleap", "365_day", [59, 59.5]),
        ("hours since 2000-03-01 00:00 -06:00", "", "", [60.25, 60.75]),
        ("hours since 2000-01-01", "julian", "standard", [13, 13.5]),
        ("hours since 2000-03-01", "360_day", "", None),
    ],
)
def test_times_in_the_units_of_another_file(units, calendar, other_calendar, expected):
    like = times([0], "days since 2000-01-01", other_calendar)
    np.testing.assert_array_equal(convert_times(times([0, 12], units, calendar), like), expected)


def test_equal_units_need_no_cftime():
    program = """
import sys, numpy
from qdeim_cli.fields.dates import convert_times
from qdeim_cli.formats.entry import held
times = held("time", numpy.arange(3.0), ("time",), {"units": "days since 2000-01-01"})
print(convert_times(times, times).tolist(), "cftime" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[0.0, 1.0, 2.0] False"
