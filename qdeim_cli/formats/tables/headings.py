"""What a column's heading says: its name and unit, and whether it is a time, a coordinate or a label."""

import re
from dataclasses import dataclass
from functools import cached_property

from .notes import Fields, are_units

_BRACKETS = r"\((?:[^()]|\([^()]*\))*\)"
_UNIT = rf"{_BRACKETS}|\[[^\[\]]*\]"
_SETTING = r"[^\s,=]+=[^\s,]+"
_HEADING = re.compile(rf"(?:{_BRACKETS}|[^\s,;])+(?: (?:{_UNIT}))?(?: @ {_SETTING}(?:, {_SETTING})*)?")
_TECPLOT = re.compile(r'\bVARIABLES\s*=\s*(?:((?:"[^"]*"[\s,]*)+)|(.*))', re.IGNORECASE)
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


@dataclass(frozen=True)
class Heading:
    text: str  # as written
    name: str
    unit: str
    setting: str  # what COMSOL writes after the @

    @cached_property
    def role(self) -> str:
        """A key of `_ROLES`, or nothing."""
        match = None if self.setting else _ROLE.fullmatch(self.name)
        role = (match and match.lastgroup) or ""
        if self.name in ("t", "T") and self.unit not in ("", "1") and not self.setting:
            return "time" if _TIME_UNIT.fullmatch(self.unit) else ""  # or else a temperature
        return "" if role in ("x", "y", "z") and "/" in self.unit else role


def heading(text: str, unit_below: str = "") -> Heading:
    """`U m/s`, `U [m/s]`, `U (m/s)` and `U (m/s) @ t=0` are all named U."""
    whole, _, setting = text.partition(" @ ")
    name, unit = whole, unit_below
    if len(whole) < 200 and (match := re.fullmatch(rf"(.+?)\s*({_UNIT})|(.+?)\s+(\D.*)", whole)):
        if match[1]:
            name, unit = match[1], match[2]
        elif are_units([match[4]]):
            name, unit = match[3], match[4]
    unit = unit[1:-1].strip() if re.fullmatch(_UNIT, unit) else unit
    return Heading(text, name, unit if unit.strip("-") else "", setting)


def headings_of(header: Fields, other_line: Fields) -> list[Heading]:
    units = other_line if other_line and are_units(other_line) else [""] * len(header)
    return [heading(text, unit) for text, unit in zip(header, units, strict=False)]


def names_in_titles(titles: list[str], header: Fields, width: int) -> tuple[Fields, Fields] | None:
    """Names that are not separated as the numbers are, with their units. None if `header` cannot be bettered."""
    text = "".join(titles)
    if match := _TECPLOT.search(text):
        names = re.findall(r'"([^"]*)"', match[1]) if match[1] else _HEADING.findall(match[2])
        by_line = not re.search(r"=\s*(?:FE)?BLOCK\b", text, re.IGNORECASE)
        return (names, []) if len(names) == width and by_line else None
    names = _HEADING.findall(titles[-1].lstrip("#%!\ufeff ")) if titles else []
    if len(names) != width or (len(header) == width and names != header) or '"' in titles[-1]:
        return None
    if not any(each.role or each.unit or each.setting for each in map(heading, names)):
        return None  # a title, with that many words by chance
    if length := re.search(r"^% Length unit[:,]\s*(\S+)", text, re.MULTILINE):
        return names, [length[1] if heading(name).role in ("x", "y", "z") else "" for name in names]
    return None if names == header else (names, [])


def calendar_columns(headings: list[Heading]) -> list[int]:
    """Year, month and so on, as far as they go. None of them, unless there are two."""
    found: list[int] = []
    for names in _CALENDAR:
        matching = (at for at, each in enumerate(headings) if re.fullmatch(names, each.name, re.IGNORECASE))
        if (column := next((at for at in matching if at not in found), None)) is None:
            break
        found.append(column)
    return found if len(found) > 1 else []


def coordinate_columns(headings: list[Heading], values: list[int]) -> list[int]:
    """Those of `values` that place a site, if any others are left."""
    if all(headings[column].name.lower() in ("x", "y", "z") for column in values):
        return []
    roles = {column: headings[column].role for column in values}
    present = set(roles.values())
    wanted = {"x", "y", "z"} if "x" in present else set()
    if {"lat", "lon"} <= present:
        wanted |= {"lat", "lon", "z"}
    found = [column for column in values if roles[column] in wanted]
    heights = [column for column in values if roles[column] == "height" and "lat" in wanted]
    if len(found) + len(heights) < len(values):
        found += heights
    if swept := [column for column in values if headings[column].setting]:
        found = [column for column in values if column < swept[0]]  # COMSOL's, whatever their names
    distinct = len({headings[column].name for column in found}) == len(found)
    return found if distinct and len(found) < len(values) else []
