"""Where the data start in a text table, below its titles and header.

The *sample* is the top of the file, without comments and empty lines. An *index* counts its lines from 0.
"""

import re
from typing import NamedTuple

from ..files import Files
from .dates import is_clock, is_date
from .dialect import Dialect, Fields, Line, line_error
from .headings import parse_heading
from .notes import are_units, are_units_like_numbers, first_remarked_row

SAMPLE_LINES = 40
# What Fortran, spreadsheets and people write where a number failed.
_FAILED_NUMBER = re.compile(r"\*+|--?|\?|#.+")
_LIKE_NUMBER = re.compile(r"[-+.]?\d\S*")
_THREE_LETTERS = re.compile(r"[^\W\d]{3}")
_TWO_DIGITS = re.compile(r"\d\d")
_PLACES_FOR_DATES = 40  # how far along a row a date is looked for
_PLACES_FOR_ROLES = 4


class DatedRow(NamedTuple):
    sample_index: int
    date_place: int


def find_first_row(path: str, dialect: Dialect, sample: list[Line], files: Files, plain: bool) -> int:
    """Return the index of the first row of a table without dates."""
    texts = [text for _, text in sample]
    last_row = dialect.fields(texts[-1])
    first = next((index for index, text in enumerate(texts) if _starts_data(dialect, text, last_row)), len(texts))
    rows = [dialect.fields(text) for text in texts[: first + SAMPLE_LINES]]

    # What looks like the first row may yet be a header or units. The row below it tells.
    if first + 1 < len(rows):
        row = rows[first]
        below = rows[first + 1]
        has_header = first > 0 and _fits_as_header(rows[first - 1], len(last_row))
        if not plain and not has_header and _is_header_of_numbers(dialect, row, [below, last_row]):
            has_units = first + 2 < len(rows) and are_units(below) and not all(map(dialect.is_numeric, below))
            return first + 2 if has_units else first + 1
        if first > 0 and are_units_like_numbers(dialect, row, below):
            number, _ = sample[first]
            files.warn_once(path, f"line {number} was taken for units, and skipped")
            return first + 1

    first = first_remarked_row(dialect, rows, first)
    if first == len(sample):
        number, text = sample[0]
        raise line_error(path, number, f"starts '{text[:40]}', and no row of numbers follows")
    return first


def _fits_as_header(fields: Fields, width: int) -> bool:
    """Tell whether a line has a name for each of `width` fields, except perhaps for row labels."""
    return len(fields) > 1 and len(fields) in (width, width - 1) and all(fields[1:])


def _starts_data(dialect: Dialect, text: str, last_row: Fields) -> bool:
    """Tell whether a line looks like a row.

    It is judged loosely, so that a first row with a typing error is reported and not skipped as a header.
    """
    fields = dialect.fields(text)
    filled = [field for field in fields if field]
    width = len(last_row)
    lacks_only_first = not fields[0] and all(fields[1:])
    if lacks_only_first and len(fields) == width and last_row[0]:
        return False  # a header above row labels, as pandas writes it

    # A title may hold numbers, but then it has words and seldom the table's width.
    is_full_width = len(filled) == width
    has_words = any(not dialect.is_numeric(field) and _THREE_LETTERS.search(field) for field in fields)
    if has_words and not is_full_width:
        decimals = [field for field in fields if "." in field and dialect.is_numeric(field)]
        if len(decimals) < max(2, width):
            return False

    like_numbers = [field for field in filled if _passes_for_number(dialect, field, may_have_failed=is_full_width)]
    return bool(filled) and 2 * len(like_numbers) >= len(filled)


def _passes_for_number(dialect: Dialect, field: str, may_have_failed: bool) -> bool:
    if dialect.is_numeric(field) or _LIKE_NUMBER.fullmatch(field):
        return True
    return may_have_failed and bool(_FAILED_NUMBER.fullmatch(field))


def find_first_dated_row(dialect: Dialect, sample: list[Line]) -> DatedRow | None:
    """Find the first row of a table with a column of dates. Return None if it has no such column."""
    rows = _split_top_rows(dialect, sample)
    places = {place for row in rows[-2:] for place, field in enumerate(row[:_PLACES_FOR_DATES]) if is_date(field)}
    for place in sorted(places):
        column = [row[place] if place < len(row) else "" for row in rows]
        first = _find_start_of_dates(column)
        if first is None:
            continue
        # A row whose date is missing or mistyped must be reported, and not taken for the header.
        while first > 0 and _is_row_with_bad_date(dialect, rows, column, first - 1):
            first -= 1
        return DatedRow(first, place)
    return None


def _find_start_of_dates(column: Fields) -> int | None:
    """Find the first date that another follows, or that ends the column. Most fields from there on must be dates."""
    is_dated = [is_date(field) for field in column]
    last = len(column) - 1
    for index in range(len(column)):
        if is_dated[index] and (index == last or is_dated[index + 1]):
            rest = is_dated[index:]
            return index if 2 * sum(rest) > len(rest) else None
    return None


def _is_row_with_bad_date(dialect: Dialect, rows: list[Fields], dates: Fields, index: int) -> bool:
    """Tell whether the line just above the data belongs to them. `dates` has each line's field in the dates' place."""
    row = rows[index]
    if len(row) != len(rows[index + 1]) or not _has_number(dialect, row):
        return False
    is_below_header = any(parse_heading(field).role == "time" for field in dates[:index])
    return is_below_header or bool(_TWO_DIGITS.search(dates[index]))


def _is_header_of_numbers(dialect: Dialect, row: Fields, lower_rows: list[Fields]) -> bool:
    """Tell whether a line that is mostly numbers is a header, as `time,1234,5678` or `lat,lon,2020,2021` is."""
    roles = [parse_heading(field).role for field in row[:_PLACES_FOR_ROLES]]
    for lower in lower_rows:
        if len(lower) != len(row):
            continue
        for role, field in zip(roles, lower, strict=False):
            if role == "label":
                return True
            if role and (dialect.is_numeric(field) or field[:1].isdigit()):
                return True
    return False


def _has_number(dialect: Dialect, row: Fields) -> bool:
    return any(field and dialect.is_numeric(field) for field in row)


def _split_top_rows(dialect: Dialect, sample: list[Line]) -> list[Fields]:
    """Split the lines from the top to well into the data, which shows as a run of lines with numbers."""
    rows = []
    run_length = 0
    for _, text in sample:
        row = dialect.fields(text)
        rows.append(row)
        if any(field[:1].isdigit() for field in row):
            run_length += 1
        else:
            run_length = 0
        if run_length > SAMPLE_LINES:
            break
    return rows


def find_date_places(row: Fields, date_place: int) -> list[int]:
    """Return the place of the date, and then that of the time of day if it stands beside it."""
    date = row[date_place]
    if is_date(date) and ":" not in date:
        for place in (date_place + 1, date_place - 1):
            if 0 <= place < len(row) and is_clock(row[place]):
                return [date_place, place]
    return [date_place]
