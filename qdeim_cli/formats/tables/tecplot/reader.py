"""Tecplot's text files, as a run whose steps are made of zones."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...catalogue import Probe, mesh_format
from ...entry import Entry
from ...solvers.geometry import pad_to_3d
from ...solvers.renumbering import StepMesh, compute_checksum
from ...solvers.run import FieldSpec, Run
from ..columns import find_by_first_words
from ..headings import Heading, find_coordinate_columns, parse_headings
from .syntax import has_several_zones
from .zones import Zone, ZonedFile, read_top, read_zones

_AXES = ("x", "y", "z")


class _ZoneStep(NamedTuple):
    time: float  # NaN if the zones have none
    zones: list[Zone]  # their sites follow one another


class Tecplot(Run):
    """A file whose variables are not simply columns. A single zone with a line for each point is read as a table."""

    format = "Tecplot"

    def accepts(self) -> bool:
        variables, zones = self._top
        if not variables:
            return False
        if has_several_zones(self.path):
            return True
        if mesh_format(Probe(self.path)):
            return False
        (zone,) = zones
        wraps_lines = zone.first_line_width != len(variables) and zone.packing == "POINT" and "I" in zone.settings
        return bool(zone.element) or zone.packing == "BLOCK" or wraps_lines

    @cached_property
    def _top(self) -> ZonedFile:
        return read_top(self.path)

    @cached_property
    def _headings(self) -> list[Heading]:
        return parse_headings(self._top.variables, [])

    @cached_property
    def _coordinates(self) -> list[int]:
        return find_coordinate_columns(self._headings, list(range(len(self._headings))))

    @cached_property
    def _fields(self) -> dict[str, int]:
        """Number the variables that are no coordinates. They go by their names without units, where those differ."""
        names = [heading.name for heading in self._headings]
        fields = {}
        for variable, heading in enumerate(self._headings):
            name = heading.name if names.count(heading.name) == 1 else heading.text
            if name in fields:
                name = f"{name}_{variable}"
            if variable not in self._coordinates:
                fields[name] = variable
        return fields

    def find(self, name: str) -> list[Entry]:
        """Find a field by its name, with or without the unit."""
        if not name or name in self._fields:
            return super().find(name)
        texts = [self._headings[variable].text for variable in self._fields.values()]
        places = [texts.index(name)] if name in texts else find_by_first_words(self.files, self.path, texts, name)
        return [replace(self.entries()[place], name=name) for place in places]

    @cached_property
    def _steps(self) -> list[_ZoneStep]:
        """Gather the zones of each time. One that has the sites of a step's first zone starts another step."""
        zones = read_zones(self.path, len(self._headings), self.files.engine.scratch)
        timed = [zone for zone in zones if zone.time is not None]
        if 0 < len(timed) < len(zones):
            self.files.warn_once(self.path, f"left out the zones that have no SOLUTIONTIME: {len(zones) - len(timed)}")
        by_time: dict[float | None, list[Zone]] = {}
        for zone in timed or zones:
            by_time.setdefault(zone.time, []).append(zone)

        steps = []
        for time, zones_of_time in by_time.items():
            groups = self._split_at_repeats(zones_of_time)
            # Tecplot gives the time 0 to all zones that have none.
            if time is None or (len(by_time) == 1 and len(groups) > 1):
                time = np.nan
            for group in groups:
                group.sort(key=lambda zone: zone.whole_number("STRANDID"))
                steps.append(_ZoneStep(time, group))
        if len(by_time) == 1:
            self._warn_of_guess(steps)
        return steps

    def _split_at_repeats(self, zones: list[Zone]) -> list[list[Zone]]:
        if len(zones) == 1:
            return [zones]
        first_sites = self._identify_sites(zones[0])
        groups: list[list[Zone]] = []
        for zone in zones:
            if self._identify_sites(zone) == first_sites:
                groups.append([])
            groups[-1].append(zone)
        return groups

    def _identify_sites(self, zone: Zone) -> Hashable:
        """Return something that is equal for zones on the same points, in any order."""
        if not self._coordinates:
            return zone.points, zone.whole_number("STRANDID")
        points = self._read_coordinates([zone]) + 0.0  # minus zero becomes zero
        return compute_checksum([points[np.lexsort(points.T)]])

    def _warn_of_guess(self, steps: list[_ZoneStep]) -> None:
        """Say how zones were arranged where neither their times nor their points settle it."""
        remedy = "if that is wrong, give each zone its SOLUTIONTIME"
        if len(steps[0].zones) > 1 and np.isnan(steps[0].time):
            self.files.warn_once(self.path, f"zones on different points are read as parts of one snapshot; {remedy}")
        elif len(steps) > 1 and not self._coordinates:
            self.files.warn_once(self.path, f"zones of one size are read as steps; {remedy}")

    def read_times(self) -> Sequence[float]:
        return [step.time for step in self._steps]

    def describe_fields(self) -> dict[str, FieldSpec]:
        zones = self._steps[0].zones
        fields = {}
        for name, variable in self._fields.items():
            if variable in zones[0].cell_variables:
                fields[name] = FieldSpec("cell", sum(zone.cells for zone in zones), 1, np.dtype(float))
            else:
                fields[name] = FieldSpec("point", sum(zone.points for zone in zones), 1, np.dtype(float))
        return fields

    def entries(self) -> list[Entry]:
        entries = []
        for entry in super().entries():
            unit = self._headings[self._fields[entry.name]].unit
            entries.append(replace(entry, attributes={"units": unit}) if unit else entry)
        return entries

    def read_step(self, name: str, step: int) -> Array | None:
        zones = self._steps[step].zones
        variable = self._fields[name]
        if not all(variable in zone.variables for zone in zones):
            return None
        return self._read_variable(zones, variable)

    def open_mesh(self, location: str, step: int) -> StepMesh | None:
        if not self._coordinates:
            return None
        zones = self._steps[step].zones
        return StepMesh(
            identify_points=lambda: compute_checksum([self._read_coordinates(zones)]),
            identify_cells=partial(self._identify_cells, zones),
            read_positions=lambda: pad_to_3d(self._read_sites(zones, location)[:, : len(_AXES)]),
            source=tuple(self._locate_coordinates(zones)),
        )

    def _identify_cells(self, zones: list[Zone]) -> Hashable:
        """Identify the shapes of the grids, and the vertices of the meshes."""
        scratch = self.files.engine.scratch
        return compute_checksum(zone.vertices.read(scratch) if zone.vertices else np.array(zone.grid) for zone in zones)

    def _locate_coordinates(self, zones: list[Zone]) -> list[Hashable]:
        """List where the coordinates and vertices are stored. Zones that share them need no comparing."""
        return [(zone.vertices, zone.variables.get(variable)) for zone in zones for variable in self._coordinates]

    def has_positions(self, location: str) -> bool:
        return bool(self._coordinates) and all(self._headings[column].role in _AXES for column in self._coordinates)

    def read_positions(self, location: str) -> Array:
        sites = self._read_sites(self._steps[0].zones, location)
        positions = np.zeros((len(sites), len(_AXES)))
        for column, variable in enumerate(self._coordinates):
            positions[:, _AXES.index(self._headings[variable].role)] = sites[:, column]
        return positions

    def _read_sites(self, zones: list[Zone], location: str) -> Array:
        """Read the sites x coordinates of the zones' points, or of their cells' centres."""
        if location == "point":
            return self._read_coordinates(zones)
        scratch = self.files.engine.scratch
        with np.errstate(invalid="ignore", over="ignore"):  # a damaged point may be infinite
            return np.vstack([zone.find_centres(self._read_coordinates([zone]), scratch) for zone in zones])

    def _read_coordinates(self, zones: list[Zone]) -> Array:
        """Read points x coordinates. A passive coordinate is zero."""
        parts = []
        for zone in zones:
            points = np.zeros((zone.points, len(self._coordinates)))
            for column, variable in enumerate(self._coordinates):
                if variable in zone.cell_variables:
                    raise QdeimError(f"{zone.name}: has its coordinates at the cells; they must be at the points")
                if variable in zone.variables:
                    points[:, column] = self._read_variable([zone], variable)
            parts.append(points)
        return np.vstack(parts)

    def _read_variable(self, zones: list[Zone], variable: int) -> Array:
        return np.concatenate([zone.variables[variable].read(self.files.engine.scratch) for zone in zones])
