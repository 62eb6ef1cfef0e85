"""The conditions of --where, and which values of a coordinate meet one.

A *condition* is NAME=A:B or NAME=VALUE. What A and B mean depends on the coordinate: numbers, longitudes or dates.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array, precision_of
from ..errors import QdeimError, UsageError
from ..formats.cf import attribute
from .dates import calendar_dates, is_dated
from .layout import Coordinate

Where = str | Sequence[str] | Mapping[str, Any] | None

FULL_TURN = 360.0
_KIND_OF_ALIAS = {"lat": "latitude", "latitude": "latitude", "lon": "longitude", "longitude": "longitude"}
_DATE = r"\d{1,4}(?:-\d\d?(?:-\d\d?(?:[T ]\d\d?(?::\d\d(?::\d\d(?:\.0+)?)?)?Z?)?)?)?"
_DATE_LIMITS = ((0, 9999), (1, 12), (1, 31), (0, 23), (0, 59), (0, 59))  # from the year to the second
_SINGLE_ROUNDING = 1e-6  # a few steps of single precision, in which a grid may have been computed
_MAX_SHARE_OF_SPACING = 0.01
_LISTED_VALUES = 12


class Condition(NamedTuple):
    name: str
    wanted: str  # A:B or VALUE

    def __str__(self) -> str:
        return f"{self.name}={self.wanted}"


def parse_conditions(where: Where) -> list[Condition]:
    """Parse --where. From Python it may be a dict, whose values are slices, pairs or single values."""
    if where is None:
        return []
    if isinstance(where, Mapping):
        texts = [f"{name}={_spell(value)}" for name, value in where.items()]
    else:
        texts = [where] if isinstance(where, str) else list(where)
    conditions = []
    for text in texts:
        name, _, wanted = str(text).partition("=")
        if not name.strip() or not wanted.strip(": "):
            raise UsageError(f"--where cannot be '{text}'; write NAME=A:B or NAME=VALUE, such as lat=-20:20")
        conditions.append(Condition(name.strip(), wanted.strip()))
    return conditions


def _spell(value: Any) -> str:
    """Write a dict's value as the command line has it."""
    if isinstance(value, slice) and value.step is None:
        value = (value.start, value.stop)
    if isinstance(value, tuple) and len(value) == 2:
        return ":".join("" if end is None else str(end) for end in value)
    if isinstance(value, slice) or np.ndim(value):
        raise UsageError(f"--where cannot take {value!r}; give one value, slice(A, B) or (A, B)")
    return str(value)


def find_coordinate(name: str, coordinates: Sequence[Coordinate]) -> Coordinate | None:
    """Find a coordinate by its own name, else by its standard name, else as lat, lon or label."""
    kind = "label" if name == "label" else _KIND_OF_ALIAS.get(name.lower())
    by_name = [found for found in coordinates if found.name == name]
    by_any_case = [found for found in coordinates if found.name.lower() == name.lower()]
    by_standard_name = [found for found in coordinates if attribute(found.entry, "standard_name") == name]
    by_kind = [found for found in coordinates if kind and found.kind == kind]
    ranked = [*by_name, *by_any_case, *by_standard_name, *by_kind]
    return ranked[0] if ranked else None


def wraps(coordinate: Coordinate) -> bool:
    """Tell whether a coordinate is a longitude, true or about a rotated pole."""
    return coordinate.kind == "longitude" or attribute(coordinate.entry, "standard_name") == "grid_longitude"


def meets(condition: Condition, coordinate: Coordinate) -> Array:
    """Flag the coordinate's values that meet the condition, as a vector in C order. Missing ones never do."""
    if coordinate.kind == "label":
        return np.asarray(coordinate.all() == condition.wanted)
    if is_dated(coordinate.entry):
        return _meets_dates(condition, coordinate)

    first, last = parse_ends(condition)
    values = coordinate.all()
    values = np.where(np.isfinite(values), values, np.nan)
    slack = _find_slack(values, coordinate.entry.dtype)
    if wraps(coordinate) and math.isfinite(last - first):
        width = last - first if last >= first else (last - first) % FULL_TURN
        return np.asarray((values - first + slack) % FULL_TURN <= width + 2 * slack)
    return np.asarray((values >= min(first, last) - slack) & (values <= max(first, last) + slack))


def parse_ends(condition: Condition) -> tuple[float, float]:
    """Parse a range of numbers. An end that is left out is infinite, and a single value is both ends."""
    first, colon, last = condition.wanted.partition(":")
    try:
        ends = float(first or "-inf"), float((last or "inf") if colon else first)
    except ValueError:
        ends = math.nan, math.nan
    if np.isnan(ends).any():
        raise UsageError(f"--where cannot be '{condition}': {condition.name} holds numbers, so write A:B or one number")
    return ends


def _find_slack(values: Array, stored: np.dtype) -> Array | float:
    """Find how far rounding may have moved each value. It never reaches the next one."""
    distinct = np.unique(values[~np.isnan(values)])
    if not len(distinct):
        return 0.0
    spacing = np.diff(distinct).min(initial=np.inf)
    computed = min(_SINGLE_ROUNDING * np.abs(distinct).max(), _MAX_SHARE_OF_SPACING * spacing)
    return np.maximum(computed, precision_of(stored) * np.abs(values))


def _meets_dates(condition: Condition, coordinate: Coordinate) -> Array:
    """Compare each date with an end in the fields that the end gives, so that 2020 stands for all of that year."""
    first, last = _parse_dates(condition)
    dates = calendar_dates(coordinate.entry)
    if dates is None:
        raise QdeimError(
            f"--where {condition}: the values of {coordinate.name} ({attribute(coordinate.entry, 'units')}) "
            "cannot all be read as dates; pick snapshots with --slice"
        )
    fields = [(date.year, date.month, date.day, date.hour, date.minute, date.second) for date in dates]
    return np.array([first <= date[: len(first)] and date[: len(last)] <= last for date in fields], bool)


def _parse_dates(condition: Condition) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Parse a range of partial dates into the fields of both ends, the earlier end first."""
    problem = f"--where cannot be '{condition}': write dates as 1991:2020, 1997-12 or 2001-03-05T06:00:2001-03-09"
    if re.fullmatch(_DATE, condition.wanted):
        texts = [condition.wanted, condition.wanted]
    else:
        match = re.fullmatch(f"({_DATE})?:({_DATE})?", condition.wanted)
        if match is None:
            raise UsageError(problem)
        texts = list(match.groups(""))
    first, last = (tuple(map(int, re.findall(r"\d+", text)[: len(_DATE_LIMITS)])) for text in texts)
    for end in (first, last):
        if not all(low <= field <= high for field, (low, high) in zip(end, _DATE_LIMITS, strict=False)):
            raise UsageError(problem)
    if first[: len(last)] > last[: len(first)]:
        return last, first
    return first, last


def describe_values(coordinates: Sequence[Coordinate]) -> str:
    """Say which values the parts of one coordinate hold, for a message."""
    first = coordinates[0]
    if first.kind == "label":
        labels = list(dict.fromkeys(label for part in coordinates for label in part.all()))
        more = f" and {len(labels) - _LISTED_VALUES:,} more" if len(labels) > _LISTED_VALUES else ""
        return f"{first.name} has the labels {', '.join(labels[:_LISTED_VALUES])}{more}"

    dates = [calendar_dates(part.entry) for part in coordinates]
    texts = sorted({str(date).removesuffix(" 00:00:00") for part in dates if part is not None for date in part})
    if not texts:
        values = np.unique(np.concatenate([part.all() for part in coordinates]))
        values = values[np.isfinite(values)]
        if len(values) > _LISTED_VALUES:
            return f"{first.name} has {len(values):,} values from {values[0]:.7g} to {values[-1]:.7g}"
        texts = [f"{value:.7g}" for value in values]
    if len(texts) > _LISTED_VALUES:
        return f"{first.name} has {len(texts):,} values from {texts[0]} to {texts[-1]}"
    return f"{first.name} has {', '.join(texts) or 'no values'}"
