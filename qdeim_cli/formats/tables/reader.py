"""Text tables: which array a name stands for."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...errors import QdeimError
from ..catalogue import Probe
from ..entry import Container, Entry, held
from ..files import Files
from .columns import ParsedTable
from .dialect import encoding_of
from .layout import find_layout
from .parser import Parser
from .records import read_records, split_lines
from .series import Timeline, read_long_table, read_station_table
from .sites import SiteTable
from .source import TextSource

_PICKLE_MAGICS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")  # protocols 2 to 5


class TextTable(Container):
    """A text file of numbers. Its named arrays are its columns, and the empty name stands for all its data."""

    format = "text"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._source = TextSource(path)

    def accepts(self) -> bool:
        """Accept any text. It is the last format to be tried, so what is not text gets its error here."""
        head = Probe(self.path).head
        if head.startswith(_PICKLE_MAGICS):
            raise QdeimError(f"{self.path}: is a pickle, which qdeim never loads; save the array as .npy")
        if encoding_of(head) is None:
            raise QdeimError(f"{self.path}: is damaged, or in none of the formats that qdeim reads (see docs/files.md)")
        return True

    def entries(self) -> list[Entry]:
        table = self._table
        if table is None:
            return [held("", np.empty((0, 0)))]
        if not self.plain:
            with suppress(QdeimError):  # `find` says what is wrong; a listing still shows the numbers
                return self.find("")
        return [table.matrix(table.numeric)]

    def names(self) -> list[str]:
        """Return the quantities of a COMSOL export, or else the columns' names."""
        table = self._table
        if table is None or not table.layout.header:
            return []
        if not self.plain:
            quantities = [heading.name for heading in table.headings if heading.setting]
            if quantities:
                return list(dict.fromkeys(quantities))
        return table.labels

    def find(self, name: str) -> list[Entry]:
        table = self._table
        if table is None:
            return [] if name else self.entries()
        if not name:
            return [self._read_all(table)]
        columns = table.find_columns(name, exactly=self.plain)
        if not columns:
            return []
        return [self._read_named(table, name, columns)]

    def _read_all(self, table: ParsedTable) -> Entry:
        """Return the table's data: as a long table, by sites, by stations, or else as a bare matrix."""
        if not self.plain:
            timeline = self._timeline
            if self.sites:
                return read_long_table(table, timeline, self.sites, name="", picked=[])
            if self._site_table.has_sites:
                return self._site_table.read_all()
            if timeline.is_coordinate:
                return read_station_table(table, timeline)
            timeline.warn_if_data()
        return table.matrix(table.data_columns())

    def _read_named(self, table: ParsedTable, name: str, columns: list[int]) -> Entry:
        """Return what the columns of this name hold: a long table's values, a field on sites, or else a bare vector."""
        if not self.plain:
            if self.sites:
                return read_long_table(table, self._timeline, self.sites, name, columns)
            if self._site_table.has_sites:
                return self._site_table.read_named(name, columns)
        return table.vector(name, table.require_one(name, columns))

    def records(self) -> dict[str, list[str]] | None:
        return read_records(self._source.lines())

    def split_lines(self) -> Iterator[list[str]]:
        return split_lines(self._source.lines())

    @cached_property
    def _table(self) -> ParsedTable | None:
        """Find the layout on first use, when `plain` and `sites` are set. Return None for an empty file."""
        layout = find_layout(self._source, self.files, self.plain)
        if layout is None:
            return None
        table = ParsedTable(Parser(self._source, self.files, layout), layout)
        if self.sites:
            table.parser.keep_texts(table.start + column for column in table.find_columns(self.sites))
        return table

    @cached_property
    def _timeline(self) -> Timeline:
        assert self._table
        return Timeline(self._table)

    @cached_property
    def _site_table(self) -> SiteTable:
        assert self._table
        return SiteTable(self._table, self._timeline)
