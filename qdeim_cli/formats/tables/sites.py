"""Tables with a line for each site, which has coordinates or a label."""

import re
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from ...errors import QdeimError
from ..entry import Entry, held
from ..lookup import listing
from .columns import ParsedTable, texts_entry
from .headings import coordinate_columns
from .notes import heads_remarks
from .series import Timeline

_MOST_LABELS = 1_000_000
_FIRST_LABELS = 1000  # these rule out most columns, without a pass over the table


def _are_distinct(labels: list[str]) -> bool:
    return all(labels) and len(set(labels)) == len(labels)


class Sites:
    def __init__(self, columns: ParsedTable, timeline: Timeline) -> None:
        self._columns, self._timeline = columns, timeline
        not_values = timeline.described | columns.words
        values = [column for column in columns.numeric if column not in not_values]
        self._placing = coordinate_columns(columns.headings, values)
        self._others = [column for column in values if column not in self._placing]

    @cached_property
    def apply(self) -> bool:
        """Whether each line is a site."""
        if self._timeline.described:
            return bool(self._placing) and self._timeline.constant
        return bool(self._placing or self._labels or any(heading.setting for heading in self._columns.headings))

    @cached_property
    def _labels(self) -> tuple[int, list[str]] | None:
        """The first column that tells the lines apart, and its fields. Without coordinates, it must lead the line."""
        columns = self._columns
        if columns.parser.table.shape[0] > _MOST_LABELS:
            return None
        for column in range(-columns.start, columns.width if self._placing else 1):
            labels = self._labels_in(column)
            if labels:
                return column, labels
        return None

    def _labels_in(self, column: int) -> list[str] | None:
        """Return a column's fields if they are labels: all there, and all different."""
        columns = self._columns
        if self._others == [column] or column in self._timeline.described:
            return None
        if column < 0:
            headed, wordy = False, True
        else:
            heading = columns.headings[column]
            # Numbers are labels only if they are headed so, in a table that has coordinates.
            headed = heading.role == "label" and bool(self._placing or column in columns.words)
            wordy = column in columns.remarks and not heads_remarks(heading.text)
        if not (headed or wordy):
            return None
        places = [columns.start + column]
        first = list(islice(columns.parser.texts(places), _FIRST_LABELS))
        if not _are_distinct(first) or (not headed and columns.form.dialect.is_numeric(first[0])):
            return None
        if len(first) < _FIRST_LABELS:
            return first
        labels = [label for texts in columns.parser.all_texts(places) for label in texts.fields()]
        return labels if _are_distinct(labels) else None

    def whole(self) -> Entry:
        """Sites x all the other columns."""
        columns = self._columns
        kept = columns.data({*self._placing, *self._timeline.described, *(self._labels or ())[:1]})
        swept = list(dict.fromkeys(columns.headings[column].name for column in kept))
        if any(columns.headings[column].setting for column in kept):
            if len(swept) > 1:
                raise QdeimError(f"{columns.path}: holds several quantities; --variable must pick {listing(swept)}")
            return replace(self._swept(kept), title=swept[0])
        headers = texts_entry("column", [columns.labels[column] for column in kept], "column")
        entry = self._on_sites(columns.matrix(kept), kept, ("site", "column"), [headers])
        return replace(entry, title=(swept[0] if len(kept) == 1 else "") or "field")

    def picked(self, name: str, picked: list[int]) -> Entry:
        """One column as a snapshot, or all of COMSOL's columns for one quantity."""
        columns = self._columns
        if all(columns.headings[column].setting and columns.headings[column].name == name for column in picked):
            return replace(self._swept(picked), name=name)
        return self._on_sites(columns.vector(name, columns.only(name, picked)), picked, ("site",), [])

    def _swept(self, picked: list[int]) -> Entry:
        columns = self._columns
        columns.require_numbers(picked)
        settings = [re.fullmatch(r"t=([-+.\deE]+)", columns.headings[column].setting) for column in picked]
        times = [columns.form.dialect.number(match[1]) if match else None for match in settings]
        beside = [] if None in times else [held("time", np.array(times, complex).real, ("time",))]
        return self._on_sites(columns.matrix(picked), picked, ("site", "time"), beside)

    def _on_sites(self, entry: Entry, kept: list[int], dimensions: tuple[str, ...], beside: list[Entry]) -> Entry:
        columns = self._columns
        # A damaged coordinate does not stand in the way of a column that was picked by name.
        placing = [at for at in self._placing if len(dimensions) > 1 or at not in columns.parser.tally.faults]
        coordinates = [columns.coordinate(column, "site") for column in placing if column not in kept]
        if self._labels:
            coordinates.append(texts_entry("label", self._labels[1], "site"))
        return replace(
            entry,
            attributes={"coordinates": " ".join(each.name for each in coordinates), **columns.units(kept)},
            dimensions=dimensions,
            companions=lambda: [*coordinates, *beside],
            snapshot_axes=(1,) if len(dimensions) > 1 else (),
        )
