"""Calls of meshio, with guards where it would print, run for ever or lose data without a word."""

import io
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout, suppress
from itertools import islice
from typing import Any

from ...errors import QdeimError
from ..arrival import on_disk
from ..files import Files
from .gmsh import GmshTags, read_counted_lines

# These readers take a stream, and may wait for ever at the end of a short file. The others take only a path.
_STREAM_FORMATS = ("ply", "avsucd", "tecplot")
_MOST_READS_AT_THE_END = 100

_GMSH_FIELD_NAME = re.compile(rb'\$(Node|Element)Data\s+\d+\s+(".*")')
_GMSH_FIELD_START = re.compile(rb"\$[ \t]*(?:Node|Element)Data[^\S\n]*\n")
_TECPLOT_ZONE = re.compile(rb"(?im)^ *(ZONE)\b")


def read_mesh(path: str, file_format: str, files: Files) -> Any:
    """Read a file as a `meshio.Mesh`. `file_format` is meshio's name for its format.

    This calls the format's own `read`, since `meshio.read` prints and exits if a file is damaged.
    """
    try:
        import meshio
    except ImportError:
        raise QdeimError(f"{path}: reading it needs the extra `mesh`: pip install 'qdeim-cli[mesh]'") from None

    read = getattr(meshio, file_format).read
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings(action="ignore"):
        try:
            if file_format == "gmsh":
                return _read_gmsh(path, read, files)
            if file_format in _CHECKS:
                _CHECKS[file_format](path)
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


def _read_gmsh(path: str, read: Callable[[str], Any], files: Files) -> Any:
    """Check a Gmsh file, read it with meshio's `read`, and put its fields into the order of its nodes."""
    with open(path, "rb") as file:
        text = file.read()
    _check_gmsh(path, text)
    tags = GmshTags(path, text)
    del text  # meshio needs the room
    tags.check(files)
    mesh = read(on_disk(path))
    tags.reorder_fields(mesh)
    return mesh


def _check_gmsh(path: str, text: bytes) -> None:
    """Refuse several steps, and a field that claims more tags than there are lines: meshio would read on for ever."""
    _refuse_repeats(path, _GMSH_FIELD_NAME.findall(text))
    stream = io.BytesIO(text)
    for field in _GMSH_FIELD_START.finditer(text):
        stream.seek(field.end())
        with suppress(ValueError):  # meshio reports a count that is no number
            read_counted_lines(stream)  # the string tags
            read_counted_lines(stream)  # the real tags


def _check_avs(path: str) -> None:
    """Refuse a table in which a node or cell has two lines. meshio would leave another's values uninitialised."""
    with open(path, "rb") as file:
        lines = (line for line in file if line.strip() and not line.lstrip().startswith(b"#"))
        nodes, cells, node_values, cell_values, _ = map(int, next(lines).split()[:5])
        _require_distinct_numbers(lines, nodes, "node")
        _require_distinct_numbers(lines, cells, "cell")
        for values, count, kind in ((node_values, nodes, "node"), (cell_values, cells, "cell")):
            if values:
                sizes = next(lines, b"").split()[1:]
                for _ in sizes:  # each field has a line with its name
                    next(lines, b"")
                _require_distinct_numbers(lines, count, kind)


def _require_distinct_numbers(lines: Iterator[bytes], count: int, kind: str) -> None:
    """Read `count` lines, which must start with different numbers."""
    numbers = [float(line.split(maxsplit=1)[0]) for line in islice(lines, count)]
    if len(numbers) < count:
        raise EOFError("it ends too soon")
    if len(set(numbers)) < count:
        raise ValueError(f"two {kind}s have the same number")


def _check_tecplot(path: str) -> None:
    with open(path, "rb") as file:
        _refuse_repeats(path, _TECPLOT_ZONE.findall(file.read()))


def _refuse_repeats(path: str, headings: list[Any]) -> None:
    if len(set(headings)) < len(headings):
        raise QdeimError(f"{path}: holds several steps or zones, and meshio reads one; save one file for each")


_CHECKS = {"avsucd": _check_avs, "tecplot": _check_tecplot}
