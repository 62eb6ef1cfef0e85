"""Where the data start in a text table, below its titles and header."""

import re

from ..files import Files
from .dates import is_clock, is_date
from .dialect import Dialect, Line, line_error
from .headings import heading
from .notes import Fields, are_units, are_units_like_numbers, first_remarked_row

SAMPLE_LINES = 40
# What Fortran, spreadsheets and people write where a number failed.
_FAILED_NUMBER = re.compile(r"\*+|--?|\?|#.+")


def first_row(path: str, dialect: Dialect, sample: list[Line], files: Files, plain: bool) -> int:
    last = dialect.fields(sample[-1][1])
    first = next((place for place, (_, text) in enumerate(sample) if _starts_data(dialect, text, last)), len(sample))
    rows = [dialect.fields(text) for _, text in sample[: first + SAMPLE_LINES]]
    above = rows[first - 1] if first else []
    headed = len(above) > 1 and 0 <= len(last) - len(above) <= 1 and all(above[1:])
    if not (plain or headed) and first < len(rows) - 1 and _is_header(dialect, rows[first], [rows[first + 1], last]):
        below = rows[first + 1]
        has_units = first + 2 < len(rows) and are_units(below) and not all(map(dialect.is_numeric, below))
        return first + 1 + has_units
    if 0 < first < len(rows) - 1 and are_units_like_numbers(dialect, *rows[first : first + 2]):
        files.warn_once(path, f"line {sample[first][0]} was taken for units, and skipped")
        return first + 1
    first = first_remarked_row(dialect, rows, first)
    if first == len(sample):
        raise line_error(path, sample[0][0], f"starts '{sample[0][1][:40]}', and no row of numbers follows")
    return first


def _starts_data(dialect: Dialect, text: str, last_row: Fields) -> bool:
    """Judged loosely, so that a first row with a typing error is reported and not skipped as a header."""
    fields = dialect.fields(text)
    filled = [field for field in fields if field]
    if not fields[0] and last_row[0] and len(filled) + 1 == len(fields) == len(last_row):
        return False  # a header above row labels, as pandas writes it
    full_width = len(filled) == len(last_row)
    # A title may hold numbers, but then it has words and seldom the table's width.
    wordy = any(not dialect.is_numeric(field) and re.search(r"[^\W\d]{3}", field) for field in fields)
    decimals = sum("." in field and dialect.is_numeric(field) for field in fields)
    if wordy and not full_width and decimals < max(2, len(last_row)):
        return False
    alike = sum(
        dialect.is_numeric(field)
        or bool(re.fullmatch(r"[-+.]?\d\S*", field) or (full_width and _FAILED_NUMBER.fullmatch(field)))
        for field in filled
    )
    return 2 * alike >= len(filled) > 0


def first_dated_row(dialect: Dialect, sample: list[Line]) -> tuple[int, int] | None:
    """Its index, and the place of its date."""
    rows = _leading_fields(dialect, sample)
    places = sorted({place for row in rows[-2:] for place, field in enumerate(row[:40]) if is_date(field)})
    for place in places:
        column = [row[place] if place < len(row) else "" for row in rows]
        dated = [*map(is_date, column), True]
        first = next((at for at in range(len(rows)) if dated[at] and dated[at + 1]), None)
        if first is None or 2 * sum(dated[first:-1]) <= len(rows) - first:
            continue
        named = next((at for at in range(first) if heading(column[at]).role == "time"), first)
        # A row whose date is missing or mistyped must be reported, and not taken for the header.
        while first and len(above := rows[first - 1]) == len(rows[first]) and _has_number(dialect, above):
            if named >= first - 1 and not re.search(r"\d\d", above[place]):
                break
            first -= 1
        return first, place
    return None


def _is_header(dialect: Dialect, row: Fields, lower_rows: list[Fields]) -> bool:
    """As `time,1234,5678` or `lat,lon,2020,2021` is."""
    roles = [heading(field).role for field in row[:4]]
    return any(
        role == "label" or (role and (dialect.is_numeric(field) or field[:1].isdigit()))
        for lower in lower_rows
        if len(lower) == len(row)
        for role, field in zip(roles, lower, strict=False)
    )


def _has_number(dialect: Dialect, row: Fields) -> bool:
    return any(field and dialect.is_numeric(field) for field in row)


def _leading_fields(dialect: Dialect, sample: list[Line]) -> list[Fields]:
    """The rows from the top to well into the data."""
    rows, numbered = [], 0
    for _, text in sample:
        rows.append(dialect.fields(text))
        numbered = numbered + 1 if any(field[:1].isdigit() for field in rows[-1]) else 0
        if numbered > SAMPLE_LINES:
            break
    return rows


def date_fields_of(row: Fields, place: int) -> list[int]:
    timeless = is_date(row[place]) and ":" not in row[place]
    return [place, *[at for at in (place + 1, place - 1) if timeless and 0 <= at < len(row) and is_clock(row[at])][:1]]
