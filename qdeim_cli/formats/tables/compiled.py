"""Arrow's CSV parser, for the pieces of a table that hold nothing unusual.

It takes a piece only where `careful.py` would find the same values, and reports nothing: what it refuses goes there.
"""

import io
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import pyarrow.csv

from ...engine.matrix import Array
from .dialect import is_empty_row
from .layout import TextLayout
from .notes import is_remark
from .pieces import ParsedPiece, Texts, word_mark
from .source import LONGEST_LINE

_MISSING = ["", "NA", "na", "N/A", "n/a", "NULL", "Null", "null"]
_MANY_COLUMNS = 200  # from here on, the numbers are read as a single column
_FEWEST_BYTES_IN_A_COLUMN = 128  # with fewer, Arrow's cost for each column outweighs its speed
_NUMBER = pyarrow.float64()
_CODED_TEXT = pyarrow.dictionary(pyarrow.int32(), pyarrow.string())
_SPACE, _TAB, _LINE_FEED = b" \t\n"
# Unicode's other white space, of which U+3000 is the last.
_ODD_BLANKS = [blank for blank in map(chr, range(0x3001)) if blank.isspace() and blank not in " \t\n"]


class _Refused(Exception):
    """The piece must go to the careful parser."""


class _ArrowFields(NamedTuple):
    numbers: Array  # rows x the places of numbers
    texts: list[Any]  # Arrow's dictionary-coded column for each place of text


class CompiledParser:
    """Parses the pieces of one table. `parse` may run on several threads at once.

    The fields at the `kept` places are returned as text too. `faulty` has the columns in which a field that is no
    number has been reported already; it may grow between pieces.
    """

    def __init__(self, layout: TextLayout, kept: Collection[int], faulty: Collection[int]) -> None:
        self._layout = layout
        self._kept = kept
        self._faulty = faulty
        self._word_places = set(layout.word_places)
        self._separator = layout.dialect.separator or " "
        self._pool = pyarrow.system_memory_pool()  # the default one holds on to tens of megabytes for each thread

    def parse(self, text: str) -> ParsedPiece | None:
        """Parse lines that have no comments and end with a line feed. Return None unless each is a regular row."""
        try:
            return self._parse(text)
        except (_Refused, pyarrow.ArrowInvalid):
            return None

    def _parse(self, text: str) -> ParsedPiece:
        layout = self._layout
        if len(text) >= LONGEST_LINE or "\ufeff" in text or ("(" in text and "()" in text):
            raise _Refused  # Arrow would skip a byte order mark, and take nan() for a number
        data = text.encode()
        if layout.dialect.separator is None:
            if any(blank in text for blank in _ODD_BLANKS):
                raise _Refused  # these separate fields too
            data = _single_spaced(data)
        number_places, text_places = self._divide_places(has_quotes='"' in text)
        is_one_run = number_places[-1] - number_places[0] + 1 == len(number_places)
        if is_one_run and len(number_places) >= _MANY_COLUMNS:
            fields = self._read_wide(data, number_places, text_places)
        else:
            fields = self._read_by_column(data, number_places, text_places)
        numbers = fields.numbers
        _refuse_empty_rows(text, numbers)

        values = np.empty((len(numbers), layout.columns.stop - layout.columns.start))
        _fill_columns(values, number_places - layout.columns.start, numbers)
        piece = ParsedPiece(values, texts={}, stray_words=Counter())
        for place, column in zip(text_places, fields.texts, strict=True):
            self._add_texts(piece, place, _convert_texts(column))
        return piece

    def _divide_places(self, has_quotes: bool) -> tuple[Array, list[int]]:
        """Return the places to read as numbers, and those to read as text."""
        start = self._layout.columns.start
        stop = self._layout.columns.stop
        faulty = [start + column for column in list(self._faulty)]  # a copy, since another thread may add to it
        non_numeric = sorted({*self._word_places, *self._kept, *faulty, *range(stop, self._layout.field_count)})
        number_places = np.delete(np.arange(self._layout.field_count), np.array(non_numeric, int))
        if not number_places.size:
            raise _Refused
        # Row labels matter only for the quotes that they may hold.
        text_places = [place for place in non_numeric if place >= start or place in self._kept or has_quotes]
        return number_places, text_places

    def _read_by_column(self, data: bytes, number_places: Array, text_places: list[int]) -> _ArrowFields:
        """Read each place as a column of Arrow's."""
        if len(data) < _FEWEST_BYTES_IN_A_COLUMN * self._layout.field_count:
            raise _Refused
        types = dict.fromkeys(number_places.tolist(), _NUMBER) | dict.fromkeys(text_places, _CODED_TEXT)
        batch = self._read(data, self._layout.field_count, types)
        if b'"' in data and batch.num_rows != data.count(b"\n"):
            raise _Refused  # a quote has joined lines
        count = len(number_places)
        numbers = self._convert_numbers(batch.select(range(count)))
        return _ArrowFields(numbers, texts=batch.columns[count:])

    def _read_wide(self, data: bytes, number_places: Array, text_places: list[int]) -> _ArrowFields:
        """Read a table whose numbers stand side by side, in one *run* on each line, between *margins* of text.

        The runs are read as a single column, since each column costs Arrow time and memory.
        """
        separator = self._separator.encode()
        count = len(number_places)
        before = int(number_places[0])
        after = self._layout.field_count - before - count
        runs = []
        margins = []
        for line in io.BytesIO(data):  # several times as fast as `split`
            *leading, rest = line[:-1].split(separator, before)
            run, *trailing = rest.rsplit(separator, after)
            if len(leading) < before or len(trailing) < after:
                raise _Refused
            runs.append(run)
            margins.append(separator.join([*leading, *trailing]) + b"\n")

        numbers = self._read_runs(runs, count)
        if not text_places:
            return _ArrowFields(numbers, texts=[])
        places_in_margins = [place if place < before else place - count for place in text_places]
        batch = self._read(b"".join(margins), before + after, dict.fromkeys(places_in_margins, _CODED_TEXT))
        if batch.num_rows != len(runs):
            raise _Refused
        return _ArrowFields(numbers, texts=batch.columns)

    def _read_runs(self, runs: list[bytes], count: int) -> Array:
        """Return runs x `count` numbers, which are read with each on a line of its own."""
        separator = ord(self._separator)
        joined = np.frombuffer(b"\n".join([*runs, b""]), np.uint8)
        is_separator = joined == separator
        starts = np.cumsum([0, *(len(run) + 1 for run in runs)]).tolist()
        if any(np.count_nonzero(is_separator[start:stop]) != count - 1 for start, stop in pairwise(starts)):
            raise _Refused
        # Turn each separator into a line feed without a branch, by flipping the bits in which the two differ.
        flips = is_separator.view(np.uint8) * np.uint8(separator ^ _LINE_FEED)
        one_per_line = np.bitwise_xor(joined, flips, out=flips)
        numbers = self._convert_numbers(self._read(one_per_line, 1, {0: _NUMBER}))
        if numbers.size != len(runs) * count:
            raise _Refused
        return numbers.reshape(len(runs), count)

    def _read(self, data: bytes | Array, fields: int, types: dict[int, Any]) -> Any:
        """Return Arrow's batch of the fields that are given a type, in that order."""
        names = [str(place) for place in range(fields)]
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            pyarrow.csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types={names[place]: kind for place, kind in types.items()},
                include_columns=[names[place] for place in types],
                null_values=_MISSING,
                decimal_point="," if self._layout.dialect.decimal_comma else ".",
                check_utf8=False,
            ),
            self._pool,
        )
        batches = table.to_batches()
        if len(batches) != 1:
            raise _Refused
        return batches[0]

    def _convert_numbers(self, batch: Any) -> Array:
        """Return a batch as rows x columns, with NaN for missing values."""
        return batch.to_tensor(null_to_nan=True, row_major=False, memory_pool=self._pool).to_numpy()

    def _add_texts(self, piece: ParsedPiece, place: int, texts: Texts) -> None:
        """Put a place that was read as text into the piece: as text if it is kept, and as its column's values."""
        layout = self._layout
        column = place - layout.columns.start
        if place in self._kept:
            piece.texts[place] = texts
        if column < 0:
            return
        if place >= layout.columns.stop:
            if texts.joined.strip():
                raise _Refused  # a value after the trailing separator
        elif place in self._word_places:
            shapes = texts.shapes()
            marks = np.array([word_mark(layout.dialect, shape) for shape in shapes.distinct()])
            piece.values[:, column] = marks[shapes.codes][texts.codes]
        else:
            self._add_numbers(piece, column, texts)

    def _add_numbers(self, piece: ParsedPiece, column: int, texts: Texts) -> None:
        """Parse a column that was read as text, because it is kept or has faults. A known fault gives 0."""
        dialect = self._layout.dialect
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


def _convert_texts(column: Any) -> Texts:
    """Turn Arrow's dictionary-coded column into `Texts`."""
    distinct = column.dictionary.to_pylist()
    characters = "".join(distinct)
    if '"' in characters or "\n" in characters:
        raise _Refused  # parsers differ on quotes within a field
    # Arrow's own conversion to NumPy would import pandas.
    codes = np.frombuffer(column.indices.buffers()[1], np.int32, len(column))
    return Texts("\n".join(map(str.strip, distinct)), codes.copy())


def _single_spaced(lines: bytes) -> bytes:
    """Return the lines with one space between fields, and none at either end."""
    data = np.frombuffer(lines, np.uint8)
    is_gap = data <= _SPACE
    has_tabs = b"\t" in lines
    if not (has_tabs or is_gap[0] or (is_gap[1:] & is_gap[:-1]).any()):
        return lines
    if b'"' in lines:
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
    return data.tobytes()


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
