"""Calls of meshio, with guards where it would print, run for ever or lose data without a word."""

import io
import math
import os
import re
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from typing import Any

from ...errors import QdeimError
from ..arrival import on_disk
from ..catalogue import Probe

# These readers take a stream, and may wait for ever at the end of a short file. The others take only a path.
_STREAM_FORMATS = ("ply", "avsucd", "tecplot")
_MOST_READS_AT_THE_END = 100

_VTK_POLYDATA = re.compile(rb"(?im)^DATASET\s+POLYDATA")
_VTK_DIMENSIONS = re.compile(rb"(?im)^\s*DIMENSIONS((?:\s+\d+){3})")
_GMSH_FIELD_NAME = re.compile(rb'\$(Node|Element)Data\s+\d+\s+(".*")')
_GMSH_FIELD_START = re.compile(rb"\$[ \t]*(?:Node|Element)Data[^\S\n]*\n")
_TECPLOT_ZONE = re.compile(rb"(?im)^ *(ZONE)\b")


def read_mesh(path: str, file_format: str) -> Any:
    """Read a file as a `meshio.Mesh`. `file_format` is meshio's name for its format.

    This calls the format's own `read`, since `meshio.read` prints and exits if a file is damaged.
    """
    try:
        import meshio
    except ImportError:
        raise QdeimError(f"{path}: reading it needs the extra `mesh`: pip install 'qdeim-cli[mesh]'") from None

    if file_format in _CHECKS:
        _CHECKS[file_format](path)
    read = getattr(meshio, file_format).read
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        try:
            if file_format not in _STREAM_FORMATS:
                return read(on_disk(path))
            with io.BufferedReader(_EndGuardedFile(path)) as stream:
                return read(stream if file_format == "ply" else io.TextIOWrapper(stream))
        except MemoryError:
            raise ValueError("it claims more values than there is memory for") from None


class _EndGuardedFile(io.FileIO):
    """A file that raises an error when it is read again and again at its end."""

    reads_at_the_end = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        if not count:
            self.reads_at_the_end += 1
        if self.reads_at_the_end > _MOST_READS_AT_THE_END:
            raise EOFError("it ends too soon")
        return count


def _check_legacy_vtk(path: str) -> None:
    """Refuse POLYDATA, and a grid that is too large for its file, all of whose points meshio would compute."""
    head = Probe(path).head
    if _VTK_POLYDATA.search(head):
        raise QdeimError(f"{path}: meshio cannot read legacy POLYDATA; save it as .vtp")
    dimensions = _VTK_DIMENSIONS.search(head)
    if dimensions:
        points = math.prod(map(int, dimensions[1].split()))
        if points > os.path.getsize(path):
            raise ValueError(f"it is too short for a field on {points:,} points")


def _check_gmsh(path: str) -> None:
    """Refuse several steps, and a field that claims more tags than there are lines: meshio would read on for ever."""
    with open(path, "rb") as file:
        text = file.read()
    _refuse_repeats(path, _GMSH_FIELD_NAME.findall(text))
    stream = io.BytesIO(text)
    for field in _GMSH_FIELD_START.finditer(text):
        stream.seek(field.end())
        with suppress(ValueError):  # meshio reports a count that is no number
            _skip_counted_lines(stream)  # the string tags
            _skip_counted_lines(stream)  # the real tags


def _skip_counted_lines(stream: io.BytesIO) -> None:
    """Read a line with a count, and then that many lines."""
    for _ in range(int(stream.readline())):
        if not stream.readline():
            raise EOFError("it ends too soon")


def _check_tecplot(path: str) -> None:
    with open(path, "rb") as file:
        _refuse_repeats(path, _TECPLOT_ZONE.findall(file.read()))


def _refuse_repeats(path: str, headings: list[Any]) -> None:
    if len(set(headings)) < len(headings):
        raise QdeimError(f"{path}: holds several steps or zones, and meshio reads one; save one file for each")


_CHECKS = {"vtk": _check_legacy_vtk, "gmsh": _check_gmsh, "tecplot": _check_tecplot}
