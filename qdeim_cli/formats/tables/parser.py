"""A text table's numbers, parsed piece by piece into scratch space.

The pieces of a big table go to the compiled parser, on all threads. Any that it refuses goes to the careful one.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import chain, islice
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...engine.matrix import Array
from ...engine.resources import MIB
from ...errors import QdeimError
from ..entry import Entry
from ..files import Files
from .careful import CarefulParser, NeedsComplex, RowFilter
from .dialect import LINES_IN_A_CELL, Line, batches, line_error, may_have_comments, with_whole_quotes
from .layout import TextLayout
from .pieces import WORD_MARK, ParsedPiece, Texts
from .source import TextSource

_BYTES_THAT_REPAY_IMPORT = 1 << 18
_LARGEST_PIECE = MIB
_SMALLEST_PIECE = 1 << 18
_MEMORY_PER_CHARACTER = 24  # the text, Arrow's offsets and copies of the values, for fields as short as "0,"
_bytes_in_run: WeakKeyDictionary[Files, int] = WeakKeyDictionary()


@dataclass
class Tally:
    """What a pass over the table finds beside its values. The keys are columns, but those of `texts` are places."""

    filled: Array  # how many fields are not missing
    faults: dict[int, QdeimError]  # the first, which matters only if the column is read
    words: Counter[int] = field(default_factory=Counter)  # how many fields are remarks
    texts: dict[int, list[Texts]] = field(default_factory=dict)  # one for each piece

    def add(self, piece: ParsedPiece, word_columns: list[int]) -> None:
        self.filled += len(piece.values)
        gaps = np.isnan(piece.values)
        if gaps.any():
            self.filled -= np.count_nonzero(gaps, axis=0)
        self.words.update(piece.stray_words)
        for column in word_columns:
            self.words[column] += int(np.count_nonzero(piece.values[:, column] == WORD_MARK))
        for place, texts in piece.texts.items():
            self.texts.setdefault(place, []).append(texts)


class _Parsed(NamedTuple):
    table: Entry
    tally: Tally


class Parser:
    """Parses a table on first use, and keeps the result."""

    def __init__(self, source: TextSource, files: Files, layout: TextLayout) -> None:
        self.path = source.path
        self.files = files
        self._source = source
        self._layout = layout
        self._kept: set[int] = set()

    @property
    def table(self) -> Entry:
        """Return the numbers, as rows x columns."""
        return self._parsed.table

    @property
    def tally(self) -> Tally:
        return self._parsed.tally

    def keep_texts(self, places: Iterable[int]) -> None:
        """Ask for these fields before the table is parsed, which saves `all_texts` a pass."""
        self._kept.update(places)

    def all_texts(self, places: list[int]) -> Iterator[Texts]:
        """Yield for each piece its fields at these places, joined by a space. This is `texts` in bulk."""
        self.keep_texts(places)
        kept = self.tally.texts
        if not kept.keys() >= set(places):
            second_pass = self._start_pass(self.table.dtype)
            for _ in second_pass.values():  # only its tally is needed
                pass
            kept = second_pass.tally.texts
        for columns in zip(*(kept[place] for place in places), strict=True):
            yield reduce(Texts.beside, columns)

    def texts(self, places: list[int]) -> Iterator[str]:
        """Yield for each row its fields at these places, joined by a space. It reads no further than it is asked to."""
        field_at = self._layout.dialect.field_at
        for _, text in self._rows():
            yield " ".join([field_at(text, place) for place in places]).strip()

    def refuse(self, row: int, problem: str) -> QdeimError:
        """Make the error for a row, counted from 0."""
        number, _ = next(islice(self._rows(), int(row), None))
        return line_error(self.path, number, problem)

    def _rows(self) -> Iterator[Line]:
        row_filter = RowFilter(self.path, self.files, self._layout)
        yield from row_filter.rows(islice(self._source.lines(), self._layout.first_line - 1, None))
        row_filter.finish()

    @cached_property
    def _parsed(self) -> _Parsed:
        try:
            return self._parse_as(np.dtype("f8"))
        except NeedsComplex:
            return self._parse_as(np.dtype("c16"))

    def _parse_as(self, dtype: np.dtype) -> _Parsed:
        table_pass = self._start_pass(dtype)
        table = self._store(table_pass.values())
        return _Parsed(table, table_pass.tally)

    def _start_pass(self, dtype: np.dtype) -> "_Pass":
        return _Pass(self._source, self.files, self._layout, frozenset(self._kept), dtype)

    def _store(self, parts: Iterator[Array]) -> Entry:
        """Stack the parts, each of rows x columns. Several go to scratch space, but a single one may stay in memory."""
        first = next(parts)
        second = next(parts, None)
        if second is None:
            kept = self.files.keep(first)
            return Entry("", first.shape, first.dtype, lambda: kept)
        scratch = self.files.engine.scratch
        offset = scratch.size
        rows = 0
        for values in chain([first, second], parts):
            scratch.append(values)
            rows += len(values)
        shape = (rows, first.shape[1])
        stored = scratch.array(offset, shape, first.dtype)
        return Entry("", shape, first.dtype, lambda: stored)


class _Attempt(NamedTuple):
    text: str
    piece: ParsedPiece | None  # None if the compiled parser did not take the text


class _Pass:
    """One pass over a table's rows, which gives each piece to the quickest parser that takes it."""

    def __init__(
        self, source: TextSource, files: Files, layout: TextLayout, kept: frozenset[int], dtype: np.dtype
    ) -> None:
        self._source = source
        self._layout = layout
        self._engine = files.engine
        self._filter = RowFilter(source.path, files, layout)
        self._careful = CarefulParser(source.path, layout, kept, dtype)
        self._compiled: Callable[[str], ParsedPiece | None] | None = None
        if dtype.kind == "f" and _repays_import(source, files):
            from .compiled import CompiledParser

            self._compiled = CompiledParser(layout, kept, self._careful.faults).parse
        self._next_line = layout.first_line
        width = layout.columns.stop - layout.columns.start
        self.tally = Tally(filled=np.zeros(width, np.int64), faults=self._careful.faults)

    def values(self) -> Iterator[Array]:
        """Yield each piece's rows x columns. The tally is complete when the last has been taken."""
        start = self._layout.columns.start
        word_columns = [place - start for place in self._layout.word_places if place >= start]
        for piece in self._pieces():
            self.tally.add(piece, word_columns)
            yield piece.values

    def _pieces(self) -> Iterator[ParsedPiece]:
        size = _piece_size(self._engine.memory, self._engine.threads)
        texts = self._source.pieces(self._layout.first_line, size)
        if self._compiled:
            attempts = self._engine.map(self._attempt, texts, size * _MEMORY_PER_CHARACTER)
        else:
            attempts = (_Attempt(text, None) for text in texts)
        with closing(attempts):  # type: ignore[type-var]
            for attempt in attempts:
                if attempt.piece is None:
                    yield from self._parse_refused(attempt.text, attempts)
                else:
                    self._filter.require_no_empty_row()
                    self._next_line += len(attempt.piece.values)
                    yield attempt.piece
        self._filter.finish()

    def _attempt(self, text: str) -> _Attempt:
        """Offer a piece to the compiled parser. This runs on any thread."""
        if may_have_comments(text):
            return _Attempt(text, None)
        return _Attempt(text, self._parse_compiled(text))

    def _parse_compiled(self, text: str) -> ParsedPiece | None:
        return self._compiled(text) if self._compiled else None

    def _parse_refused(self, text: str, later: Iterator[_Attempt]) -> Iterator[ParsedPiece]:
        """Parse a piece that the compiled parser did not take as it stood, now line by line."""
        lines = with_whole_quotes(self._lines_until_quotes_end(text, later))
        for rows in batches(self._filter.rows(lines)):
            # Comments or blank lines may have been all that stood in the way.
            piece = self._parse_compiled("".join([f"{row}\n" for _, row in rows]))
            yield piece or self._careful.parse(rows)

    def _lines_until_quotes_end(self, text: str, later: Iterator[_Attempt]) -> Iterator[Line]:
        """Yield a piece's lines, and those of later pieces for as long as a quoted cell may run on into them."""
        cell_may_reach = 0
        for piece in chain([text], (attempt.text for attempt in later)):
            for number, line in self._source.lines_of(piece, self._next_line):
                if '"' in line and line.count('"') % 2:
                    cell_may_reach = number + LINES_IN_A_CELL
                self._next_line = number + 1
                yield number, line
            if cell_may_reach < self._next_line:
                return


def _repays_import(source: TextSource, files: Files) -> bool:
    """Tell whether the run's tables, with this one, are big enough for the compiled parser."""
    _bytes_in_run[files] = _bytes_in_run.get(files, 0) + os.path.getsize(source.path)
    return _bytes_in_run[files] >= _BYTES_THAT_REPAY_IMPORT


def _piece_size(memory: int, threads: int) -> int:
    """Return the characters in a piece: few enough for the cache and the budget, and enough to repay its overhead."""
    affordable = memory // (2 * _MEMORY_PER_CHARACTER * threads) - 1
    return min(max(affordable, _SMALLEST_PIECE), _LARGEST_PIECE)
