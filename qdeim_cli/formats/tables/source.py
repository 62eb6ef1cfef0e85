"""A text file, as numbered lines or as long pieces of whole lines."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from ..catalogue import HEAD_BYTES
from .dialect import Line, encoding_of, line_error, with_whole_quotes

LONGEST_LINE = 1 << 24


class TextSource:
    """A file whose text comes decoded and with line feeds, whatever its encoding and line ending."""

    def __init__(self, path: str) -> None:
        self.path = path

    def lines(self) -> Iterator[Line]:
        """Yield all lines. A quoted cell with line breaks comes in one."""
        with self._open() as text:
            stored = iter(lambda: text.readline(LONGEST_LINE), "")
            yield from with_whole_quotes(self._numbered(stored, 1))

    def pieces(self, first_line: int, size: int) -> Iterator[str]:
        """Yield the text from a line on, about `size` characters at a time. Each piece ends with a line feed."""
        with self._open() as text:
            for _ in range(first_line - 1):
                text.readline(LONGEST_LINE)
            while piece := text.read(size):
                piece += text.readline(LONGEST_LINE)
                if not piece.endswith("\n"):
                    piece += "\n"
                yield piece

    def lines_of(self, piece: str, first_line: int) -> Iterator[Line]:
        """Yield the lines of a piece, as they are stored."""
        lines = piece.split("\n")[:-1]  # nothing follows the last line feed
        return self._numbered((line + "\n" for line in lines), first_line)

    def _numbered(self, lines: Iterable[str], first_line: int) -> Iterator[Line]:
        """Yield each line with its number, and refuse one that is too long."""
        for number, line in enumerate(lines, first_line):
            if len(line) >= LONGEST_LINE:
                raise line_error(
                    self.path, number, f"is longer than {LONGEST_LINE:,} characters; use .npy for such data"
                )
            yield number, line

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        with open(self.path, "rb") as raw:
            encoding = encoding_of(raw.read(HEAD_BYTES))
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding, errors="replace") as text:
                yield text
