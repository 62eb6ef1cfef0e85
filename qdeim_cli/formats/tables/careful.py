"""The parser that knows every spelling, and names the line of whatever is wrong."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..files import Files
from .dialect import Line, is_empty_row, line_error, uncommented
from .layout import TextLayout, warn_of_empty_row
from .notes import is_remark, with_one_remark
from .pieces import ParsedPiece, Texts, word_mark


class NeedsComplex(Exception):
    """A complex number was met in a table that is being read as real."""


class RowFilter:
    """Tells rows from comments and blank lines, during one pass over a table."""

    def __init__(self, path: str, files: Files, layout: TextLayout) -> None:
        self._path = path
        self._files = files
        self._layout = layout
        self._empty_row: int | None = None  # the line of the first, which is an error only if data follow

    def rows(self, lines: Iterable[Line]) -> Iterator[Line]:
        """Yield the lines that hold data, without their comments."""
        for number, text in uncommented(lines, self._warn_if_row):
            if not is_empty_row(text):
                self.require_no_empty_row()
                yield number, text
            elif self._empty_row is None and not self._layout.dialect.is_blank(text, self._layout.field_count):
                self._empty_row = number

    def require_no_empty_row(self) -> None:
        """Refuse an empty row that was met earlier, now that data follow it."""
        if self._empty_row:
            problem = "is an empty row among the data: delete it, or fill it with nan to mask it"
            raise line_error(self._path, self._empty_row, problem)

    def finish(self) -> None:
        """Warn of an empty row below the data."""
        if self._empty_row:
            warn_of_empty_row(self._files, self._path, self._empty_row)

    def _warn_if_row(self, number: int, text: str) -> None:
        """Warn of a skipped line that has the width of a row, and numbers in at least half of its fields."""
        dialect = self._layout.dialect
        width = self._layout.field_count
        fields = text.rstrip("\r\n").split(dialect.separator or " ")
        if width > 2 and len(fields) == width and sum(map(dialect.is_numeric, fields)) >= width / 2:
            self._files.warn_once(self._path, f"skipped line {number} as blank or a comment, but it may be a row")


class CarefulParser:
    """Parses rows in any spelling. The fields at the `kept` places are returned as text too."""

    def __init__(self, path: str, layout: TextLayout, kept: Collection[int], dtype: np.dtype) -> None:
        self._path = path
        self._layout = layout
        self._kept = kept
        self._dtype = dtype
        self._word_places = set(layout.word_places)
        self.faults: dict[int, QdeimError] = {}  # the first of each named column, which matters only if it is read

    def parse(self, rows: list[Line]) -> ParsedPiece:
        """Parse rows that have no comments. Raise NeedsComplex if the values do not fit the type."""
        lines = [text for _, text in rows]
        stray_words: Counter[int] = Counter()
        values = self._load_with_numpy(lines)
        if values is None:
            values = np.array([self._parse_row(number, text, stray_words) for number, text in rows], complex)
        if values.dtype != self._dtype:
            if values.imag.any():
                raise NeedsComplex
            values = values.real
        field_at = self._layout.dialect.field_at
        texts = {place: Texts.of(field_at(line, place) for line in lines) for place in self._kept}
        return ParsedPiece(values, texts, stray_words)

    def _load_with_numpy(self, lines: list[str]) -> Array | None:
        """Return rows x columns, or None if there is a gap or a fault. This is much quicker than field by field."""
        dialect = self._layout.dialect
        if dialect.decimal_comma:
            if dialect.separator == ",":
                return None
            lines = [line.replace(".", "?").replace(",", ".") for line in lines]  # a point must fail
        values = self._try_loadtxt(lines)
        if values is None:  # Fortran's exponents and MATLAB's imaginary unit may be why
            values = self._try_loadtxt([line.replace("D", "e").replace("d", "e").replace("i", "j") for line in lines])
        return values

    def _try_loadtxt(self, lines: list[str]) -> Array | None:
        layout = self._layout
        converters: Any = dict.fromkeys(layout.word_places, partial(word_mark, layout.dialect))
        try:
            values = np.loadtxt(
                lines,
                self._dtype,
                comments=None,
                delimiter=layout.dialect.separator,
                converters=converters,
                quotechar='"',
                ndmin=2,
            )
        except ValueError:
            return None
        if values.shape != (len(lines), layout.field_count) or layout.columns.stop != layout.field_count:
            return None
        return values[:, layout.columns]

    def _parse_row(self, number: int, text: str, stray_words: Counter[int]) -> list[complex]:
        """Return a value for each column. A fault is noted and gives 0, and is counted if it is a word."""
        layout = self._layout
        dialect = layout.dialect
        fields = self._split_row(number, text)
        values: list[complex] = []
        for place, field in enumerate(fields[layout.columns], layout.columns.start):
            value = word_mark(dialect, field) if place in self._word_places else dialect.number(field)
            if value is None:
                self._note_fault(number, place, field)
                if is_remark(dialect, field):
                    stray_words[place - layout.columns.start] += 1
                value = 0
            values.append(value)
        return values

    def _split_row(self, number: int, text: str) -> list[str]:
        """Split a row, and refuse it if it has too few or too many fields. It may end in a separator."""
        layout = self._layout
        fields = layout.dialect.fields(text)
        if layout.ends_in_remarks:
            fields = with_one_remark(layout.dialect, fields, layout.field_count)
        stop = layout.columns.stop
        is_short = len(fields) < stop
        is_long = len(fields) > layout.field_count + 1  # a closing separator adds one empty field
        has_extra_values = any(fields[stop:])
        if is_short or is_long or has_extra_values:
            problem = f"has {len(fields)} values, but line {layout.first_line} has {stop}"
            if number <= layout.first_line + 1:
                problem += self._header_hint()
            raise line_error(self._path, number, problem)
        return fields

    def _note_fault(self, number: int, place: int, field: str) -> None:
        """Record a field that is no number. Without a header no column can be left out by name, so raise it."""
        layout = self._layout
        problem = f"has '{field[:40]}' in column {place + 1}, which is not a number"
        if layout.dialect.decimal_comma:
            problem += " with a decimal comma, like the others"
        if number == layout.first_line:
            problem += self._header_hint()
        fault = line_error(self._path, number, problem)
        if not layout.header:
            raise fault
        self.faults.setdefault(place - layout.columns.start, fault)

    def _header_hint(self) -> str:
        if self._layout.header:
            return ""
        return f"; if line {self._layout.first_line} is a header, put # before it"
