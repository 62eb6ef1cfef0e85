"""Small tables as text, such as lists of sensors, which need hold no numbers."""

import csv
from collections.abc import Iterator
from itertools import chain, islice

from .dialect import Dialect, Line, dialect_of, is_empty_row, uncommented
from .headings import heading
from .notes import Fields, are_units

_MOST_LINES = 1_000_000
_MOST_CHARACTERS = 1 << 26
_SAMPLE_LINES = 20
_SEPARATED = (
    Dialect("\t"),
    Dialect(";"),
    Dialect("\t", decimal_comma=True),
    Dialect(";", decimal_comma=True),
    Dialect("|"),
    Dialect(","),
)
_UNSEPARATED = Dialect("\x1f")  # it only takes off quotes


def records_of(lines: Iterator[Line]) -> dict[str, Fields] | None:
    """Each named column's fields, or a bare list of words under the key "". None for any other text."""
    texts = _texts(lines)
    sample = list(islice(texts, _SAMPLE_LINES))
    try:
        return _records(sample, texts) if sample else None
    except csv.Error:
        return None


def _texts(lines: Iterator[Line]) -> Iterator[str]:
    """Yield the lines that hold anything. A # within one belongs to a label, unless it follows numbers alone."""
    for index, line in enumerate(lines):
        whole = line[1].rstrip("\r\n")
        kept = "".join(text for _, text in uncommented([line]))
        if not is_empty_row(kept):
            yield whole if "#" in whole and _has_words(kept) else kept
        elif index == 0:  # a comment may be the header
            header = whole.lstrip("#% ")
            names = header.replace(",", " ").split()
            if names and all(map(_has_role, names)):
                yield header


def _has_words(text: str) -> bool:
    pieces = text.translate(dict.fromkeys(map(ord, ',;|"'), " ")).split()
    return not all(map(Dialect(None).is_numeric, pieces))


def _has_role(name: str) -> bool:
    return bool(heading(name).role)


def _records(sample: list[str], rest: Iterator[str]) -> dict[str, Fields] | None:
    dialect = _dialect(sample)
    if dialect:
        sample = _without_titles(dialect, sample)
    header = _header(dialect, sample)
    if header is None:
        return None
    texts = chain(sample[1:] if header else sample, rest)
    rows = _rows(dialect, texts, width=len(header) or 1)
    if rows is None:
        return None
    if dialect and len(rows) > 1 and are_units(rows[0]) and all(_has_words(field) for field in rows[0] if field):
        del rows[0]

    places = {name: place for place, name in enumerate(header) if name} or {"": 0}
    records = {}
    for name, place in places.items():
        fields = [row[place] if place < len(row) else "" for row in rows]
        records[name] = _with_points(fields) if dialect else fields
    return records


def _dialect(sample: list[str]) -> Dialect | None:
    """Find how the columns are separated. Return None for a single column."""
    if _has_role(sample[0].strip(' "')):
        return None
    # Labels may hold separators and need stand beside no number, so first see which split the most lines.
    lines_split = {
        dialect: sum(len(dialect.fields(text)) > 1 for text in sample)
        for dialect in _SEPARATED
        if all(len(dialect.fields(text)) > 1 for text in sample[-2:])
    }
    if lines_split:
        most = max(lines_split.values())
        return dialect_of(sample, [dialect for dialect, count in lines_split.items() if count == most])
    spaces = Dialect(None)
    first, last = spaces.fields(sample[0]), spaces.fields(sample[-1])
    # Names may hold spaces, so it takes known headings or a line of numbers to show that spaces separate.
    shown = all(map(_has_role, first[:1] + first[-1:])) or not _has_words(sample[-1])
    return spaces if len(last) > 1 and shown else None


def _split(dialect: Dialect | None, text: str) -> Fields:
    return dialect.fields(text) if dialect else _UNSEPARATED.fields(text.strip())


def _without_titles(dialect: Dialect, sample: list[str]) -> list[str]:
    """Drop the first lines while they have one field, or fewer than the rows."""
    width = len(dialect.fields(sample[-1]))
    for index, text in enumerate(sample):
        row = dialect.fields(text)
        if len(row) >= width and any(row[1:]):
            return sample[index:]
    return []


def _header(dialect: Dialect | None, sample: list[str]) -> Fields | None:
    """Return the columns' names, which a bare list of words lacks. Return None if the text is neither."""
    if not any(map(_has_words, sample[:1] if dialect else sample)):
        return None
    names = _split(dialect, sample[0])
    if any(map(_has_role, names)):
        return names
    if dialect:
        return names if all(_has_words(name) for name in names if name) else None
    heads_numbers = len(sample) > 1 and not any(map(_has_words, sample[1:]))
    return names if heads_numbers else []


def _rows(dialect: Dialect | None, texts: Iterator[str], width: int) -> list[Fields] | None:
    """Split the lines. Return None if there are too many, or one has too many fields."""
    rows, size = [], 0
    for text in texts:
        rows.append(_split(dialect, text))
        size += len(text)
        if len(rows) > _MOST_LINES or size > _MOST_CHARACTERS or any(rows[-1][width:]):
            return None
    return rows


def _with_points(fields: Fields) -> Fields:
    commas = any("," in field for field in fields) and all(map(Dialect(";", decimal_comma=True).is_numeric, fields))
    return [field.replace(",", ".") for field in fields] if commas else fields
