"""OpenFOAM's probes files: the probes' positions in comments, and then a line for each time.

A line holds the time, and a value for each probe. A vector or a tensor stands in brackets.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array, length
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..entry import Container, Entry, Reader, held
from .body import parse_body
from .dialect import Line, line_error, uncommented
from .source import TextSource

_PROBE = re.compile(r"#\s*Probe\s+\d+\s*\(\s*(\S+)\s+(\S+)\s+([^\s)]+)\s*\)(?P<remark>.*)")
_AXIS = re.compile(r"#\s*[xyz]\s(?P<values>.*)")  # in old versions, each axis has a line
_BRACKETS = re.compile(r"\(([^()]*)\)")
# A probe outside the mesh reads -VGREAT, which depends on the precision and the maker.
_UNSET_IN_DOUBLE = -1e300
_UNSET_IN_SINGLE = -1e37


class _ProbesHeader(NamedTuple):
    positions: Array  # probes x 3
    is_found: Array  # for each probe, unless the header says that it lies outside the mesh
    first_row: Line


class _WithoutBrackets(TextSource):
    """A probes file in which each component is a field of its own."""

    def lines(self) -> Iterator[Line]:
        for number, text in super().lines():
            yield number, _blank_brackets(text)

    def pieces(self, first_line: int, size: int) -> Iterator[str]:
        return map(_blank_brackets, super().pieces(first_line, size))


def _blank_brackets(text: str) -> str:
    return text.replace("(", " ").replace(")", " ")


class Probes(Container):
    """One field, as times x probes, or times x probes x components."""

    format = "OpenFOAM probes"

    def entries(self) -> list[Entry]:
        return [self._entry]

    def find(self, name: str) -> list[Entry]:
        """Return the field. It may be asked for by the file's name, which OpenFOAM takes from it."""
        field_name, _, _ = os.path.basename(str(self.path)).partition(".")
        return [replace(self._entry, name=name)] if name in ("", field_name) else []

    @cached_property
    def _entry(self) -> Entry:
        header = _read_header(self.path)
        number, text = header.first_row
        brackets = _BRACKETS.search(text)
        components = len(brackets[1].split()) if brackets else 1
        text = _blank_brackets(text)
        positions = self._find_listed_probes(header, len(text.split()) - 1, components)

        table = parse_body(_WithoutBrackets(self.path), self.files, (number, text))
        times = table.read_real(0)
        if not (times[1:] > times[:-1]).all():
            self.files.warn_once(self.path, "its times repeat or go back, as after a restart; all lines are read")
        coordinates = [held("time", times, ("time",))]
        for name, values in zip("xyz", positions.T, strict=True):
            coordinates.append(held(name, values, ("point",)))

        values = table.matrix(list(range(1, table.width)))
        shape = [len(times), len(positions)]
        dimensions = ["time", "point"]
        if components > 1:
            shape.append(components)
            dimensions.append("component")
        read = partial(_read_probes, values.load(), components)
        return Entry(
            "",
            tuple(shape),
            values.dtype,
            load=lambda: read,
            dimensions=tuple(dimensions),
            companions=lambda: coordinates,
            snapshot_axes=(0,),
            title="field",
        )

    def _find_listed_probes(self, header: _ProbesHeader, count: int, components: int) -> Array:
        """Return the positions of the probes that a line's `count` values belong to.

        With `includeOutOfBounds false`, those outside the mesh are in the header only.
        """
        for positions in (header.positions, header.positions[header.is_found]):
            if count > 0 and count == len(positions) * components:
                return positions
        number, _ = header.first_row
        problem = f"has {count} values after its time, which do not fit the {len(header.positions)} probes above it"
        raise line_error(self.path, number, problem)


def _read_header(path: str) -> _ProbesHeader:
    """Read the comments at the top, and the line that follows them."""
    positions = []
    is_found = []
    axes = []
    for number, text in TextSource(path).lines():
        probe = _PROBE.match(text)
        axis = _AXIS.match(text)
        if probe:
            positions.append(probe.group(1, 2, 3))
            is_found.append("not found" not in probe["remark"].lower())
        elif axis:
            axes.append(axis["values"].split())
        first_row = next(uncommented([(number, text)]), None)
        if first_row:
            break
    else:
        raise QdeimError(f"{path}: lists its probes, but has no line of values yet")
    if not positions:
        positions = list(zip(*axes, strict=True))
        is_found = [True] * len(positions)
    return _ProbesHeader(np.array(positions, float), np.array(is_found, bool), first_row)


def _read_probes(read_columns: Reader, components: int, box: Box) -> Array:
    """Read a box from times x (probes * components). What a probe outside the mesh reads is missing."""
    times, probes = box[:2]
    values = read_columns((times, slice(probes.start * components, probes.stop * components)))
    is_unset = (values.real <= _UNSET_IN_DOUBLE) | (values == _UNSET_IN_SINGLE)
    if is_unset.any():
        values = np.where(is_unset, np.nan, values)
    if components == 1:
        return values
    return values.reshape(length(times), length(probes), components)[:, :, box[2]]
