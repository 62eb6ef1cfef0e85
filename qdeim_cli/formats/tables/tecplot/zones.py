"""Tecplot's zones, with their values parsed into scratch space.

A *zone* is a grid of I x J x K points, or a mesh of elements, with values of each variable. Its *packing* is POINT if
the variables of a point stand together, and BLOCK if the values of a variable do. A mesh's vertices follow its values.
A zone may *share* variables or vertices with an earlier one, and then does not list them.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Scratch
from ....errors import QdeimError
from ...solvers.geometry import as_indices, average_grid_corners, average_vertices, pad_to_3d
from ..dialect import Dialect
from .syntax import count_first_line, parse_numbers, parse_settings, parse_variables, read_passages

_VERTICES = {"LINESEG": 2, "TRIANGLE": 3, "QUADRILATERAL": 4, "TETRAHEDRON": 4, "BRICK": 8}
_VARIABLE_SET = re.compile(r"\[(?P<numbers>[^\]]*)\]\s*(?:=\s*(?P<value>\w+))?")  # as in ([1-3,5]=2, [4])
_NUMBER_BYTES = 8


class StoredNumbers(NamedTuple):
    """A vector in scratch space: one column of the `length` x `width` numbers at a byte offset."""

    offset: int
    length: int
    width: int = 1
    column: int = 0

    def read(self, scratch: Scratch) -> Array:
        read_box = scratch.array(self.offset, (self.length, self.width), float)
        return read_box((slice(0, self.length), slice(self.column, self.column + 1)))[:, 0]


@dataclass
class Zone:
    name: str  # for messages
    settings: dict[str, str]
    offset: int  # of its numbers in scratch space
    first_line_width: int = 0
    points: int = 0
    cell_variables: set[int] = field(default_factory=set)
    variables: dict[int, StoredNumbers] = field(default_factory=dict)  # by their numbers from 0; none if passive
    vertices: StoredNumbers | None = None

    def whole_number(self, *names: str, default: int = 0) -> int:
        """Return the first of these settings that the zone has."""
        for name in names:
            if name in self.settings:
                if not self.settings[name].isdecimal():
                    raise QdeimError(f"{self.name}: {name}={self.settings[name]} is not a whole number")
                return int(self.settings[name])
        return default

    @property
    def time(self) -> float | None:
        if "SOLUTIONTIME" not in self.settings:
            return None
        time = Dialect(None).number(self.settings["SOLUTIONTIME"])
        if time is None or not math.isfinite(time.real):
            raise QdeimError(f"{self.name}: SOLUTIONTIME={self.settings['SOLUTIONTIME']} is not a number")
        return time.real

    @property
    def packing(self) -> str:
        """Return POINT or BLOCK, or "" if the header does not say."""
        return self.settings.get("DATAPACKING", self.settings.get("F", "")).removeprefix("FE")

    @property
    def element(self) -> str:
        """Return the kind of a mesh's elements, or "" for a grid."""
        kind = self.settings.get("ZONETYPE", self.settings.get("ET", "ORDERED"))
        return "" if kind == "ORDERED" else kind.removeprefix("FE")

    @property
    def grid(self) -> list[int]:
        """Return K, J and I, of which the last varies fastest."""
        if self.settings.keys().isdisjoint("IJK"):
            return [1, 1, self.points]
        return [self.whole_number(axis, default=1) for axis in "KJI"]

    @property
    def declared_points(self) -> int:
        """Count the points that the header calls for. A list of points need not say, and then has 0."""
        return self.whole_number("NODES", "N", "I") if self.element else math.prod(self.grid)

    @property
    def cells(self) -> int:
        if self.element:
            return self.whole_number("ELEMENTS", "E", "J")
        return math.prod(max(points - 1, 1) for points in self.grid)

    def find_centres(self, points: Array, scratch: Scratch) -> Array:
        """Compute the centres, as cells x coordinates, from points x coordinates."""
        if self.vertices is None:
            padded = pad_to_3d(points).reshape(*self.grid, 3)
            return average_grid_corners(padded)[:, : points.shape[1]]
        ends = _VERTICES[self.element] * np.arange(1, self.cells + 1)
        return average_vertices(points, as_indices(self.vertices.read(scratch)) - 1, ends)


class ZonedFile(NamedTuple):
    variables: list[str]
    zones: list[Zone]


def read_top(path: str) -> ZonedFile:
    """Read the variables' names, and the header of the first zone that has numbers, if there is one."""
    keyword = ""
    headers = {"": ""}
    for passage in read_passages(path):
        if passage.keyword:
            keyword = passage.keyword
            headers[keyword] = ""
        if not passage.is_numbers:
            headers[keyword] += passage.text
        elif keyword == "ZONE":
            zone = Zone(f"{path}, zone 1", parse_settings(headers[keyword]), 0, count_first_line(passage.text))
            return ZonedFile(parse_variables(headers[""]), [zone])
        elif not keyword:
            break
    return ZonedFile([], [])


def read_zones(path: str, variable_count: int, scratch: Scratch) -> list[Zone]:
    """Parse all zones. The numbers of other records, such as a drawing's, are skipped."""
    zones: list[Zone] = []
    header = ""
    zone = None
    for passage in read_passages(path):
        if passage.keyword:
            if zone:
                _finish(zone, header, zones, variable_count, scratch)
            header = ""
            zone = Zone(f"{path}, zone {len(zones) + 1}", {}, scratch.size) if passage.keyword == "ZONE" else None
        if zone is None:
            continue
        if passage.is_numbers:
            if not zone.first_line_width:
                zone.settings = parse_settings(header)
                zone.first_line_width = count_first_line(passage.text)
            for values in parse_numbers(zone.name, passage.text, variable_count * (zone.declared_points + zone.cells)):
                scratch.append(values)
        elif not zone.first_line_width:
            header += passage.text
        elif passage.text.strip():
            raise QdeimError(f"{zone.name}: has '{passage.text.strip()[:40]}' among its numbers")
    if zone:
        _finish(zone, header, zones, variable_count, scratch)
    return zones


def _finish(zone: Zone, header: str, earlier: list[Zone], variable_count: int, scratch: Scratch) -> None:
    """Tell which of a zone's numbers, which end scratch space, belong to each variable. Add the zone to the others."""
    zone.settings = parse_settings(header)
    if zone.element and zone.element not in _VERTICES:
        raise QdeimError(f"{zone.name}: has elements of the kind {zone.element}, which are not read; export it as VTK")
    locations = dict(_parse_variable_sets(zone, "VARLOCATION", variable_count))
    zone.cell_variables = {variable for variable, location in locations.items() if location == "CELLCENTERED"}
    passive = dict(_parse_variable_sets(zone, "PASSIVEVARLIST", variable_count))
    sources = _find_sources(zone, earlier, variable_count)
    listed = [variable for variable in range(variable_count) if variable not in sources and variable not in passive]

    count = (scratch.size - zone.offset) // _NUMBER_BYTES
    zone.points = zone.declared_points or count // max(len(listed), 1)
    expected = _place_variables(zone, listed)
    expected += _place_vertices(zone, earlier, zone.offset + expected * _NUMBER_BYTES)
    if count != expected or not zone.points:
        raise QdeimError(
            f"{zone.name}: has {count:,} numbers, but its header calls for {expected or 'more'}; "
            "the file is cut short or damaged"
        )
    for variable, source in sources.items():
        if source.points != zone.points:
            raise QdeimError(f"{zone.name}: shares variables with a zone of another size")
        if variable in source.variables:
            zone.variables[variable] = source.variables[variable]
        if variable in source.cell_variables:
            zone.cell_variables.add(variable)
    earlier.append(zone)


def _parse_variable_sets(zone: Zone, setting: str, variable_count: int) -> Iterator[tuple[int, str]]:
    """Yield each variable, from 0, that a setting such as `([1-3,5]=2, [4])` names, and the value that it gets."""
    text = zone.settings.get(setting, "")
    if "[" not in text:  # a value for each variable, in order
        yield from enumerate(re.findall(r"\w+", text))
    for match in _VARIABLE_SET.finditer(text):
        for span in match["numbers"].split(","):
            first, _, last = span.partition("-")
            for number in range(int(first), min(int(last or first), variable_count) + 1):
                yield number - 1, match["value"] or ""


def _find_sources(zone: Zone, earlier: list[Zone], variable_count: int) -> dict[int, Zone]:
    """Find the zone that each shared variable comes from. Old files list those of the zone before in `D=(1,2)`."""
    numbers = dict(_parse_variable_sets(zone, "VARSHARELIST", variable_count))
    for number in re.findall(r"\d+", zone.settings.get("D", "")):
        numbers[int(number) - 1] = ""
    return {variable: _find_zone(zone, earlier, int(number or len(earlier))) for variable, number in numbers.items()}


def _find_zone(zone: Zone, earlier: list[Zone], number: int) -> Zone:
    if not 1 <= number <= len(earlier):
        raise QdeimError(f"{zone.name}: shares data with zone {number}, which does not come before it")
    return earlier[number - 1]


def _place_variables(zone: Zone, listed: list[int]) -> int:
    """Note where the values of the listed variables are, and count them."""
    packing = zone.packing
    if not packing and (zone.cell_variables or len(listed) < 2):
        packing = "BLOCK"
    if not packing and zone.first_line_width == len(listed):
        packing = "POINT"  # the default depends on Tecplot's version, so the lines must tell
    if packing not in ("POINT", "BLOCK") or (packing == "POINT" and zone.cell_variables):
        raise QdeimError(f"{zone.name}: the order of its values is unclear; give it DATAPACKING=POINT or BLOCK")

    count = 0
    for column, variable in enumerate(listed):
        length = zone.cells if variable in zone.cell_variables else zone.points
        if packing == "POINT":
            zone.variables[variable] = StoredNumbers(zone.offset, length, len(listed), column)
        else:
            zone.variables[variable] = StoredNumbers(zone.offset + count * _NUMBER_BYTES, length)
        count += length
    return count


def _place_vertices(zone: Zone, earlier: list[Zone], offset: int) -> int:
    """Note where a mesh's vertices are, and count those that the zone lists itself."""
    if not zone.element:
        return 0
    source = zone.whole_number("CONNECTIVITYSHAREZONE")
    if source or "FECONNECT" in zone.settings.get("D", ""):
        zone.vertices = _find_zone(zone, earlier, source or len(earlier)).vertices
        return 0
    zone.vertices = StoredNumbers(offset, zone.cells * _VERTICES[zone.element])
    return zone.vertices.length
