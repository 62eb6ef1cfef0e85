"""Where the numbers are in a text table: below which titles and header, and beside which labels."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise

from ..files import Files
from .dialect import Dialect, Line, batches, dialect_of, is_empty_row, line_error, uncommented
from .headings import heading, names_in_titles
from .notes import Fields, are_units, ends_in_remarks, heads_remarks, mostly_remarks, with_one_remark
from .source import TextSource
from .start import SAMPLE_LINES, date_fields_of, first_dated_row, first_row

_MOST_TOP_LINES = 1000
_COUNTING_ROWS = 5  # fewer may count by chance


@dataclass(frozen=True)
class TextLayout:
    dialect: Dialect
    first_line: int
    fields: int
    columns: slice  # without row labels, or the empty field after a trailing separator
    header: Fields  # of `columns`
    text_fields: list[int]  # row labels, and columns of words
    may_start_with_labels: bool
    other_names: Fields  # of `columns`, from a second line of the header
    ends_in_remarks: bool
    date_fields: list[int]  # the date, and the time of day if that stands apart


def warn_of_empty_row(files: Files, path: str, line: int) -> None:
    files.warn_once(path, f"skipped the empty row at line {line}; if it is a row of missing values, fill it with nan")


@dataclass(frozen=True)
class _Top:
    """The start of a table."""

    dialect: Dialect
    first_line: int  # of the data
    rows: list[Fields]  # the first few
    date_place: int | None
    line_above: Line | None  # the last before the data that is neither a comment nor empty


def find_layout(source: TextSource, files: Files, plain: bool) -> TextLayout | None:
    """Find the layout from the top of the file, or None if it has nothing but comments and blank lines.

    In a `plain` table no date or name has a meaning.
    """
    top = _read_top(source, files, plain)
    if top is None:
        return None
    dialect, rows = top.dialect, top.rows
    date_fields = [] if top.date_place is None else date_fields_of(rows[0], top.date_place)
    names, other_names = _column_names(top, _titles(source, files, top), date_fields, plain)
    remarked = ends_in_remarks(dialect, names, rows)
    width = len(names) if remarked else len(rows[0])
    if remarked:
        rows = [with_one_remark(dialect, row, width) for row in rows]

    start = _label_columns(dialect, [row[0] for row in rows], names, width)
    if start:
        _check_header_above_labels(source.path, top, names)
    stop = width - 1 if _ends_in_separator(rows, names, width) else width
    header = _header_of_columns(names, start, stop, width)
    if not header:
        if dialect.separator == ",":
            _check_commas(source.path, top.first_line, rows, files)
        _check_numbered_header(source.path, top.first_line, rows, files)
    word_fields = [
        place
        for place in range(start, stop)
        if place in date_fields or _holds_words(dialect, rows, place, bool(header))
    ]
    full_rows = [row[start:stop] for row in rows if len(row) >= stop]
    return TextLayout(
        dialect=dialect,
        first_line=top.first_line,
        fields=width,
        columns=slice(start, stop),
        header=header,
        text_fields=[*range(start), *word_fields],
        may_start_with_labels=stop - start > 1 and _may_be_labels(full_rows),
        other_names=other_names[start:stop] if header else [],
        ends_in_remarks=remarked,
        date_fields=date_fields,
    )


def _read_top(source: TextSource, files: Files, plain: bool) -> _Top | None:
    lines = islice(uncommented(source.lines()), _MOST_TOP_LINES)
    sample = next(batches(line for line in lines if not is_empty_row(line[1])), [])
    if not sample:
        return None
    dialect = dialect_of([text for _, text in sample[-SAMPLE_LINES:]])
    if not plain and dialect.separator is None and _is_tabbed_series(sample):
        dialect = Dialect("\t", dialect.decimal_comma)  # a column that is always empty is a sensor, not alignment
    dated = None if plain else first_dated_row(dialect, sample)
    if dated:
        first, date_place = dated
    else:
        first, date_place = first_row(source.path, dialect, sample, files, plain), None
    rows = [dialect.fields(text) for _, text in sample[first : first + SAMPLE_LINES]]
    return _Top(dialect, sample[first][0], rows, date_place, sample[first - 1] if first else None)


def _is_tabbed_series(sample: list[Line]) -> bool:
    """Tell whether the first line names a time and more, and all lines have as many tabs."""
    names = sample[0][1].split("\t")
    if len(names) < 2 or not all(names) or heading(names[0]).role != "time":
        return False
    return all(text.count("\t") == len(names) - 1 for _, text in sample)


def _titles(source: TextSource, files: Files, top: _Top) -> list[str]:
    """Return the lines above the data that hold anything, comments included."""
    lines = islice(source.lines(), top.first_line - 1)
    above = [(number, text) for number, text in lines if not top.dialect.is_blank(text, len(top.rows[0]))]
    if above and is_empty_row(above[-1][1]):
        warn_of_empty_row(files, source.path, above[-1][0])
    return [text for _, text in above if not is_empty_row(text)]


def _column_names(top: _Top, titles: list[str], date_fields: list[int], plain: bool) -> tuple[Fields, Fields]:
    """Return the names, moved to the fields that they stand for; and the line next to them."""
    names, other_names = _header(top.dialect, titles, top.rows)
    row = top.rows[0]
    if len(names) == len(row) - 1:
        if len(date_fields) > 1 and top.dialect.separator is None:
            clock = date_fields[1]  # it shares the date's heading
            return [*names[:clock], "", *names[clock:]], other_names
        if top.date_place == 0 and names and row[-1] and not heading(names[0]).role:
            return ["", *names], other_names  # as R writes row labels
    if plain or ends_in_remarks(top.dialect, names, top.rows):
        return names, other_names
    count = len(row)
    if not row[-1] and len(names) != len(row):
        count -= 1  # a trailing separator
    return names_in_titles(titles, names, count) or (names, other_names)


def _check_header_above_labels(path: str, top: _Top, names: Fields) -> None:
    """Refuse a header of numbers above row labels, unless something shows that it is not a row with a gap."""
    if top.line_above is None or top.date_place is not None:
        return
    number, text = top.line_above
    if top.dialect.fields(text) != names or not all(map(top.dialect.is_numeric, names)):
        return
    if not (_counts(names[1:]) or _counts([row[0] for row in top.rows])):
        problem = "lacks its first value; mend it, or put # before the line if it is a header above row labels"
        raise line_error(path, number, problem)


def _ends_in_separator(rows: list[Fields], names: Fields, width: int) -> bool:
    is_named = len(names) >= width and bool(names[width - 1])
    return width > 1 and not is_named and not any(row[-1] for row in rows)


def _header_of_columns(names: Fields, start: int, stop: int, width: int) -> Fields:
    """Return the names of the fields from `start` to `stop`, or none if their number shows them to be a title."""
    if len(names) < stop:
        names = [""] * start + names
    return names[start:stop] if len(names) in (stop, width) else []


def _header(dialect: Dialect, titles: list[str], rows: list[Fields]) -> tuple[Fields, Fields]:
    """Return the names, even from a comment; and the line next to them, which may hold units or the true names."""
    if not titles:
        return [], []
    lines = [dialect.fields(text.rstrip("\r\n").lstrip("#%!\ufeff ")) for text in titles[-2:]]
    if len(lines) == 1 or not any(lines[0]):
        return lines[-1], []
    upper, lower = lines
    fits = len(upper) == len(rows[0]) or ends_in_remarks(dialect, upper, rows)
    named = all(upper[1:]) and (upper[0] or not are_units(lower[:1]))  # row labels have no unit
    if fits and named and len(lower) <= len(upper) and are_units(lower) and not are_units(upper):
        names, other_names = upper, lower
    else:
        names, other_names = lower, upper
    return names, (other_names if len(other_names) == len(names) else [])


def _holds_words(dialect: Dialect, rows: list[Fields], place: int, named: bool) -> bool:
    if place < len(rows[0]) and named and rows[0][place] and dialect.is_numeric(rows[0][place]):
        return False  # the usual case, which wide tables need to be quick
    column = [row[place] for row in rows if place < len(row) and row[place]]
    if named:
        return bool(column) and not any(map(dialect.is_numeric, column))
    # Without names, the first row may be a header of times with one word in it.
    return place > 0 and len(rows) > 1 and mostly_remarks(dialect, column) and not heads_remarks(rows[0][place])


def _may_be_labels(rows: list[Fields]) -> bool:
    first = [row[0] for row in rows]
    apart = all(map(str.isdigit, first)) and len(set(first)) == len(first) and not _any_whole(row[1:] for row in rows)
    return len(rows) >= _COUNTING_ROWS and (apart or _counts(first))


def _any_whole(rows: Iterable[Fields]) -> bool:
    return any(field.lstrip("-").isdigit() for row in rows for field in row)


def _counts(fields: Fields) -> bool:
    return any(fields == [str(first + place) for place in range(len(fields))] for first in (0, 1))


def _label_columns(dialect: Dialect, first_column: Fields, header: Fields, width: int) -> int:
    """pandas leaves their headings empty. R writes none, but so may a title, so there the labels must tell."""
    if len(header) == width > 1 and not header[0]:
        unnamed = sum(not name for name in header)
        return unnamed if unnamed < width and all(header[unnamed:]) else int(_counts(first_column))
    return int(len(header) == width - 1 > 0 and (_counts(first_column) or all(map(dialect.is_word, first_column))))


def _check_numbered_header(path: str, line: int, rows: list[Fields], files: Files) -> None:
    """pandas heads unnamed columns 0, 1, 2, and writes a point in every float; other programs write zero as 0."""
    top = rows[0]
    rising = all(map(str.isdecimal, top)) and all(float(left) < float(right) for left, right in pairwise(top))
    if not rising or len(rows) < 2 or _any_whole(rows[1:]) or (len(top) == 1 and top != ["0"]):
        return
    problem = f"starts '{' '.join(top[:4])}': put # before it if it is a header, or write decimal points if it is data"
    if len(top) > 2 and top[0] == "0" and _counts(top):
        raise line_error(path, line, problem)
    files.warn_once(path, f"line {line}, which was read as data, {problem}")


def _check_commas(path: str, line: int, rows: list[Fields], files: Files) -> None:
    """`1,5` is one number or two."""
    pairs = [" ".join(row) for row in rows]
    if not all(re.fullmatch(r"[-+]?\d+ \d+([eE][-+]?\d+)?", pair) for pair in pairs):
        return
    if any(re.fullmatch(r"-0 .*|.* 0\d.*|.*[eE].*|.* \d{6,}", pair) for pair in pairs):
        raise line_error(path, line, "may hold one number with a decimal comma or two numbers; use decimal points")
    if len(rows) > 1:
        files.warn_once(path, "read as two columns; if the commas are decimal marks, use points")
