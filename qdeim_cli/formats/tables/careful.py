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

    def __init__(self, path: str, files: Files, form: TextLayout) -> None:
        self._path = path
        self._files = files
        self._form = form
        self._empty_row: int | None = None  # the line of the first, which is an error only if data follow

    def rows(self, lines: Iterable[Line]) -> Iterator[Line]:
        for number, text in uncommented(lines, self._warn_if_row):
            if not is_empty_row(text):
                self.require_no_empty_row()
                yield number, text
            elif self._empty_row is None and not self._form.dialect.is_blank(text, self._form.fields):
                self._empty_row = number

    def require_no_empty_row(self) -> None:
        if self._empty_row:
            problem = "is an empty row among the data: delete it, or fill it with nan to mask it"
            raise line_error(self._path, self._empty_row, problem)

    def finish(self) -> None:
        if self._empty_row:
            warn_of_empty_row(self._files, self._path, self._empty_row)

    def _warn_if_row(self, number: int, text: str) -> None:
        form = self._form
        fields = text.rstrip("\r\n").split(form.dialect.separator or " ")
        if len(fields) == form.fields > 2 and sum(map(form.dialect.is_numeric, fields)) >= form.fields / 2:
            self._files.warn_once(self._path, f"skipped line {number} as blank or a comment, but it may be a row")


class CarefulParser:
    """The fields at the `kept` places are returned as text too."""

    def __init__(self, path: str, form: TextLayout, kept: Collection[int], dtype: np.dtype) -> None:
        self._path = path
        self._form = form
        self._kept = kept
        self._dtype = dtype
        self._word_places = set(form.text_fields)
        self.faults: dict[int, QdeimError] = {}  # the first of each named column, which matters only if it is read

    def parse(self, rows: list[Line]) -> ParsedPiece:
        lines = [text for _, text in rows]
        stray_words: Counter[int] = Counter()
        values = self._load(lines)
        if values is None:
            values = np.array([self._parse_row(number, text, stray_words) for number, text in rows], complex)
        if values.dtype != self._dtype:
            if values.imag.any():
                raise NeedsComplex
            values = values.real
        field_at = self._form.dialect.field_at
        texts = {place: Texts.of(field_at(line, place) for line in lines) for place in self._kept}
        return ParsedPiece(values, texts, stray_words)

    def _load(self, lines: list[str]) -> Array | None:
        """Read rows without gaps or faults with NumPy, which is much quicker than field by field."""
        form, dialect = self._form, self._form.dialect
        if dialect.decimal_comma:
            if dialect.separator == ",":
                return None
            lines = [line.replace(".", "?").replace(",", ".") for line in lines]
        converters: Any = dict.fromkeys(form.text_fields, partial(word_mark, dialect))
        for respell in (False, True):
            if respell:  # Fortran's exponents and MATLAB's imaginary unit
                lines = [line.replace("D", "e").replace("d", "e").replace("i", "j") for line in lines]
            try:
                values = np.loadtxt(lines, self._dtype, None, dialect.separator, converters, quotechar='"', ndmin=2)
            except ValueError:
                continue
            if values.shape == (len(lines), form.fields) and form.columns.stop == form.fields:
                return values[:, form.columns]
        return None

    def _parse_row(self, number: int, text: str, stray_words: Counter[int]) -> list[complex]:
        form, dialect = self._form, self._form.dialect
        fields = self._fields(number, text)
        values: list[complex] = []
        for place, field in enumerate(fields[form.columns], form.columns.start):
            value = word_mark(dialect, field) if place in self._word_places else dialect.number(field)
            if value is None:
                self._note_fault(number, place, field)
                stray_words[place - form.columns.start] += is_remark(dialect, field)
                value = 0
            values.append(value)
        return values

    def _fields(self, number: int, text: str) -> list[str]:
        form = self._form
        fields = form.dialect.fields(text)
        if form.ends_in_remarks:
            fields = with_one_remark(form.dialect, fields, form.fields)
        stop = form.columns.stop
        if len(fields) < stop or len(fields) > form.fields + 1 or any(fields[stop:]):
            problem = f"has {len(fields)} values, but line {form.first_line} has {stop}"
            if number <= form.first_line + 1:
                problem += self._header_hint()
            raise line_error(self._path, number, problem)
        return fields

    def _note_fault(self, number: int, place: int, field: str) -> None:
        """Record a field that is no number. Without a header no column can be left out by name, so raise it."""
        form = self._form
        problem = f"has '{field[:40]}' in column {place + 1}, which is not a number"
        if form.dialect.decimal_comma:
            problem += " with a decimal comma, like the others"
        if number == form.first_line:
            problem += self._header_hint()
        fault = line_error(self._path, number, problem)
        if not form.header:
            raise fault
        self.faults.setdefault(place - form.columns.start, fault)

    def _header_hint(self) -> str:
        if self._form.header:
            return ""
        return f"; if line {self._form.first_line} is a header, put # before it"
