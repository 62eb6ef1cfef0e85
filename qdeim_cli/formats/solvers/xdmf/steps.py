"""From nested collections of grids to series of steps."""

import math
from typing import NamedTuple
from xml.etree.ElementTree import Element

from ....errors import QdeimError
from .document import DEEPEST, Document, setting
from .items import values_of

_SPARE_VISITS = 20_000  # grids may be used more than once, but not multiply without end


class Step(NamedTuple):
    time: float
    grids: list[Element]


Series = list[Step]


def all_series(document: Document) -> list[Series]:
    """One for each temporal collection, and one of a single step for each grid outside them."""
    visits = 0

    def walk(grid: Element, time: float, depth: int) -> list[Series]:
        nonlocal visits
        visits += 1
        if depth > DEEPEST or visits > _SPARE_VISITS + document.size:
            raise document.endless()
        members = document.children(grid, "Grid")
        temporal = setting(grid, "CollectionType") == "temporal"
        times = _times(document, grid, len(members) if temporal else 1)
        if not temporal:
            time = times[0] if times else time
            if not members:
                return [[Step(time, [grid])]]
            return [series for member in members for series in walk(member, time, depth + 1)]
        steps: Series = []
        for number, member in enumerate(members):
            inner = walk(member, times[number] if number < len(times) else math.nan, depth + 1)
            steps += _side_by_side(inner) if all(len(series) == 1 for series in inner) else merged(document, inner)
        return [steps]

    return [series for domain in document.children(document.root, "Domain") for series in walk(domain, math.nan, 0)]


def merged(document: Document, several: list[Series]) -> Series:
    """Series with the same times are pieces of one mesh. Those with no time in common follow each other."""
    clocks = [tuple(step.time for step in series if not math.isnan(step.time)) for series in several]
    if len(set(map(len, several))) == 1 and len(set(filter(None, clocks))) <= 1:
        return _side_by_side(several)
    if all(clocks) and len(set().union(*clocks)) == sum(len(set(clock)) for clock in clocks):
        return [step for series in several for step in series]
    raise QdeimError(f"{document.path}: its grids share only some of their times; keep one collection in the file")


def _side_by_side(several: list[Series]) -> Series:
    return [
        Step(
            next((piece.time for piece in pieces if not math.isnan(piece.time)), math.nan),
            [grid for piece in pieces for grid in piece.grids],
        )
        for pieces in zip(*several, strict=True)
    ]


def _times(document: Document, grid: Element, count: int) -> list[float]:
    for time in document.children(grid, "Time"):
        kind = setting(time, "TimeType", "Type")
        if "Value" in time.attrib:
            return [float(time.attrib["Value"])] if count == 1 else []
        for item in document.children(time, "DataItem") if kind != "range" else ():
            values = values_of(document, item)
            if kind == "hyperslab":  # start, stride and count
                return [float(values[0] + values[1] * number) for number in range(count)]
            return list(map(float, values[:count]))
    return []
