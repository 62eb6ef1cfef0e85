"""A parsed table's columns: by name, and as arrays."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ...engine.matrix import Array
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..entry import Entry, held, whole
from ..lookup import listing
from .headings import Heading, headings_of
from .layout import TextLayout
from .notes import are_units, heads_remarks
from .parser import Parser

_VALUES_AT_ONCE = 1 << 16
_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


class ParsedTable:
    """A *column* counts from the first after any unnamed row labels; a *place* counts all the fields of a line."""

    def __init__(self, parser: Parser, form: TextLayout) -> None:
        self.parser, self.form, self.path, self.start = parser, form, parser.path, form.columns.start
        self.width = form.columns.stop - self.start
        self.words = {place - self.start for place in form.text_fields}

    def warn(self, doubt: str) -> None:
        self.parser.files.warn_once(self.path, doubt)

    @cached_property
    def headings(self) -> list[Heading]:
        return headings_of(self.form.header, self.form.other_names) or [Heading("", "", "", "")] * self.width

    @cached_property
    def labels(self) -> list[str]:
        """The header, or the line next to it if only that tells the columns apart; else their numbers."""
        header, others = self.form.header, self.form.other_names
        if len(set(header)) < len(header) == len(set(others)) and not are_units(others):
            return [other or name for other, name in zip(others, header, strict=True)]
        return header or list(map(str, range(self.width)))

    def named(self, name: str, exactly: bool = False) -> list[int]:
        """Find the columns headed so; else, unless `exactly`, those with that name before a unit, or of that number."""
        for columns_by_name in self._by_heading if exactly else self._by_heading + self._by_short_name:
            if name in columns_by_name:
                return columns_by_name[name]
        return []

    @cached_property
    def _by_heading(self) -> list[dict[str, list[int]]]:
        return [_positions(self.form.header), _positions(self.form.other_names)]

    @cached_property
    def _by_short_name(self) -> list[dict[str, list[int]]]:
        return [_positions(heading.name for heading in self.headings), _positions(map(str, range(self.width)))]

    def only(self, name: str, picked: list[int]) -> int:
        if len(picked) > 1:
            raise QdeimError(f"{self.path}: several columns are named '{name}'; pick one by its number, from 0")
        return picked[0]

    @cached_property
    def remarks(self) -> set[int]:
        """The columns that hold more words than anything else, over the whole file."""
        tally = self.parser.tally
        found = set()
        for column, heading in enumerate(self.headings):
            words, filled = tally.words[column], tally.filled[column]
            if 2 * words > filled or (heads_remarks(heading.text) and (words or not filled)):
                found.add(column)
        return found if len(found) < self.width else set()

    @property
    def numeric(self) -> list[int]:
        return [column for column in range(self.width) if column not in self.remarks]

    def data(self, described: Collection[int] = ()) -> list[int]:
        """The columns that are left beside remarks and those `described`, all checked to hold numbers."""
        kept = [column for column in self.numeric if column not in described]
        if not kept:
            raise QdeimError(f"{self.path}: has no column of numbers beside its times or labels")
        self.require_numbers(kept)
        if remarks := sorted(self.remarks.difference(described)):
            self.warn(f"left out as remarks, for holding words: column {listing(list(map(self._quoted, remarks)))}")
        if self.form.may_start_with_labels and 0 not in described:
            self.warn("the first column may number the rows, but is read as data")
        return kept

    def require_numbers(self, columns: list[int]) -> None:
        for column in self.words.intersection(columns):
            others = [name for at, name in enumerate(self.form.header) if at not in self.words]
            remedy = f"--variable can pick {listing(others)}" if others else "delete it"
            raise QdeimError(f"{self.path}: the column {self._quoted(column)} holds no numbers; {remedy}")
        wanted = set(columns)
        for column, fault in self.parser.tally.faults.items():
            if column in wanted:
                raise fault

    def _quoted(self, column: int) -> str:
        return f"'{self.form.header[column]}'" if self.form.header else str(self.start + column + 1)

    def matrix(self, columns: list[int]) -> Entry:
        """Lines x these columns."""
        table = self.parser.table
        if len(columns) == self.width and columns == list(range(self.width)):
            return table
        read = partial(_read_columns, table, np.array(columns, int))
        return Entry("", (table.shape[0], len(columns)), table.dtype, lambda: read)

    def vector(self, name: str, column: int) -> Entry:
        self.require_numbers([column])
        matrix = self.matrix([column])
        read = matrix.load()
        return Entry(name, matrix.shape[:1], matrix.dtype, lambda: lambda box: read((*box, slice(0, 1)))[:, 0])

    def real(self, column: int) -> Array:
        return whole(self.vector("", column)).real

    def coordinate(self, column: int, dimension: str) -> Entry:
        heading = self.headings[column]
        vector = self.vector("_".join(heading.name.split()), column)
        read, unit = vector.load(), _DEGREES.get(heading.role, heading.unit)
        return replace(
            vector,
            dtype=np.dtype("f8"),
            load=lambda: lambda box: read(box).real,
            attributes={"units": unit} if unit else {},
            dimensions=(dimension,),
        )

    def units(self, columns: list[int]) -> dict[str, str]:
        """The attribute, if they all agree."""
        first, *others = {self.headings[column].unit for column in columns}
        return {"units": first} if first and not others else {}


def _positions(names: Iterable[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for position, name in enumerate(names):
        found.setdefault(name, []).append(position)
    return found


def _read_columns(table: Entry, columns: Array, box: Box) -> Array:
    """Read a box of `table[:, columns]`, in memory of the order of the box."""
    read_table = table.load()
    height, width = table.shape
    rows, wanted = range(height)[box[0]], columns[box[1]]
    if not (rows and wanted.size):
        return np.empty((len(rows), len(wanted)), table.dtype)
    span = slice(int(wanted.min()), int(wanted.max()) + 1)
    if rows.step == 1 and len(wanted) > 0.9 * width and (np.diff(wanted) == 1).all():
        return read_table((slice(rows.start, rows.stop), slice(0, width)))[:, span]  # one read, and no copy
    values = np.empty((len(rows), len(wanted)), table.dtype)
    step = 1 + _VALUES_AT_ONCE // width
    for start in range(0, len(rows), step):
        some = rows[start : start + step]
        block = read_table((slice(some[0], some[-1] + 1), span))
        values[start : start + step] = block[:: some.step, wanted - span.start]
    return values


def texts_entry(name: str, texts: list[str], dimension: str) -> Entry:
    return held(name, np.array(texts, object), (dimension,))
