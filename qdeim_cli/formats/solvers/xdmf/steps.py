"""From nested collections of grids to series of steps.

The members of a *temporal* collection follow each other. Those of any other collection are pieces of one mesh.
"""

import math
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....errors import QdeimError
from .items import read_item
from .tree import DEEPEST, XdmfTree, get_setting

_SPARE_VISITS = 20_000  # grids may be used more than once, but not multiply without end


class XdmfStep(NamedTuple):
    time: float  # NaN if it has none
    grids: list[Element]  # the pieces of its mesh


Series = list[XdmfStep]


def find_series(tree: XdmfTree) -> list[Series]:
    """Make a series of each temporal collection, and one of a single step for each grid outside them."""
    walker = _GridWalker(tree)
    found = []
    for domain in tree.find_children(tree.root, "Domain"):
        found += walker.walk(domain, math.nan, depth=0)
    return found


class _GridWalker:
    """A walk through the grids that counts its visits, to stop at cycles."""

    def __init__(self, tree: XdmfTree) -> None:
        self._tree = tree
        self._visits = 0

    def walk(self, grid: Element, inherited_time: float, depth: int) -> list[Series]:
        """Find the series in a grid. The time of its collection holds unless it has its own."""
        self._visits += 1
        if depth > DEEPEST or self._visits > _SPARE_VISITS + self._tree.size:
            raise self._tree.cycle_error()
        members = self._tree.find_children(grid, "Grid")
        if get_setting(grid, "CollectionType") == "temporal":
            return [self._walk_temporal(grid, members, depth)]

        own_times = _read_times(self._tree, grid, count=1)
        time = own_times[0] if own_times else inherited_time
        if not members:
            return [[XdmfStep(time, [grid])]]
        found = []
        for member in members:
            found += self.walk(member, time, depth + 1)
        return found

    def _walk_temporal(self, collection: Element, members: list[Element], depth: int) -> Series:
        times = _read_times(self._tree, collection, len(members))
        steps: Series = []
        for number, member in enumerate(members):
            time = times[number] if number < len(times) else math.nan
            inner = self.walk(member, time, depth + 1)
            if all(len(series) == 1 for series in inner):
                steps += _join_pieces(inner)
            else:
                steps += merge_series(self._tree, inner)
        return steps


def merge_series(tree: XdmfTree, several: list[Series]) -> Series:
    """Merge series: as pieces of one mesh if they have the same times, or one after another if they share none."""
    known_times = [_list_known_times(series) for series in several]
    have_same_length = len({len(series) for series in several}) == 1
    times_agree = len({tuple(times) for times in known_times if times}) <= 1
    if have_same_length and times_agree:
        return _join_pieces(several)

    time_sets = [set(times) for times in known_times]
    are_disjoint = len(set().union(*time_sets)) == sum(map(len, time_sets))
    if all(time_sets) and are_disjoint:
        return [step for series in several for step in series]
    raise QdeimError(f"{tree.path}: its grids share only some of their times; keep one collection in the file")


def _list_known_times(steps: Series) -> list[float]:
    return [step.time for step in steps if not math.isnan(step.time)]


def _join_pieces(several: list[Series]) -> Series:
    """Join series of one length step by step. A step has the first time that any of its pieces has."""
    joined = []
    for pieces in zip(*several, strict=True):
        times = _list_known_times(list(pieces))
        grids = [grid for piece in pieces for grid in piece.grids]
        joined.append(XdmfStep(times[0] if times else math.nan, grids))
    return joined


def _read_times(tree: XdmfTree, grid: Element, count: int) -> list[float]:
    """Read the times that a grid gives to `count` steps. There may be fewer, or none."""
    for time in tree.find_children(grid, "Time"):
        if "Value" in time.attrib:
            return [float(time.attrib["Value"])] if count == 1 else []
        time_type = get_setting(time, "TimeType", "Type")
        if time_type == "range":  # only the first and the last
            continue
        items = tree.find_children(time, "DataItem")
        if not items:
            continue
        values = read_item(tree, items[0])
        if time_type == "hyperslab":  # start, stride and count
            with np.errstate(invalid="ignore", over="ignore"):  # a damaged time may be infinite
                return [float(values[0] + values[1] * number) for number in range(count)]
        return [float(value) for value in values[:count]]
    return []
