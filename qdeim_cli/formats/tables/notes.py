"""What people write beside a table's numbers: a line of units, and columns of remarks."""

import re

from .dialect import Dialect, Fields

_SYMBOL = (
    r"(?:[GMkhdcmuµμn]?(?:m|s|g|N|Pa|J|W|V|A|K|Hz|L|l|mol|bar|rad|Wh|S|Ohm)|[°º]\s?[CFK]?|deg\w*|C|%|h|hr|min|sec"
    r"|d|days?|yr|ft|in|kts?|mph|psi|psu|PSU|atm|rpm|pp[mb]|dB|px|Nm|(?:met(?:er|re)|second|hour|kelvin|volt)s?)"
    r"(?:(?:\^|\*\*)?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\[.*\]|\(\D.*\)|\(1/.*\)|-+|1|(?:1/)?{_SYMBOL}(?:[ /*.·]{_SYMBOL})*")
_REMARKS = re.compile(r"(?:remark|comment|note|annotation|description)s?", re.IGNORECASE)
_STARTS_LIKE_NUMBER = re.compile(r"[-+.(<>~]*\d|#[A-Z]")  # or like a failed one, such as #REF!
_LATER_WORD = re.compile(r"\s[^\W\d]{3,}(?:\s\D|$)")  # too long for most units, and not the month within a date
_LETTER = re.compile(r"[^\W\d]")
_MISTYPED_NUMBER = re.compile(r".[\d.,]+")
_ROWS_TO_FIND_NUMBERS = 20
_ROWS_TO_FIND_REMARKS = 40


def are_units(fields: Fields) -> bool:
    """Tell whether most of the filled fields are units. A line of ones alone is data."""
    filled = [field for field in fields if field]
    units = [field for field in filled if _UNIT.fullmatch(field)]
    return 2 * len(units) > len(filled) and set(filled) != {"1"}


def are_units_like_numbers(dialect: Dialect, fields: Fields, below: Fields) -> bool:
    """Tell whether a line that passes for data is units, such as `1/s`, `-` and `1`.

    One of them must be no number, and stand above one.
    """
    stands_above_number = any(
        not dialect.is_numeric(field) and lower and dialect.is_numeric(lower)
        for field, lower in zip(fields, below, strict=False)
    )
    return stands_above_number and all(_UNIT.fullmatch(field) for field in fields if field)


def heads_remarks(name: str) -> bool:
    """Tell whether a heading announces remarks, as `notes` does."""
    return bool(_REMARKS.fullmatch(name))


def is_remark(dialect: Dialect, field: str) -> bool:
    """Tell whether a field is words, and not a mistyped number, a failed one, a date or a number with its unit."""
    if all(map(dialect.is_numeric, field.split())):
        return False
    if _STARTS_LIKE_NUMBER.match(field):
        return bool(_LATER_WORD.search(field))
    if not _LETTER.search(field) or _MISTYPED_NUMBER.fullmatch(field):
        return False
    return not dialect.is_numeric(field)


def mostly_remarks(dialect: Dialect, column: Fields) -> bool:
    """Tell whether more than half of the filled fields are remarks."""
    filled = [field for field in column if field]
    remarks = [field for field in filled if is_remark(dialect, field)]
    return 2 * len(remarks) > len(filled)


def ends_in_remarks(dialect: Dialect, header: Fields, rows: list[Fields]) -> bool:
    """Tell whether the last column holds remarks. Then a row may stop before it, or run on beyond it."""
    last = len(header) - 1
    has_row_labels = last >= 0 and not header[0]  # the heading above them is left empty
    if last < 1 or has_row_labels or any(len(row) < last for row in rows):
        return False
    tails = [row[last:] for row in rows if len(row) > last]
    is_announced = heads_remarks(header[last])
    if not any(any(tail) for tail in tails):
        return is_announced

    has_remarks = mostly_remarks(dialect, [tail[0] for tail in tails])
    if is_announced and not has_remarks:
        has_remarks = any(is_remark(dialect, " ".join(tail).strip()) for tail in tails)
    if not has_remarks:
        return False
    # Words in these places are row labels, or remarks that start earlier.
    return not any(mostly_remarks(dialect, [row[place] for row in rows]) for place in (0, last - 1))


def with_one_remark(dialect: Dialect, row: Fields, width: int) -> Fields:
    """Bring a row to `width` fields, by adding an empty remark or joining one that was split. Else leave it."""
    last = width - 1
    if len(row) < last:
        return row
    tail = row[last:]
    remark = " ".join(tail).strip()
    if len(tail) > 1:
        # After a separator, a number in the remark's place is more likely a value too many.
        has_extra_value = dialect.separator is not None and dialect.is_numeric(tail[0])
        if has_extra_value or not is_remark(dialect, remark):
            return row
    return [*row[:last], remark]


def first_remarked_row(dialect: Dialect, rows: list[Fields], first: int) -> int:
    """Move the start of the data up from `first`, over rows that passed for titles because of their remarks.

    Such rows have numbers where the data do, and a header above them. `first` is `len(rows)` if no data were found.
    """
    data = rows[first:] or rows[-1:]
    numeric_places = _find_numeric_places(dialect, data[:_ROWS_TO_FIND_NUMBERS])
    start = first
    while start > 0 and _has_numbers_at(dialect, rows[start - 1], numeric_places):
        start -= 1

    headers = rows[max(0, start - 2) : start]
    if not any(len(row) > len(numeric_places) and _are_names(dialect, row) for row in headers):
        return first
    for row in rows[start:first]:
        if not row[0] or not any(is_remark(dialect, field) for field in row):
            return first

    # A table of numbers alone has no remarks, unless its header says so.
    if any(heads_remarks(name) for row in headers for name in row):
        return start
    if any(not field or is_remark(dialect, field) for row in data[:_ROWS_TO_FIND_REMARKS] for field in row):
        return start
    return first


def _find_numeric_places(dialect: Dialect, rows: list[Fields]) -> list[int]:
    """Find the places that hold some number, and nothing else but gaps."""
    columns = zip(*rows, strict=False)
    return [place for place, column in enumerate(columns) if any(column) and all(map(dialect.is_numeric, column))]


def _has_numbers_at(dialect: Dialect, row: Fields, places: list[int]) -> bool:
    """Tell whether a row has a number or a gap at each of these places, and not only gaps."""
    fields = [row[place] for place in places if place < len(row)]
    return len(fields) == len(places) and any(fields) and all(map(dialect.is_numeric, fields))


def _are_names(dialect: Dialect, row: Fields) -> bool:
    return all(row) and not any(map(dialect.is_numeric, row))
