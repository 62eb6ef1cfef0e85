"""Tables with a line for each site, which has coordinates or a label."""

import re
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...errors import QdeimError
from ..entry import Entry, held
from ..lookup import listing
from .columns import ParsedTable, texts_entry
from .headings import find_coordinate_columns
from .notes import heads_remarks
from .series import Timeline

_MOST_LABELS = 1_000_000
_FIRST_LABELS = 1000  # these rule out most columns, without a pass over the table
_TIME_SETTING = re.compile(r"t=([-+.\deE]+)")


class _LabelColumn(NamedTuple):
    column: int
    labels: list[str]


def _are_distinct(labels: list[str]) -> bool:
    """Tell whether the labels are all there, and all different."""
    return all(labels) and len(set(labels)) == len(labels)


class SiteTable:
    """Reads a table as one whose rows are sites. `has_sites` tells whether it is one."""

    def __init__(self, table: ParsedTable, timeline: Timeline) -> None:
        self._table = table
        self._timeline = timeline
        columns = table.numeric_except(timeline.columns)
        self._coordinate_columns = find_coordinate_columns(table.headings, columns)
        self._value_columns = [column for column in columns if column not in self._coordinate_columns]

    @cached_property
    def has_sites(self) -> bool:
        """Tell whether each row is a site. With times, it takes coordinates, and one time for all rows."""
        if self._timeline.columns:
            return bool(self._coordinate_columns) and self._timeline.is_constant
        if self._coordinate_columns or self._label_column:
            return True
        return any(heading.setting for heading in self._table.headings)

    @cached_property
    def _label_column(self) -> _LabelColumn | None:
        """Find the first column that tells the rows apart. Without coordinates, it must lead the line."""
        table = self._table
        if table.parser.table.shape[0] > _MOST_LABELS:
            return None
        stop = table.width if self._coordinate_columns else 1
        for column in range(-table.start, stop):
            labels = self._read_labels(column)
            if labels:
                return _LabelColumn(column, labels)
        return None

    def _read_labels(self, column: int) -> list[str] | None:
        """Return a column's fields if they are labels, and otherwise None."""
        table = self._table
        if self._value_columns == [column] or column in self._timeline.columns:
            return None
        is_headed = self._is_headed_as_labels(column)
        if not is_headed and not self._may_hold_names(column):
            return None

        places = [table.start + column]
        first_labels = list(islice(table.parser.texts(places), _FIRST_LABELS))
        if not _are_distinct(first_labels):
            return None
        if not is_headed and table.layout.dialect.is_numeric(first_labels[0]):
            return None
        if len(first_labels) < _FIRST_LABELS:
            return first_labels
        labels = [label for texts in table.parser.all_texts(places) for label in texts.fields()]
        return labels if _are_distinct(labels) else None

    def _is_headed_as_labels(self, column: int) -> bool:
        """Tell whether a heading such as `id` makes labels of a column. Of numbers, it does only beside coordinates."""
        if column < 0 or self._table.headings[column].role != "label":
            return False
        return bool(self._coordinate_columns) or column in self._table.word_columns

    def _may_hold_names(self, column: int) -> bool:
        """Tell whether a column is unnamed row labels, or words that are not headed as remarks."""
        if column < 0:
            return True
        return column in self._table.remarks and not heads_remarks(self._table.headings[column].text)

    def read_all(self) -> Entry:
        """Return sites x all the columns that do not describe them."""
        table = self._table
        describing = {*self._coordinate_columns, *self._timeline.columns}
        if self._label_column:
            describing.add(self._label_column.column)
        columns = table.data_columns(describing)
        names = list(dict.fromkeys(table.headings[column].name for column in columns))

        if any(table.headings[column].setting for column in columns):
            if len(names) > 1:
                raise QdeimError(f"{table.path}: holds several quantities; --variable must pick {listing(names)}")
            return replace(self._read_comsol_quantity(columns), title=names[0])

        headers = texts_entry("column", [table.labels[column] for column in columns], "column")
        entry = self._attach_sites(table.matrix(columns), columns, ("site", "column"), [headers])
        has_own_name = len(columns) == 1 and names[0] != ""
        return replace(entry, title=names[0] if has_own_name else "field")

    def read_named(self, name: str, columns: list[int]) -> Entry:
        """Return the column of this name as one snapshot, or all of COMSOL's columns for the quantity."""
        table = self._table
        headings = [table.headings[column] for column in columns]
        if all(heading.setting and heading.name == name for heading in headings):
            return replace(self._read_comsol_quantity(columns), name=name)
        vector = table.vector(name, table.require_one(name, columns))
        return self._attach_sites(vector, columns, ("site",), [])

    def _read_comsol_quantity(self, columns: list[int]) -> Entry:
        """Return sites x settings, with a time coordinate if every setting is a time."""
        table = self._table
        table.require_numbers(columns)
        times = [self._time_in_heading(column) for column in columns]
        companions = []
        if None not in times:
            companions.append(held("time", np.array(times, complex).real, ("time",)))
        return self._attach_sites(table.matrix(columns), columns, ("site", "time"), companions)

    def _time_in_heading(self, column: int) -> complex | None:
        match = _TIME_SETTING.fullmatch(self._table.headings[column].setting)
        return self._table.layout.dialect.number(match[1]) if match else None

    def _attach_sites(
        self, entry: Entry, columns: list[int], dimensions: tuple[str, ...], other_companions: list[Entry]
    ) -> Entry:
        """Give the entry that holds these columns its dimensions, and the sites' coordinates and labels."""
        table = self._table
        is_vector = len(dimensions) == 1
        coordinates = []
        for column in self._coordinate_columns:
            if is_vector and column in table.parser.tally.faults:
                continue  # a damaged coordinate does not stand in the way of a column that was picked by name
            if column not in columns:
                coordinates.append(table.coordinate(column, "site"))
        if self._label_column:
            coordinates.append(texts_entry("label", self._label_column.labels, "site"))
        coordinate_names = " ".join(coordinate.name for coordinate in coordinates)
        return replace(
            entry,
            attributes={"coordinates": coordinate_names, **table.units_attribute(columns)},
            dimensions=dimensions,
            companions=lambda: [*coordinates, *other_companions],
            snapshot_axes=() if is_vector else (1,),
        )
