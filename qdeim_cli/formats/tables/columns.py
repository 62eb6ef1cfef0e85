"""A parsed table's columns: by name, and as arrays."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...engine.matrix import Array
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..entry import Entry, Reader, held, whole
from ..files import Files
from ..lookup import listing
from .headings import Heading, parse_headings
from .layout import TextLayout
from .notes import are_units, heads_remarks
from .parser import Parser

_VALUES_AT_ONCE = 1 << 16
_MOST_OF_A_ROW = 0.9  # for this share of the columns, reading whole rows is quicker than picking
_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


class ParsedTable:
    """A table's columns. The file is parsed when values are first needed, or what only all of it can tell."""

    def __init__(self, parser: Parser, layout: TextLayout) -> None:
        self.parser = parser
        self.layout = layout
        self.path = parser.path
        self.start = layout.columns.start  # the place of column 0
        self.width = layout.columns.stop - self.start
        self.word_columns = {place - self.start for place in layout.word_places}  # judged from the first rows

    def warn(self, message: str) -> None:
        self.parser.files.warn_once(self.path, message)

    @cached_property
    def headings(self) -> list[Heading]:
        """Return a heading for each column. They are blank if the table has no header."""
        if not self.layout.header:
            return [Heading(text="", name="", unit="", setting="")] * self.width
        return parse_headings(self.layout.header, self.layout.other_names)

    @cached_property
    def labels(self) -> list[str]:
        """Return the header, or the line next to it if only that tells the columns apart, or the columns' numbers."""
        header = self.layout.header
        if not header:
            return [str(column) for column in range(self.width)]
        others = self.layout.other_names
        header_repeats = len(set(header)) < len(header)
        others_are_distinct = len(set(others)) == len(header)
        if header_repeats and others_are_distinct and not are_units(others):
            return [other or name for other, name in zip(others, header, strict=True)]
        return header

    def find_columns(self, name: str, exactly: bool = False) -> list[int]:
        """Find the columns headed so.

        Unless `exactly`, go on to those with that name before a unit, of that number, or with that first word.
        """
        indexes = self._by_heading if exactly else self._by_heading + self._by_short_name
        for columns_by_name in indexes:
            if name in columns_by_name:
                return columns_by_name[name]
        if exactly:
            return []
        return find_by_first_words(self.parser.files, self.path, self.layout.header, name)

    @cached_property
    def _by_heading(self) -> list[dict[str, list[int]]]:
        return [_positions(self.layout.header), _positions(self.layout.other_names)]

    @cached_property
    def _by_short_name(self) -> list[dict[str, list[int]]]:
        return [_positions(heading.name for heading in self.headings), _positions(map(str, range(self.width)))]

    def require_one(self, name: str, picked: list[int]) -> int:
        """Return the column that `name` picked, and refuse several."""
        if len(picked) > 1:
            raise QdeimError(f"{self.path}: several columns are named '{name}'; pick one by its number, from 0")
        return picked[0]

    @cached_property
    def remarks(self) -> set[int]:
        """Find the columns of remarks, over the whole file. There are none if no other column would be left."""
        found = {column for column in range(self.width) if self._holds_remarks(column)}
        return found if len(found) < self.width else set()

    def _holds_remarks(self, column: int) -> bool:
        """Tell whether a column is mostly words; or is headed as remarks, and has some word or nothing at all."""
        tally = self.parser.tally
        words = tally.words[column]
        filled = tally.filled[column]
        if 2 * words > filled:
            return True
        return heads_remarks(self.headings[column].text) and bool(words > 0 or filled == 0)

    @property
    def numeric(self) -> list[int]:
        """Return the columns that are not remarks."""
        return [column for column in range(self.width) if column not in self.remarks]

    def numeric_except(self, excluded: Collection[int]) -> list[int]:
        """Return the columns that hold numbers from the first rows on, other than those `excluded`."""
        return [column for column in self.numeric if column not in excluded and column not in self.word_columns]

    def data_columns(self, describing: Collection[int] = ()) -> list[int]:
        """Return and check the columns that are neither remarks nor `describing` the rows."""
        kept = [column for column in self.numeric if column not in describing]
        if not kept:
            raise QdeimError(f"{self.path}: has no column of numbers beside its times or labels")
        self.require_numbers(kept)
        left_out = [self._quoted(column) for column in sorted(self.remarks.difference(describing))]
        if left_out:
            self.warn(f"left out as remarks, for holding words: column {listing(left_out)}")
        if self.layout.may_start_with_labels and 0 not in describing:
            self.warn("the first column may number the rows, but is read as data")
        return kept

    def require_numbers(self, columns: list[int]) -> None:
        """Refuse these columns if one holds words, or has a field that is no number."""
        with_words = self.word_columns.intersection(columns)
        if with_words:
            others = [name for column, name in enumerate(self.layout.header) if column not in self.word_columns]
            remedy = f"--variable can pick {listing(others)}" if others else "delete it"
            raise QdeimError(f"{self.path}: the column {self._quoted(with_words.pop())} holds no numbers; {remedy}")
        wanted = set(columns)
        for column, fault in self.parser.tally.faults.items():
            if column in wanted:
                raise fault

    def _quoted(self, column: int) -> str:
        """Name a column for a message: by its heading, or else by its position in the line, from 1."""
        return f"'{self.layout.header[column]}'" if self.layout.header else str(self.start + column + 1)

    def matrix(self, columns: list[int]) -> Entry:
        """Return an entry of rows x these columns."""
        table = self.parser.table
        if len(columns) == self.width and columns == list(range(self.width)):
            return table
        read = partial(_read_columns, table, np.array(columns, int))
        return Entry("", (table.shape[0], len(columns)), table.dtype, lambda: read)

    def vector(self, name: str, column: int) -> Entry:
        """Return an entry of one column, which is checked to hold numbers."""
        self.require_numbers([column])
        matrix = self.matrix([column])
        read = partial(_read_only_column, matrix.load())
        return Entry(name, (matrix.shape[0],), matrix.dtype, lambda: read)

    def read_real(self, column: int) -> Array:
        """Read a column, without the imaginary parts that it has in a complex table."""
        return whole(self.vector("", column)).real

    def coordinate(self, column: int, dimension: str) -> Entry:
        """Return an entry of one column as a real coordinate, with its units."""
        heading = self.headings[column]
        name = "_".join(heading.name.split())  # the attribute `coordinates` separates names by spaces
        vector = self.vector(name, column)
        read = partial(_read_real_parts, vector.load())
        unit = _DEGREES.get(heading.role, heading.unit)
        return replace(
            vector,
            dtype=np.dtype("f8"),
            load=lambda: read,
            attributes={"units": unit} if unit else {},
            dimensions=(dimension,),
        )

    def units_attribute(self, columns: list[int]) -> dict[str, str]:
        """Return the attribute `units` if these columns all have the same, and otherwise no attribute."""
        units = {self.headings[column].unit for column in columns}
        if len(units) != 1 or "" in units:
            return {}
        return {"units": units.pop()}


def find_by_first_words(files: Files, path: str, header: list[str], name: str) -> list[int]:
    """Find the one heading that is this name and then what may be an unknown unit, and warn that it was taken."""
    starts = (f"{name} ", f"{name}/", f"{name},")
    columns = [column for column, text in enumerate(header) if text.startswith(starts)]
    if len(columns) != 1:
        return []
    files.warn_once(path, f"took '{header[columns[0]]}' for '{name}'")
    return columns


def _positions(names: Iterable[str]) -> dict[str, list[int]]:
    """Map each name to the positions at which it occurs."""
    found: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        found.setdefault(name, []).append(position)
    return found


def _read_only_column(read_matrix: Reader, box: Box) -> Array:
    return read_matrix((*box, slice(0, 1)))[:, 0]


def _read_real_parts(read: Reader, box: Box) -> Array:
    return read(box).real


def _read_columns(table: Entry, columns: Array, box: Box) -> Array:
    """Read a box of `table[:, columns]`, in memory of the order of the box."""
    read_table = table.load()
    height, width = table.shape
    row_slice, column_slice = box
    rows = range(height)[row_slice]
    wanted = columns[column_slice]
    if not (rows and wanted.size):
        return np.empty((len(rows), len(wanted)), table.dtype)
    span = slice(int(wanted.min()), int(wanted.max()) + 1)
    if rows.step == 1 and len(wanted) > _MOST_OF_A_ROW * width and (np.diff(wanted) == 1).all():
        return read_table((slice(rows.start, rows.stop), slice(0, width)))[:, span]  # one read, and no copy
    values = np.empty((len(rows), len(wanted)), table.dtype)
    step = 1 + _VALUES_AT_ONCE // width
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        block = read_table((slice(some[0], some[-1] + 1), span))
        values[start : start + step] = block[:: some.step, wanted - span.start]
    return values


def texts_entry(name: str, texts: list[str], dimension: str) -> Entry:
    """Make an entry of labels along a dimension."""
    return held(name, np.array(texts, object), (dimension,))
