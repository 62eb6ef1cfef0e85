"""Text tables: which array a name stands for."""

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
from .records import records_of
from .series import Timeline, long_table, station_table
from .sites import Sites
from .source import TextSource

_PICKLES = tuple(bytes([0x80, protocol]) for protocol in range(2, 6))
_REFUSALS = {
    _PICKLES: "is a pickle, which qdeim never loads; save the array as .npy",
    (b"\x28\xb5\x2f\xfd",): "is compressed with Zstandard; pipe it in from: zstd -dc",
}


class TextTable(Container):
    format = "text"

    def __init__(self, path: str, files: Files) -> None:
        super().__init__(path, files)
        self._source = TextSource(path)

    def accepts(self) -> bool:
        """Text is the last resort, so what is not text gets its error here."""
        head = Probe(self.path).head
        for magics, refusal in _REFUSALS.items():
            if head.startswith(magics):
                raise QdeimError(f"{self.path}: {refusal}")
        if encoding_of(head) is None:
            raise QdeimError(f"{self.path}: is damaged, or in none of the formats that qdeim reads (see docs/files.md)")
        return True

    def entries(self) -> list[Entry]:
        if (columns := self._columns) is None:
            return [held("", np.empty((0, 0)))]
        if not self.plain:
            with suppress(QdeimError):  # `find` says what is wrong; a listing still shows the numbers
                return self.find("")
        return [columns.matrix(columns.numeric)]

    def names(self) -> list[str]:
        if (columns := self._columns) is None or not columns.form.header:
            return []
        swept = {heading.name: None for heading in columns.headings if heading.setting and not self.plain}
        return list(swept) or columns.labels

    def find(self, name: str) -> list[Entry]:
        if (columns := self._columns) is None:
            return [] if name else self.entries()
        picked = columns.named(name, exactly=self.plain) if name else []
        if name and not picked:
            return []
        if not self.plain:
            timeline = self._timeline
            if self.sites:
                return [long_table(columns, timeline, self.sites, name, picked)]
            if (sites := self._sites).apply:
                return [sites.picked(name, picked) if name else sites.whole()]
            if not name and timeline.usable:
                return [station_table(columns, timeline)]
        if name:
            return [columns.vector(name, columns.only(name, picked))]
        if not self.plain:
            timeline.warn_if_data()
        return [columns.matrix(columns.data())]

    def records(self) -> dict[str, list[str]] | None:
        return records_of(self._source.lines())

    @cached_property
    def _columns(self) -> ParsedTable | None:
        form = find_layout(self._source, self.files, self.plain)
        if form is None:
            return None
        columns = ParsedTable(Parser(self._source, self.files, form), form)
        if self.sites:
            columns.parser.keep_texts(columns.start + column for column in columns.named(self.sites))
        return columns

    @cached_property
    def _timeline(self) -> Timeline:
        assert self._columns
        return Timeline(self._columns)

    @cached_property
    def _sites(self) -> Sites:
        assert self._columns
        return Sites(self._columns, self._timeline)
