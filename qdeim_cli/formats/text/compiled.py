"""Arrow's CSV parser, for the pieces of a table that hold nothing unusual.

It takes a piece only where `careful.py` would find the same values, and reports nothing: what it refuses goes there.
"""

from collections import Counter
from collections.abc import Collection, Container
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow
import pyarrow.csv

from ...engine.matrix import Array
from .dialect import is_empty_row
from .layout import TextLayout
from .notes import is_remark
from .pieces import Piece, Texts, word_mark
from .source import LONGEST_LINE

_MISSING = ["", "NA", "na", "N/A", "n/a", "NULL", "Null", "null"]
_CODED_TEXT = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
_SPACE, _TAB, _LINE_FEED = b" \t\n"
_ODD_BLANKS = [blank for blank in map(chr, range(0x3001)) if blank.isspace() and blank not in " \t\n"]


class _Refused(Exception):
    pass


class CompiledParser:
    """`parse` may run on several threads at once.

    The fields at the `kept` places are returned as text too. `faulty` has the columns in which a field that is no
    number has been reported already; it may grow between pieces.
    """

    def __init__(self, form: TextLayout, kept: Collection[int], faulty: Container[int]) -> None:
        self._form = form
        self._kept = kept
        self._faulty = faulty
        self._names = [str(place) for place in range(form.fields)]
        self._word_places = set(form.text_fields)
        self._pool = pyarrow.system_memory_pool()  # the default one holds on to tens of megabytes for each thread

    def parse(self, text: str) -> Piece | None:
        """Parse lines that have no comments and end with a line feed. Return None unless each is a regular row."""
        try:
            return self._parse(text)
        except (_Refused, pyarrow.ArrowInvalid):
            return None

    def _parse(self, text: str) -> Piece:
        form = self._form
        if len(text) >= LONGEST_LINE or text.startswith("\ufeff") or ("(" in text and "()" in text):
            raise _Refused  # Arrow would skip the byte order mark, and take nan() for a number
        if form.dialect.separator is None and any(blank in text for blank in _ODD_BLANKS):
            raise _Refused  # these separate fields too
        quoted = '"' in text
        number_places, text_places = self._places(quoted)
        batch = self._read(text, number_places, text_places)
        if quoted and batch.num_rows != text.count("\n"):
            raise _Refused

        count = len(number_places)
        tensor = batch.select(range(count)).to_tensor(null_to_nan=True, row_major=False, memory_pool=self._pool)
        numbers = tensor.to_numpy()
        _refuse_empty_rows(text, numbers)
        values = np.empty((batch.num_rows, form.columns.stop - form.columns.start))
        _fill_columns(values, np.array(number_places) - form.columns.start, numbers)

        piece = Piece(values, {}, Counter())
        for index, place in enumerate(text_places, count):
            self._add_texts(piece, place, self._texts(batch.column(index)))
        return piece

    def _places(self, quoted: bool) -> tuple[list[int], list[int]]:
        """Return the places to read as numbers, and those to read as text."""
        start, stop = self._form.columns.start, self._form.columns.stop
        number_places, text_places = [], []
        for place in range(self._form.fields):
            if place < start and place not in self._kept and not quoted:
                continue  # row labels matter only for the quotes that they may hold
            if place in self._word_places or place in self._kept or place >= stop or place - start in self._faulty:
                text_places.append(place)
            else:
                number_places.append(place)
        if not number_places:
            raise _Refused
        return number_places, text_places

    def _read(self, text: str, number_places: list[int], text_places: list[int]) -> Any:
        """Return Arrow's batch of these fields, with the numbers first."""
        dialect = self._form.dialect
        data = np.frombuffer(text.encode(), np.uint8)
        if dialect.separator is None:
            data = _single_spaced(data, '"' in text)
        types = dict.fromkeys((self._names[place] for place in number_places), pyarrow.float64())
        types |= dict.fromkeys((self._names[place] for place in text_places), _CODED_TEXT)
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=self._names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=dialect.separator or " ", ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=_MISSING,
                decimal_point="," if dialect.decimal_comma else ".",
                check_utf8=False,
            ),
            self._pool,
        )
        batches = table.to_batches()
        if len(batches) != 1:
            raise _Refused
        return batches[0]

    def _texts(self, column: Any) -> Texts:
        distinct = column.dictionary.to_pylist()
        characters = "".join(distinct)
        if '"' in characters or "\n" in characters:
            raise _Refused  # parsers differ on quotes within a field
        # Arrow's own conversion to NumPy would import pandas.
        codes = np.frombuffer(column.indices.buffers()[1], np.int32, len(column))
        return Texts("\n".join(map(str.strip, distinct)), codes.copy())

    def _add_texts(self, piece: Piece, place: int, texts: Texts) -> None:
        form = self._form
        column = place - form.columns.start
        if place in self._kept:
            piece.texts[place] = texts
        if column < 0:
            return
        if place >= form.columns.stop:
            if texts.joined.strip():
                raise _Refused  # a value after the trailing separator
        elif place in self._word_places:
            shapes = texts.shapes()
            marks = np.array([word_mark(form.dialect, shape) for shape in shapes.distinct()])
            piece.values[:, column] = marks[shapes.codes][texts.codes]
        else:
            self._add_numbers(piece, column, texts)

    def _add_numbers(self, piece: Piece, column: int, texts: Texts) -> None:
        dialect = self._form.dialect
        distinct = texts.distinct()
        numbers = np.zeros(len(distinct))
        is_word = np.zeros(len(distinct), bool)
        for code, field in enumerate(distinct):
            number = dialect.number(field)
            if number is None and column in self._faulty:
                is_word[code] = is_remark(dialect, field)
            elif number is None or number.imag:
                raise _Refused
            else:
                numbers[code] = number.real
        piece.values[:, column] = numbers[texts.codes]
        piece.stray_words[column] = int(np.count_nonzero(is_word[texts.codes]))


def _single_spaced(data: Array, quoted: bool) -> Array:
    """Return the bytes with one space between fields, and none at either end of a line."""
    is_gap = data <= _SPACE
    has_tabs = bool((data == _TAB).any())
    if not (has_tabs or is_gap[0] or (is_gap[1:] & is_gap[:-1]).any()):
        return data
    if quoted:
        raise _Refused  # the blanks may be within a field
    if has_tabs:
        data = np.where(data == _TAB, np.uint8(_SPACE), data)
    # Keep the first blank after each field, and then drop it again where the line ends.
    is_spare = data == _SPACE
    is_spare[1:] &= is_spare[:-1] | (data[:-1] == _LINE_FEED)
    data = data[~is_spare]
    is_trailing = (data[:-1] == _SPACE) & (data[1:] == _LINE_FEED)
    if is_trailing.any():
        data = data[np.append(~is_trailing, True)]
    return data


def _refuse_empty_rows(text: str, numbers: Array) -> None:
    """Refuse blank lines and those of separators alone, which Arrow takes for rows of missing values."""
    if not np.isnan(numbers[:, 0]).any():
        return
    suspects = np.flatnonzero(np.isnan(numbers).all(axis=1))
    if suspects.size:
        lines = text.split("\n")
        if any(is_empty_row(lines[row].strip()) for row in suspects):
            raise _Refused


def _fill_columns(values: Array, columns: Array, numbers: Array) -> None:
    """Set `values[:, columns] = numbers` by slices, which is several times as fast."""
    edges = [0, *(np.flatnonzero(np.diff(columns) > 1) + 1), len(columns)]
    for start, stop in pairwise(edges):
        values[:, columns[start] : columns[stop - 1] + 1] = numbers[:, start:stop]
