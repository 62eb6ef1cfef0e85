"""The syntax of Tecplot's text files.

A file is a list of *records*. Each has a keyword, then a *header* of `NAME=value` settings on any number of lines, and
then perhaps numbers. What precedes the first keyword names the variables.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ..dialect import Dialect
from ..headings import split_bare_names
from ..source import TextSource

_PIECE_CHARACTERS = 1 << 16
_MOST_REPEATS_AT_ONCE = 1 << 16
_QUOTED = r'"(?:\\.|[^"\\])*"'
# It starts with its line feed, since a pattern that starts with a fixed character is found much faster.
_HEADER_LINE = re.compile(r"\n[ \t,]*+(?![-+.\d\n]|(?i:nan|inf))[^\n]+")
_KEYWORD = re.compile(
    rf"{_QUOTED}|(?<![^\s,])(?P<keyword>ZONE|TEXT|GEOMETRY|CUSTOMLABELS|DATASETAUXDATA|VARAUXDATA)(?![^\s,])(?!\s*=)",
    re.IGNORECASE,
)
_SETTING = re.compile(rf"(?P<auxiliary>AUXDATA\s+)?(?P<name>[\w.]+)\s*=\s*(?P<value>{_QUOTED}|\([^)]*\)|[^\s,]+)", re.I)
_VARIABLES = re.compile(
    rf"{_QUOTED}|\bVARIABLES\s*=(?P<names>(?:{_QUOTED}|(?!\b(?:TITLE|FILETYPE)\s*=)[^\"])*)", re.IGNORECASE
)


class Passage(NamedTuple):
    """Lines of numbers, or else header text. That starts a record if it has a `keyword`."""

    text: str
    is_numbers: bool = False
    keyword: str = ""


def read_passages(path: str) -> Iterator[Passage]:
    """Yield the file's passages in order, without its comments."""
    for piece in TextSource(path).pieces(1, _PIECE_CHARACTERS):
        yield from _split_into_passages(piece)


def has_several_zones(path: str) -> bool:
    """Look for a second zone. This is quick, since numbers have no z."""
    zones = 0
    for piece in TextSource(path).pieces(1, _PIECE_CHARACTERS):
        if "Z" in piece or "z" in piece:
            zones += sum(passage.keyword == "ZONE" for passage in _split_into_passages(piece))
        if zones > 1:
            return True
    return False


def _split_into_passages(piece: str) -> Iterator[Passage]:
    piece = "\n" + piece
    start = 0
    for match in _HEADER_LINE.finditer(piece):
        if piece[start : match.start()].strip():
            yield Passage(piece[start : match.start()], is_numbers=True)
        if not match[0].lstrip().startswith("#"):
            yield from _split_at_keywords(match[0])
        start = match.end()
    if piece[start:].strip():
        yield Passage(piece[start:], is_numbers=True)


def _split_at_keywords(line: str) -> Iterator[Passage]:
    keyword = ""
    start = 0
    for match in _KEYWORD.finditer(line):
        if match["keyword"]:
            yield Passage(line[start : match.start()], keyword=keyword)
            keyword = match["keyword"].upper()
            start = match.end()
    yield Passage(line[start:], keyword=keyword)


def parse_settings(header: str) -> dict[str, str]:
    """Return a header's settings, with names and values in upper case."""
    matches = _SETTING.finditer(header.upper())
    return {match["name"]: match["value"].strip('"') for match in matches if not match["auxiliary"]}


def parse_variables(header: str) -> list[str]:
    """Return the names after `VARIABLES=`, or none if the header has no such list."""
    for match in _VARIABLES.finditer(header):
        if match["names"] is not None:
            names = []
            for part in re.split(f"({_QUOTED})", match["names"]):
                if part.startswith('"'):
                    names.append(part[1:-1].strip())
                else:
                    names += split_bare_names(part)
            return names
    return []


def count_first_line(numbers: str) -> int:
    """Count the fields in the first line of a passage of numbers."""
    line, _, _ = numbers.lstrip().partition("\n")
    return len(line.replace(",", " ").split())


def parse_numbers(name: str, text: str, room: int) -> Iterator[Array]:
    """Yield the numbers of a passage, as vectors. `3*0.5` is three of them, and may not stand for more than `room`."""
    if "#" in text:
        text = re.sub("#.*", "", text)
    words = text.replace(",", " ").split()
    try:
        values = np.array(words, float)
    except ValueError:
        yield from _parse_unusual_numbers(name, words, room)
    else:
        yield values


def _parse_unusual_numbers(name: str, words: list[str], room: int) -> Iterator[Array]:
    """Parse words among which are repetitions, Fortran's exponents or faults."""
    dialect = Dialect(None)
    values: list[float] = []
    for word in words:
        count, _, number = word.rpartition("*")
        value = dialect.number(number) if number else None
        if value is None or value.imag or not (count or "1").isdecimal():
            raise QdeimError(f"{name}: has '{word[:40]}', which is not a number")
        repeats = int(count or "1")
        if repeats > max(room, 1):
            raise QdeimError(f"{name}: has '{word[:40]}', which is more values than its header calls for")
        while repeats:
            some = min(repeats, _MOST_REPEATS_AT_ONCE)
            values += [value.real] * some
            repeats -= some
            if len(values) >= _MOST_REPEATS_AT_ONCE:
                yield np.array(values)
                values = []
    yield np.array(values)
