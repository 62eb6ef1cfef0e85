"""Small tables as text, such as lists of sensors, which need hold no numbers.

A table's *records* map each column's name to its fields. A dialect of None stands for a single column.
"""

import csv
from collections.abc import Iterator
from itertools import chain, islice

from .dialect import Dialect, Fields, Line, dialect_of, is_empty_row, uncommented
from .headings import parse_heading
from .notes import are_units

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
_SEPARATORS_AS_SPACES = str.maketrans(',;|"', "    ")


def read_records(lines: Iterator[Line]) -> dict[str, Fields] | None:
    """Return each named column's fields, or a bare list of words under an empty key. Else return None."""
    texts = _filled_lines(lines)
    sample = list(islice(texts, _SAMPLE_LINES))
    try:
        return _split_into_records(sample, texts) if sample else None
    except csv.Error:
        return None


def split_lines(lines: Iterator[Line]) -> Iterator[Fields]:
    """Yield the fields of each line, without judging which is a header. Titles and a line of units are left out."""
    opening = list(islice(lines, 1))
    texts = _filled_lines(chain(opening, lines))
    sample = list(islice(texts, _SAMPLE_LINES))
    if not sample:
        return
    try:
        dialect = _find_dialect(sample) or _find_even_spaces(sample)
    except csv.Error:
        return
    if dialect is None:
        yield from ([text.strip().strip('"')] for text in chain(sample, texts))
        return

    rows = [dialect.fields(text) for text in _without_titles(dialect, sample)]
    if rows and len(sample) == len(rows) + 1 and sample[0].startswith('"'):
        names = dialect.fields(sample[0])
        if len(names) == len(rows[0]) - 1:  # R writes no heading above its row labels
            rows.insert(0, ["", *names])
    _, first_text = opening[0]
    if rows and first_text.startswith("#") and not any(map(_has_words, rows[0][1:])):
        commented_header = dialect.fields(first_text.lstrip("# ").rstrip("\r\n"))
        if len(commented_header) == len(rows[0]):
            rows.insert(0, commented_header)
    if len(rows) > 2 and are_units(rows[1]) and all(_has_words(field) for field in rows[1] if field):
        del rows[1]
    for row in chain(rows, map(dialect.fields, texts)):
        yield [_with_points([field])[0] for field in row] if dialect.decimal_comma else row


def _find_even_spaces(sample: list[str]) -> Dialect | None:
    """Return the dialect of spaces if they split every line into as many fields, and into more than one."""
    spaces = Dialect(None)
    widths = {len(spaces.fields(text)) for text in sample}
    return spaces if len(widths) == 1 and widths != {1} else None


def _filled_lines(lines: Iterator[Line]) -> Iterator[str]:
    """Yield the lines that hold anything. A # within one belongs to a label, unless it follows numbers alone."""
    for index, line in enumerate(lines):
        _, stored = line
        whole = stored.rstrip("\r\n")
        kept = "".join(text for _, text in uncommented([line]))
        if not is_empty_row(kept):
            yield whole if "#" in whole and _has_words(kept) else kept
        elif index == 0:  # a comment may be the header
            header = whole.lstrip("#% ")
            names = header.replace(",", " ").split()
            if names and all(map(_has_role, names)):
                yield header


def _has_words(text: str) -> bool:
    """Tell whether a text holds anything but numbers, however they are separated."""
    words = text.translate(_SEPARATORS_AS_SPACES).split()
    return not all(map(Dialect(None).is_numeric, words))


def _has_role(name: str) -> bool:
    return bool(parse_heading(name).role)


def _split_into_records(sample: list[str], rest: Iterator[str]) -> dict[str, Fields] | None:
    dialect = _find_dialect(sample)
    if dialect:
        sample = _without_titles(dialect, sample)
    header = _find_header(dialect, sample)
    if header is None:
        return None
    if header:
        rows = _split_rows(dialect, chain(sample[1:], rest), width=len(header))
    else:
        rows = _split_rows(dialect, chain(sample, rest), width=1)
    if rows is None:
        return None
    if dialect and len(rows) > 1 and are_units(rows[0]) and all(_has_words(field) for field in rows[0] if field):
        del rows[0]

    places = {name: place for place, name in enumerate(header) if name}
    if not places:
        places = {"": 0}
    records = {}
    for name, place in places.items():
        fields = [row[place] if place < len(row) else "" for row in rows]
        records[name] = _with_points(fields) if dialect else fields
    return records


def _find_dialect(sample: list[str]) -> Dialect | None:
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
    if len(spaces.fields(sample[-1])) < 2:
        return None
    # Names may hold spaces, so it takes known headings or a line of numbers to show that spaces separate.
    names = spaces.fields(sample[0])
    has_known_headings = all(map(_has_role, names[:1] + names[-1:]))
    return spaces if has_known_headings or not _has_words(sample[-1]) else None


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


def _find_header(dialect: Dialect | None, sample: list[str]) -> Fields | None:
    """Return the columns' names, which a bare list of words lacks. Return None if the text is neither."""
    # In a single column, a word on any line shows a list of labels. With more, the header must have one.
    deciding_lines = sample[:1] if dialect else sample
    if not any(map(_has_words, deciding_lines)):
        return None
    names = _split(dialect, sample[0])
    if any(map(_has_role, names)):
        return names
    if dialect:
        return names if all(_has_words(name) for name in names if name) else None
    heads_numbers = len(sample) > 1 and not any(map(_has_words, sample[1:]))
    return names if heads_numbers else []


def _split_rows(dialect: Dialect | None, texts: Iterator[str], width: int) -> list[Fields] | None:
    """Split the lines. Return None if there are too many, or one has too many fields."""
    rows = []
    size = 0
    for text in texts:
        row = _split(dialect, text)
        rows.append(row)
        size += len(text)
        if len(rows) > _MOST_LINES or size > _MOST_CHARACTERS or any(row[width:]):
            return None
    return rows


def _with_points(fields: Fields) -> Fields:
    """Turn decimal commas into points, if the fields are all numbers."""
    has_commas = any("," in field for field in fields)
    if has_commas and all(map(Dialect(";", decimal_comma=True).is_numeric, fields)):
        return [field.replace(",", ".") for field in fields]
    return fields
