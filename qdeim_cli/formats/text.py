"""Text tables, parsed in batches into scratch space."""

import io
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import IO

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from .entry import Container, Entry, Reader
from .files import Files
from .text_dialect import Dialect, Line, dialect_of, encoding_of, is_empty_row, uncommented

_SAMPLE_LINES = 40
_BATCH_CHARACTERS = 1 << 20
_LONGEST_LINE = 1 << 24


@dataclass(frozen=True)
class _Format:
    dialect: Dialect
    first_line: int
    fields: int
    columns: slice  # without row labels, or the empty field after a trailing separator
    header: list[str]


class _NeedsComplex(Exception):
    pass


class TextTable(Container):
    format = "text"

    def __init__(self, path: str, files: Files, reopen: Callable[[], AbstractContextManager[IO[bytes]]] | None = None):
        super().__init__(path, files)
        self._reopen = reopen or (lambda: open(path, "rb"))  # noqa: SIM115 - entered in _lines

    def entries(self) -> list[Entry]:
        return [self._table]

    def names(self) -> list[str]:
        return self._format.header if self._format else []

    def find(self, name: str) -> list[Entry]:
        if not name or name not in self.names():
            return [] if name else self.entries()
        if self.names().count(name) > 1:
            raise QdeimError(f"{self.path}: several columns are named '{name}'")
        table, column = self._table, self.names().index(name)
        read = table.load()
        return [
            Entry(name, table.shape[:1], table.dtype, lambda: lambda box: read((*box, slice(column, column + 1)))[:, 0])
        ]

    def _lines(self) -> Iterator[Line]:
        with self._reopen() as raw:
            encoding = encoding_of(raw.read(4096))
            raw.seek(0)
            text = io.TextIOWrapper(raw, encoding, errors="replace")  # type: ignore[type-var,unused-ignore]
            try:
                for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
                    if len(line) == _LONGEST_LINE:
                        raise self._error(
                            number, f"is longer than {_LONGEST_LINE:,} characters; use .npy for such data"
                        )
                    yield number, line
            finally:
                if not raw.closed:
                    text.detach()

    def _error(self, line: int, problem: str) -> QdeimError:
        return QdeimError(f"{self.path}: line {line} {problem}")

    @cached_property
    def _format(self) -> _Format | None:
        """None for a file with nothing but comments and blank lines."""
        lines = islice(uncommented(self._lines()), 1000)
        sample = next(_batches(line for line in lines if not is_empty_row(line[1])), [])
        if not sample:
            return None
        dialect = dialect_of([text for _, text in sample[-_SAMPLE_LINES:]])
        width = len(dialect.fields(sample[-1][1]))

        def starts_data(text: str) -> bool:
            fields = dialect.fields(text)
            if fields[0] == "" and fields[1:] == [str(column) for column in range(width - 1)] and width > 1:
                return False  # pandas' default header
            # A title may hold numbers, but then it has words and seldom the table's width.
            wordy = any(dialect.number(field) is None and re.search(r"[^\W\d]{3}", field) for field in fields)
            return dialect.is_data(text) and not (wordy and len([field for field in fields if field]) != width)

        first = next((place for place, (_, text) in enumerate(sample) if starts_data(text)), None)
        if first is None:
            raise self._error(sample[0][0], f"starts '{sample[0][1][:40]}', and no row of numbers follows")
        rows = [dialect.fields(text) for _, text in sample[first : first + _SAMPLE_LINES]]
        header = self._header(dialect, sample[first][0])
        width = len(rows[0])
        start = int(_has_row_labels(header, rows))
        stop = width - (width > 1 and not any(row[-1] for row in rows) and not any(header[width - 1 : width]))
        if len(header) < stop:
            header = [""] * start + header
        header = header[start:stop] if len(header) in (stop, width) else []
        if not header:
            self._refuse_ambiguous(dialect, sample[first][0], rows)
        return _Format(dialect, sample[first][0], width, slice(start, stop), header)

    def _header(self, dialect: Dialect, first_line: int) -> list[str]:
        """The last line above the data, even if it is a comment."""
        above = [text for _, text in islice(self._lines(), first_line - 1) if not is_empty_row(text)]
        return dialect.fields(above[-1].rstrip("\r\n").lstrip("#%!\ufeff ")) if above else []

    def _refuse_ambiguous(self, dialect: Dialect, line: int, rows: list[list[str]]) -> None:
        if dialect.separator != ",":
            return
        counting = len(rows[0]) > 2 and rows[0] == [str(column) for column in range(len(rows[0]))]
        if counting and len(rows) > 1 and all("." in field for field in rows[1]):
            raise self._error(line, "counts 0,1,2,...: put # before it if it is a header, or write 0.0 if it is data")
        if all(len(row) == 2 and re.fullmatch(r"[-+]?\d+ \d+([eE][-+]?\d+)?", " ".join(row)) for row in rows):
            if any(re.fullmatch(r"-0 .*|.* 0\d.*|.*[eE].*|.* \d{6,}", " ".join(row)) for row in rows):
                raise self._error(line, "may hold one number with a decimal comma or two numbers; use decimal points")
            if len(rows) > 1:
                self.files.warn(f"{self.path}: read as two columns; if the commas are decimal marks, use points")

    @cached_property
    def _table(self) -> Entry:
        if self._format is None:
            return Entry("", (0, 0), np.dtype("f8"), lambda: None)
        try:
            return self._parse(self._format, np.dtype("f8"))
        except _NeedsComplex:
            return self._parse(self._format, np.dtype("c16"))

    def _parse(self, form: _Format, dtype: np.dtype) -> Entry:
        batches = (self._parse_batch(form, batch, dtype) for batch in _batches(self._rows(form)))
        first, second = next(batches), next(batches, None)
        if second is None:
            shape, reader = first.shape, self.files.keep(first)
        else:
            scratch = self.files.engine.scratch
            offset, count = scratch.size, 0
            for values in chain([first, second], batches):
                scratch.append(values)
                count += len(values)
            shape = (count, first.shape[1])
            reader: Reader = scratch.array(offset, shape, dtype)  # type: ignore[no-redef]
        return Entry("", shape, dtype, lambda: reader)

    def _rows(self, form: _Format) -> Iterator[Line]:
        empty = None
        for number, text in uncommented(islice(self._lines(), form.first_line - 1, None)):
            if is_empty_row(text):
                empty = empty or number
            elif empty:
                raise self._error(empty, "is an empty row among the data: delete it, or fill it with nan to mask it")
            else:
                yield number, text

    def _parse_batch(self, form: _Format, batch: list[Line], dtype: np.dtype) -> Array:
        dialect = form.dialect
        texts = [text for _, text in batch]
        if dialect.decimal_comma and dialect.separator != ",":
            texts = [text.replace(".", "?").replace(",", ".") for text in texts]
        for respell in (False, True):
            if respell:  # Fortran's exponents and MATLAB's imaginary unit
                texts = [text.replace("D", "e").replace("d", "e").replace("i", "j") for text in texts]
            try:
                values = np.loadtxt(texts, dtype, delimiter=dialect.separator, comments=None, quotechar='"', ndmin=2)
            except ValueError:
                continue
            if values.shape == (len(batch), form.fields) and not (dialect.decimal_comma and dialect.separator == ","):
                return values[:, form.columns]
        values = np.array([self._parse_line(form, *line) for line in batch])
        if dtype.kind != "c" and values.imag.any():
            raise _NeedsComplex
        return values if dtype.kind == "c" else values.real

    def _parse_line(self, form: _Format, number: int, text: str) -> list[complex]:
        fields = form.dialect.fields(text)
        stop = form.columns.stop
        if len(fields) < stop or len(fields) > form.fields + 1 or any(fields[stop:]):
            raise self._error(number, f"has {len(fields)} values, but line {form.first_line} has {stop}")
        values = []
        for column, field in enumerate(fields[form.columns], form.columns.start + 1):
            if (value := form.dialect.number(field)) is None:
                mark = " with a decimal comma, like the others" if form.dialect.decimal_comma else ""
                raise self._error(number, f"has '{field[:40]}' in column {column}, which is not a number{mark}")
            values.append(value)
        return values


def _has_row_labels(header: list[str], rows: list[list[str]]) -> bool:
    """pandas and R write a first column that counts the rows, under an empty or absent heading."""
    unnamed = (len(header) == len(rows[0]) and not header[0]) or len(header) == len(rows[0]) - 1 > 0
    labels = [row[0] for row in rows]
    return unnamed and any(labels == [str(first + row) for row in range(len(rows))] for first in (0, 1))


def _batches(lines: Iterator[Line]) -> Iterator[list[Line]]:
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line[1]) + 64
        if size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
