"""Find sites in a text table by their labels, whether those head its columns or stand in one of them.

A table of numbers is read without knowing what it is for, so names that are numbers pass for data there. Here the
labels are known, and tell what is what. A *wide* table has a column for each site, and a *tall* one a line.
"""

from collections.abc import Iterable
from itertools import chain, zip_longest

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..formats.entry import Entry, held, reading
from ..formats.tables.dates import is_date
from ..formats.tables.dialect import Dialect
from ..formats.tables.headings import parse_heading
from .inputs import Named, Opened
from .labels import ROW_NUMBERS, counts_from, is_padded, to_label, to_loose_key

Fields = list[str]

_DIALECT = Dialect(",")


def has_times(top: list[Fields], labels: Iterable[str]) -> bool:
    """Tell whether a table has a column of times, from its first lines."""
    if len(top) < 2:
        return False
    headings = set(top[0]).difference(labels)
    is_headed_so = any(parse_heading(heading).role in ("time", "year") for heading in headings)
    return is_headed_so or any(map(is_date, top[-1]))


def read_labelled_table(opened: Opened, top: list[Fields], namings: list[list[str]]) -> Named | None:
    """Read a table as sites x columns, with labels along both. Return None if it names none of the sites.

    `top` has its first lines. Each of the `namings` lists the sites, in one of the ways to name them.
    """
    if not top or len(top[0]) < 2:
        return None
    table = _Table(opened, top, namings)
    if not table.may_name_sites():
        return None
    with reading(str(opened.address)):
        table.load(opened.container.split_lines())
    entry = table.describe()
    if entry is None:
        return None
    opened.container.files.opened(opened.address)
    return Named(str(opened.address), entry)


def _parse_number(field: str) -> complex | None:
    try:
        return float(field)
    except ValueError:
        return _DIALECT.number(field)


def _is_word(field: str) -> bool:
    return _parse_number(field) is None


def _is_headed_as_labels(column: Fields) -> bool:
    """Tell whether a column's first field heads labels. pandas and R leave it blank, also where they only count."""
    heading, *fields = column
    if heading:
        return parse_heading(heading).role == "label"
    return not counts_from(0, fields) and not counts_from(1, fields)


class _Table:
    """A table as text. Each of its columns starts with the first line, which may or may not be a header."""

    def __init__(self, opened: Opened, top: list[Fields], namings: list[list[str]]) -> None:
        self._name = str(opened.address)
        self._files = opened.container.files
        self._namings = namings
        self._keys = set(map(to_loose_key, chain.from_iterable(namings)))
        self.load(top)

    def load(self, lines: Iterable[Fields]) -> None:
        self._columns = [list(column) for column in zip_longest(*lines, fillvalue="")]
        self._first_line = [column[0] for column in self._columns]

    def may_name_sites(self) -> bool:
        """Tell from the first lines whether it is worth reading the rest as text, which is slow."""
        if self._is_wide() or any(map(self._holds_labels, self._columns)):
            return True
        first_column = self._columns[0]
        return all(map(str.isdigit, first_column)) and self._count_known(first_column) > 0

    def describe(self) -> Entry | None:
        """Make the entry of sites x columns, or return None if the table names no site."""
        places = [place for place, column in enumerate(self._columns) if self._holds_labels(column)]
        known_in_column = max((self._count_known(self._columns[place]) for place in places), default=0)
        if self._is_wide() and self._count_known(self._first_line) > known_in_column:
            return self._describe_wide()
        if known_in_column:
            return self._describe_tall(places)
        if self._names_all_sites(self._columns[0]):
            self._warn_of_guess(self._columns[0], "column")
            return self._describe_tall([0])
        return None

    def _count_known(self, fields: Fields) -> int:
        return len(self._keys.intersection(to_loose_key(to_label(field)) for field in fields))

    def _names_all_sites(self, fields: Fields) -> bool:
        """Tell whether numbers that nothing marks as names are those of all sites. A lone one may be so by chance."""
        present = set(fields)
        if any(map(is_padded, fields)):
            return self._count_known(fields) > 0
        return len(present) == len(fields) and any(len(names) > 1 and present >= set(names) for names in self._namings)

    def _holds_labels(self, column: Fields) -> bool:
        """Tell whether a column is headed as labels, holds only words, or has a word that names a site."""
        if _is_headed_as_labels(column):
            return True
        fields = column[1:] or column
        words = [field for field in fields if _is_word(field)]
        return len(words) == len(fields) or self._count_known(words) > 0

    def _is_wide(self) -> bool:
        """Tell whether the first line is a header that names sites."""
        header = self._first_line
        if len(self._columns[0]) < 2 or not self._count_known(header):
            return False
        if not header[0] and counts_from(0, header[1:]):
            return False  # as pandas heads a bare matrix
        if self._count_known([field for field in header if _is_word(field)]):
            return not self._holds_labels(self._columns[0]) or self._count_known(header[1:]) > 0
        return self._names_all_sites(header)

    def _warn_of_guess(self, labels: Fields, where: str) -> None:
        if all(label.isdigit() and not is_padded(label) for label in labels):
            self._files.warn_once(self._name, f"its first {where} has the sites' numbers, and is taken for labels")

    def _describe_wide(self) -> Entry:
        self._warn_of_guess(self._first_line, "line")
        columns = [
            column
            for column in self._columns
            if self._count_known(column[:1]) or (column[0] and not self._holds_labels(column))
        ]
        values = np.array([self._parse(column[1:]) for column in columns])
        labels = _describe_texts("label", [column[0] for column in columns], "site")
        return _describe_values(values, ("site", "snapshot"), [labels])

    def _describe_tall(self, label_places: list[int]) -> Entry:
        label_columns = [self._columns[place] for place in label_places]
        others = [column for place, column in enumerate(self._columns) if place not in label_places]
        has_header = any(map(_is_headed_as_labels, label_columns)) or any(_is_word(column[0]) for column in others)
        start = int(has_header)
        value_columns = [column for column in others if column[0] or not has_header]
        if not value_columns:
            raise QdeimError(f"{self._name}: has no column of numbers beside its labels")

        companions = []
        for heading, *fields in label_columns:
            numbers_rows = heading == "index" and all(map(str.isdigit, fields))
            labels = fields if has_header else [heading, *fields]
            companions.append(_describe_texts(ROW_NUMBERS if numbers_rows else "label", labels, "site"))
        if has_header:
            companions.append(_describe_texts("column", [column[0] for column in value_columns], "column"))
        values = np.column_stack([self._parse(column[start:]) for column in value_columns])
        return _describe_values(values, ("site", "column"), companions)

    def _parse(self, fields: Fields) -> Array:
        numbers = [_parse_number(field) for field in fields]
        if None in numbers:
            raise QdeimError(f"{self._name}: has '{fields[numbers.index(None)]}' in a column of numbers")
        values = np.array(numbers)
        return values if values.imag.any() else values.real


def _describe_texts(name: str, texts: Fields, dimension: str) -> Entry:
    return held(name, np.array(texts, object), (dimension,))


def _describe_values(values: Array, dimensions: tuple[str, ...], companions: list[Entry]) -> Entry:
    read = values.__getitem__
    return Entry("", values.shape, values.dtype, lambda: read, dimensions=dimensions, companions=companions.copy)
