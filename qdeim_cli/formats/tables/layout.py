"""Where the numbers are in a text table: below which titles and header, and beside which labels.

The *titles* are all the lines above the data, comments included. The header is found among them.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import NamedTuple

from ..files import Files
from .dialect import Dialect, Fields, Line, batches, dialect_of, is_empty_row, line_error, uncommented
from .headings import ColumnNames, find_names_in_titles, parse_heading, strip_comment_signs
from .notes import are_units, ends_in_remarks, heads_remarks, mostly_remarks, with_one_remark
from .source import TextSource
from .start import SAMPLE_LINES, find_date_places, find_first_dated_row, find_first_row

_MOST_TOP_LINES = 1000
_COUNTING_ROWS = 5  # fewer may count by chance
_TWO_WHOLE_NUMBERS = re.compile(r"[-+]?\d+ \d+([eE][-+]?\d+)?")
# What suggests that such a pair is one decimal: minus zero, a leading zero, an exponent, or many digits.
_SPLIT_DECIMAL = re.compile(r"-0 .*|.* 0\d.*|.*[eE].*|.* \d{6,}")


@dataclass(frozen=True)
class TextLayout:
    """What the parsers must know of a table. It is judged from the top of the file alone."""

    dialect: Dialect
    first_line: int  # of the data
    field_count: int  # in each row
    columns: slice  # of the fields: without row labels, or the empty field after a trailing separator
    header: Fields  # of `columns`
    word_places: list[int]  # row labels, and then dates and columns of words
    may_start_with_labels: bool  # the first column is read as data, but looks like row numbers
    other_names: Fields  # of `columns`, from a second line of the header
    ends_in_remarks: bool
    date_places: list[int]  # the date, and the time of day if that stands apart


def warn_of_empty_row(files: Files, path: str, line: int) -> None:
    files.warn_once(path, f"skipped the empty row at line {line}; if it is a row of missing values, fill it with nan")


class _Top(NamedTuple):
    """The start of a table."""

    dialect: Dialect
    first_line: int  # of the data
    rows: list[Fields]  # the first few
    date_place: int | None
    line_above: Line | None  # the last before the data that is neither a comment nor empty


def find_layout(source: TextSource, files: Files, plain: bool) -> TextLayout | None:
    """Find the layout from the top of the file. Return None if it has nothing but comments and blank lines."""
    top = _read_top(source, files, plain)
    if top is None:
        return None
    dialect = top.dialect
    date_places = [] if top.date_place is None else find_date_places(top.rows[0], top.date_place)
    titles = _read_titles(source, files, top)
    names, other_names = _find_column_names(top, titles, date_places, plain)

    has_remarks = ends_in_remarks(dialect, names, top.rows)
    if has_remarks:
        width = len(names)
        rows = [with_one_remark(dialect, row, width) for row in top.rows]
    else:
        width = len(top.rows[0])
        rows = top.rows

    start = _count_label_columns(dialect, rows, names, width)
    if start:
        _check_header_above_labels(source.path, top, names)
    stop = width - 1 if _ends_in_separator(rows, names, width) else width
    header = _header_of_columns(names, start, stop, width)
    if not header:
        if dialect.separator == ",":
            _check_commas(source.path, top.first_line, rows, files)
        _check_numbered_header(source.path, top.first_line, rows, files)

    word_places = list(range(start))
    for place in range(start, stop):
        if place in date_places or _holds_words(dialect, rows, place, has_header=bool(header)):
            word_places.append(place)
    full_rows = [row[start:stop] for row in rows if len(row) >= stop]
    return TextLayout(
        dialect=dialect,
        first_line=top.first_line,
        field_count=width,
        columns=slice(start, stop),
        header=header,
        word_places=word_places,
        may_start_with_labels=stop - start > 1 and _may_start_with_row_numbers(full_rows),
        other_names=other_names[start:stop] if header else [],
        ends_in_remarks=has_remarks,
        date_places=date_places,
    )


def _read_top(source: TextSource, files: Files, plain: bool) -> _Top | None:
    """Find the dialect and the first rows. Return None if the file holds nothing."""
    lines = islice(uncommented(source.lines()), _MOST_TOP_LINES)
    filled_lines = ((number, text) for number, text in lines if not is_empty_row(text))
    sample = next(batches(filled_lines), [])
    if not sample:
        return None
    texts = [text for _, text in sample]
    dialect = dialect_of(texts[-SAMPLE_LINES:])
    if not plain and dialect.separator is None and _is_tabbed_series(texts):
        dialect = Dialect("\t", dialect.decimal_comma)  # a column that is always empty is a sensor, not alignment

    dated = None if plain else find_first_dated_row(dialect, sample)
    first = dated.sample_index if dated else find_first_row(source.path, dialect, sample, files, plain)
    first_line, _ = sample[first]
    return _Top(
        dialect=dialect,
        first_line=first_line,
        rows=[dialect.fields(text) for text in texts[first : first + SAMPLE_LINES]],
        date_place=dated.date_place if dated else None,
        line_above=sample[first - 1] if first else None,
    )


def _is_tabbed_series(texts: list[str]) -> bool:
    """Tell whether the first line names a time and more, and all lines have as many tabs."""
    names = texts[0].split("\t")
    if len(names) < 2 or not all(names) or parse_heading(names[0]).role != "time":
        return False
    return all(text.count("\t") == len(names) - 1 for text in texts)


def _read_titles(source: TextSource, files: Files, top: _Top) -> list[str]:
    """Return the lines above the data that hold anything, comments included."""
    lines = islice(source.lines(), top.first_line - 1)
    above = [(number, text) for number, text in lines if not top.dialect.is_blank(text, len(top.rows[0]))]
    if above:
        last_number, last_text = above[-1]
        if is_empty_row(last_text):
            warn_of_empty_row(files, source.path, last_number)
    return [text for _, text in above if not is_empty_row(text)]


def _find_column_names(top: _Top, titles: list[str], date_places: list[int], plain: bool) -> ColumnNames:
    """Find the header, and move its names to the fields that they stand for."""
    header = _split_header(top.dialect, titles, top.rows)
    names = header.names
    row = top.rows[0]
    if len(names) == len(row) - 1:
        if len(date_places) > 1 and top.dialect.separator is None:
            _, clock_place = date_places  # the time of day shares the date's heading
            return header._replace(names=[*names[:clock_place], "", *names[clock_place:]])
        if top.date_place == 0 and names and row[-1] and not parse_heading(names[0]).role:
            return header._replace(names=["", *names])  # as R writes row labels
    if plain or ends_in_remarks(top.dialect, names, top.rows):
        return header
    width = len(row)
    if not row[-1] and len(names) != len(row):
        width -= 1  # a trailing separator
    return find_names_in_titles(titles, names, width) or header


def _check_header_above_labels(path: str, top: _Top, names: Fields) -> None:
    """Refuse a header of numbers above row labels, unless something shows that it is not a row with a gap."""
    if top.line_above is None or top.date_place is not None:
        return
    number, text = top.line_above
    if top.dialect.fields(text) != names or not all(map(top.dialect.is_numeric, names)):
        return
    if not (_counts_up(names[1:]) or _counts_up([row[0] for row in top.rows])):
        problem = "lacks its first value; mend it, or put # before the line if it is a header above row labels"
        raise line_error(path, number, problem)


def _ends_in_separator(rows: list[Fields], names: Fields, width: int) -> bool:
    """Tell whether the last field is empty in every row, and has no name."""
    is_named = len(names) >= width and bool(names[width - 1])
    return width > 1 and not is_named and not any(row[-1] for row in rows)


def _header_of_columns(names: Fields, start: int, stop: int, width: int) -> Fields:
    """Return the names of the fields from `start` to `stop`, or none if their number shows them to be a title."""
    if len(names) < stop:
        names = [""] * start + names
    return names[start:stop] if len(names) in (stop, width) else []


def _split_header(dialect: Dialect, titles: list[str], rows: list[Fields]) -> ColumnNames:
    """Split the last two titles, even if they are comments, and tell which of them holds the names."""
    if not titles:
        return ColumnNames([], [])
    lines = [dialect.fields(strip_comment_signs(text.rstrip("\r\n"))) for text in titles[-2:]]
    if len(lines) == 1 or not any(lines[0]):
        return ColumnNames(lines[-1], [])
    upper, lower = lines
    if _are_names_above_units(dialect, upper, lower, rows):
        header = ColumnNames(names=upper, other_line=lower)
    else:
        header = ColumnNames(names=lower, other_line=upper)
    if len(upper) != len(lower):
        return header._replace(other_line=[])
    return header


def _are_names_above_units(dialect: Dialect, upper: Fields, lower: Fields, rows: list[Fields]) -> bool:
    if len(upper) != len(rows[0]) and not ends_in_remarks(dialect, upper, rows):
        return False
    if len(lower) > len(upper) or not all(upper[1:]):
        return False
    if not upper[0] and are_units(lower[:1]):
        return False  # only row labels go unnamed, and they have no unit
    return are_units(lower) and not are_units(upper)


def _holds_words(dialect: Dialect, rows: list[Fields], place: int, has_header: bool) -> bool:
    """Tell whether the fields at a place are words, by the first rows."""
    if place < len(rows[0]) and has_header and rows[0][place] and dialect.is_numeric(rows[0][place]):
        return False  # the usual case, which wide tables need to be quick
    column = [row[place] for row in rows if place < len(row) and row[place]]
    if has_header:
        return bool(column) and not any(map(dialect.is_numeric, column))
    # Without names, the first row may be a header of times with one word in it.
    return place > 0 and len(rows) > 1 and mostly_remarks(dialect, column) and not heads_remarks(rows[0][place])


def _may_start_with_row_numbers(rows: list[Fields]) -> bool:
    """Tell whether the first column counts the rows, or holds distinct whole numbers where no other column has any."""
    if len(rows) < _COUNTING_ROWS:
        return False
    first_column = [row[0] for row in rows]
    if _counts_up(first_column):
        return True
    are_distinct = len(set(first_column)) == len(first_column)
    return are_distinct and all(map(str.isdigit, first_column)) and not _has_whole_number(row[1:] for row in rows)


def _has_whole_number(rows: Iterable[Fields]) -> bool:
    return any(field.lstrip("-").isdigit() for row in rows for field in row)


def _counts_up(fields: Fields) -> bool:
    """Tell whether the fields count up from 0 or from 1."""
    return any(fields == [str(first + place) for place in range(len(fields))] for first in (0, 1))


def _count_label_columns(dialect: Dialect, rows: list[Fields], names: Fields, width: int) -> int:
    """Count the columns of unnamed row labels at the start of each row."""
    if width < 2:
        return 0
    first_column = [row[0] for row in rows]
    if len(names) == width and not names[0]:  # pandas leaves their headings empty
        unnamed = names.count("")
        if unnamed < width and all(names[unnamed:]):
            return unnamed
        return 1 if _counts_up(first_column) else 0
    if len(names) == width - 1:  # R writes no heading; but a title may be as long, so the labels must tell
        if _ends_in_separator(rows, names, width):
            return 0  # that is why the rows are longer than the header
        are_labels = _counts_up(first_column) or all(map(dialect.is_word, first_column))
        return 1 if are_labels else 0
    return 0


def _check_numbered_header(path: str, line: int, rows: list[Fields], files: Files) -> None:
    """Refuse a first row of 0, 1, 2 above decimals, and warn of other rising whole numbers there.

    pandas heads unnamed columns so, and writes a point in every float. But other programs write zero as 0.
    """
    top = rows[0]
    rising = all(map(str.isdecimal, top)) and all(float(left) < float(right) for left, right in pairwise(top))
    if not rising or len(rows) < 2 or _has_whole_number(rows[1:]):
        return
    if len(top) == 1 and top[0] != "0":
        return
    problem = f"starts '{' '.join(top[:4])}': put # before it if it is a header, or write decimal points if it is data"
    if len(top) > 2 and top[0] == "0" and _counts_up(top):
        raise line_error(path, line, problem)
    files.warn_once(path, f"line {line}, which was read as data, {problem}")


def _check_commas(path: str, line: int, rows: list[Fields], files: Files) -> None:
    """Refuse or warn of a table whose rows are all like `1,5`, which is one number or two."""
    pairs = [" ".join(row) for row in rows]
    if not all(_TWO_WHOLE_NUMBERS.fullmatch(pair) for pair in pairs):
        return
    if any(_SPLIT_DECIMAL.fullmatch(pair) for pair in pairs):
        raise line_error(path, line, "may hold one number with a decimal comma or two numbers; use decimal points")
    if len(rows) > 1:
        files.warn_once(path, "read as two columns; if the commas are decimal marks, use points")
