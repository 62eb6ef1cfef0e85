"""What a column's heading says: its name, its unit and its role.

A *role* is what the name shows a column to be: a time, a year, a coordinate or a label.
A *setting* is what COMSOL writes after the `@` in `T (K) @ t=0.5`.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from .dialect import Fields
from .notes import are_units

_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)"
_UNIT = rf"{_BRACKETS}|\[[^\[\]]*\]"
_SETTING = r"[^\s,=]+=[^\s,]+"
_HEADING = re.compile(rf"(?:{_BRACKETS}|[^\s,;])+(?: (?:{_UNIT}))?(?: @ {_SETTING}(?:, {_SETTING})*)?")
_LONGEST_HEADING = 200  # a longer one is not searched for a unit
_NAME_AND_BRACKETS = re.compile(rf"(?P<name>.+?)\s*(?P<unit>{_UNIT})")
_NAME_AND_WORDS = re.compile(r"(?P<name>.+?)\s+(?P<unit>\D.*)")
_SPELT_UNIT = (
    r"(?:(?:nano|micro|milli|centi|hecto|kilo|mega)?(?:pixel|pix|px|voxel|met(?:er|re)|micron|inch|inche|foot|feet|mile"
    r"|second|minute|radian|pascal|newton|gram|watt|joule|hertz|lit(?:er|re)|knot|kelvin|celsius|fahrenheit|percent)s?)"
    r"(?:[/^*]\S+)?|[mck]?m/(?:frame|dt)|1/(?:frame|dt)"
)
_TECPLOT = re.compile(r'\bVARIABLES\s*=\s*(?:(?P<quoted>(?:"[^"]*"[\s,]*)+)|(?P<bare>.*))', re.IGNORECASE)
_TECPLOT_BLOCKS = re.compile(r"=\s*(?:FE)?BLOCK\b", re.IGNORECASE)
_COMSOL_LENGTH_UNIT = re.compile(r"^% Length unit[:,]\s*(\S+)", re.MULTILINE)
_CARTESIAN = ("x", "y", "z")
_TIME_UNIT = re.compile(r"[mµμun]?s|sec\w*|min\w*|h|hrs?|hours?|d|days?|a|yrs?|years?|.* since .*")
_AXIS = r"{0}(?:[-_ ]?coord\w*|_[kcm]?m)?|coord(?:inate)?_?{0}|points?[:_ ]?{1}"
_ROLES = {
    "time": r"(?-i:t)|times?|dates?|date[_ ]?time|time[_ ]?(?:step|stamp|s|ms|sec|seconds|utc)"
    r"|(?:valid|flow|elapsed|solution|physical|sim)[-_ ]?time",
    "year": r"year|yr|yy|yyyy",
    "x": _AXIS.format("x", 0),
    "y": _AXIS.format("y", 1),
    "z": _AXIS.format("z", 2),
    "lat": r"lat|latitude",
    "lon": r"lon|long|lng|longitude",
    "height": r"elev|elevation|alt|altitude|depth",
    "label": r"label|name|id|index|(?:station|site|sensor|node|cell)(?:[-_ ]?(?:id|name|number))?",
}
_ROLE = re.compile("|".join(f"(?P<{role}>{names})" for role, names in _ROLES.items()), re.IGNORECASE)
_CALENDAR = ("year|yr|yy|yyyy", "month|mon?|mm", "day|dy|dd", "hour|hr|hh", "minute|min|mn|mm", "second|sec|ss")


class ColumnNames(NamedTuple):
    """The header of a table, which may have two lines."""

    names: Fields
    other_line: Fields  # units or other names; empty if there is no such line


@dataclass(frozen=True)
class Heading:
    text: str  # as written
    name: str
    unit: str
    setting: str

    @cached_property
    def role(self) -> str:
        """Return a key of `_ROLES`, or "" for a column of data."""
        if self.setting:
            return ""
        if self.name in ("t", "T") and self.unit not in ("", "1"):
            return "time" if _TIME_UNIT.fullmatch(self.unit) else ""  # or else a temperature
        match = _ROLE.fullmatch(self.name)
        if match is None:
            return ""
        if match.lastgroup in _CARTESIAN and "/" in self.unit:
            return ""  # no length has a unit such as m/s
        return match.lastgroup or ""


def parse_heading(text: str, unit_below: str = "") -> Heading:
    """Split a heading into its parts. `U m/s`, `U [m/s]`, `U (m/s)` and `U (m/s) @ t=0` are all named U."""
    name, _, setting = text.partition(" @ ")
    unit = unit_below
    match = _match_name_and_unit(name)
    if match:
        name = match["name"]
        unit = match["unit"]
    if re.fullmatch(_UNIT, unit):
        unit = unit[1:-1].strip()
    if not unit.strip("-"):  # dashes stand for no unit
        unit = ""
    return Heading(text, name, unit, setting)


def _match_name_and_unit(text: str) -> re.Match[str] | None:
    """Match a name before anything in brackets, or before a known unit."""
    if len(text) >= _LONGEST_HEADING:
        return None
    match = _NAME_AND_BRACKETS.fullmatch(text)
    if match:
        return match
    match = _NAME_AND_WORDS.fullmatch(text)
    if match and are_units([match["unit"]]):
        return match
    return None


def parse_headings(header: Fields, other_line: Fields) -> list[Heading]:
    """Parse each name of a header, with its unit from the other line if that holds units."""
    if are_units(other_line):
        return [parse_heading(text, unit) for text, unit in zip(header, other_line, strict=False)]
    headings = [parse_heading(text) for text in header]
    taken = {heading.name for heading in headings}
    return [_split_off_spelt_unit(heading, taken) for heading in headings]


def _split_off_spelt_unit(heading: Heading, taken: set[str]) -> Heading:
    """Split a name such as `U pixel`, unless `U` is the name of another column, such as `U m/s`."""
    name, _, unit = heading.name.rpartition(" ")
    if name and not heading.unit and name not in taken and re.fullmatch(_SPELT_UNIT, unit, re.IGNORECASE):
        return Heading(heading.text, name.strip(), unit, heading.setting)
    return heading


def strip_comment_signs(title: str) -> str:
    return title.lstrip("#%!\ufeff ")


def find_names_in_titles(titles: list[str], header: Fields, width: int) -> ColumnNames | None:
    """Find `width` names that are not separated as the numbers are, as Tecplot and COMSOL write them.

    Return None if there is nothing better than `header`.
    """
    if not titles:
        return None
    text = "".join(titles)
    variables = _TECPLOT.search(text)
    if variables:
        names = _split_tecplot_names(variables)
        if len(names) != width or _TECPLOT_BLOCKS.search(text):  # in blocks, a variable is no column
            return None
        return ColumnNames(names, [])

    names = _HEADING.findall(strip_comment_signs(titles[-1]))
    if len(names) != width or '"' in titles[-1]:
        return None
    if len(header) == width and names != header:
        return None
    if not any(heading.role or heading.unit or heading.setting for heading in map(parse_heading, names)):
        return None  # a title, with that many words by chance
    length_unit = _COMSOL_LENGTH_UNIT.search(text)
    if length_unit:
        units = [length_unit[1] if parse_heading(name).role in _CARTESIAN else "" for name in names]
        return ColumnNames(names, units)
    return None if names == header else ColumnNames(names, [])


def _split_tecplot_names(variables: re.Match[str]) -> Fields:
    if variables["quoted"]:
        return re.findall(r'"([^"]*)"', variables["quoted"])
    return split_bare_names(variables["bare"])


def split_bare_names(text: str) -> Fields:
    """Split names that have no quotes. A unit in brackets stays with its name."""
    return _HEADING.findall(text)


def find_calendar_columns(headings: list[Heading]) -> list[int]:
    """Find the columns of the year, the month and so on, as far as they go. A year alone does not count."""
    found: list[int] = []
    for pattern in _CALENDAR:
        matching = [
            column
            for column, heading in enumerate(headings)
            if re.fullmatch(pattern, heading.name, re.IGNORECASE) and column not in found  # mm is month, then minute
        ]
        if not matching:
            break
        found.append(matching[0])
    return found if len(found) > 1 else []


def find_coordinate_columns(headings: list[Heading], columns: list[int]) -> list[int]:
    """Find those of `columns` that place a site. There are none if their names repeat, or no other column is left."""
    if all(headings[column].name.lower() in _CARTESIAN for column in columns):
        return []
    with_setting = [column for column in columns if headings[column].setting]
    if with_setting:
        found = [column for column in columns if column < with_setting[0]]  # COMSOL's, whatever their names
    else:
        found = _find_coordinates_by_role(headings, columns)
    names = {headings[column].name for column in found}
    if len(names) < len(found) or len(found) == len(columns):
        return []
    return found


def _find_coordinates_by_role(headings: list[Heading], columns: list[int]) -> list[int]:
    """Find x with any y and z, and latitude and longitude with any z. Heights join those unless they are the data."""
    roles = {column: headings[column].role for column in columns}
    is_geographic = {"lat", "lon"} <= set(roles.values())
    wanted: set[str] = set()
    if "x" in roles.values():
        wanted.update(_CARTESIAN)
    if is_geographic:
        wanted.update(("lat", "lon", "z"))
    found = [column for column in columns if roles[column] in wanted]
    heights = [column for column in columns if roles[column] == "height"]
    if is_geographic and len(found) + len(heights) < len(columns):
        return found + heights
    return found
