"""What people write beside a table's numbers: a line of units, and columns of remarks."""

import re

from .dialect import Dialect

Fields = list[str]

_SYMBOL = (
    r"(?:[GMkhdcmuµμn]?(?:m|s|g|N|Pa|J|W|V|A|K|Hz|L|l|mol|bar|rad|Wh|S|Ohm)|[°º]\s?[CFK]?|deg\w*|C|%|h|hr|min|sec"
    r"|d|days?|yr|ft|in|kts?|mph|psi|psu|PSU|atm|rpm|pp[mb]|dB|px|Nm|(?:met(?:er|re)|second|hour|kelvin|volt)s?)"
    r"(?:(?:\^|\*\*)?-?\d|[²³])?"
)
_UNIT = re.compile(rf"\[.*\]|\(\D.*\)|\(1/.*\)|-+|1|(?:1/)?{_SYMBOL}(?:[ /*.·]{_SYMBOL})*")
_REMARKS = re.compile(r"(?:remark|comment|note|annotation|description)s?", re.IGNORECASE)


def are_units(fields: Fields) -> bool:
    filled = [field for field in fields if field]
    return 2 * sum(bool(_UNIT.fullmatch(field)) for field in filled) > len(filled) and set(filled) != {"1"}


def are_units_like_numbers(dialect: Dialect, fields: Fields, below: Fields) -> bool:
    """`1/s`, `-` and `1` pass for a first row of data, but for the numbers below them."""
    odd = [place for place, field in enumerate(fields) if not dialect.is_numeric(field)]
    above_numbers = any(field and dialect.is_numeric(field) for place in odd for field in below[place : place + 1])
    return above_numbers and all(_UNIT.fullmatch(field) for field in fields if field)


def heads_remarks(name: str) -> bool:
    return bool(_REMARKS.fullmatch(name))


def is_remark(dialect: Dialect, field: str) -> bool:
    """Words, and not a mistyped number, a failed one, a date or a number with its unit."""
    if all(map(dialect.is_numeric, field.split())):
        return False
    if re.match(r"[-+.(<>~]*\d|#[A-Z]", field):
        return bool(re.search(r"\s[^\W\d]{3,}(?:\s\D|$)", field))
    return bool(re.search(r"[^\W\d]", field)) and not re.fullmatch(r".[\d.,]+", field) and not dialect.is_numeric(field)


def mostly_remarks(dialect: Dialect, column: Fields) -> bool:
    return 2 * sum(is_remark(dialect, field) for field in column) > sum(map(bool, column))


def ends_in_remarks(dialect: Dialect, header: Fields, rows: list[Fields]) -> bool:
    """Then a row may stop before its last column, or run on beyond it."""
    last = len(header) - 1
    if last < 1 or not header[0] or any(len(row) < last for row in rows):
        return False
    if not any(field for row in rows for field in row[last:]):
        return heads_remarks(header[last])
    if not mostly_remarks(dialect, [row[last] for row in rows if len(row) > last]):
        tails = (" ".join(row[last:]).strip() for row in rows)
        if not (heads_remarks(header[last]) and any(is_remark(dialect, tail) for tail in tails)):
            return False
    # Words in these places are row labels, or remarks that start earlier.
    return not any(mostly_remarks(dialect, [row[place] for row in rows]) for place in (0, last - 1))


def with_one_remark(dialect: Dialect, row: Fields, width: int) -> Fields:
    """A row whose last column holds remarks, at the table's width if it can be."""
    tail = row[width - 1 :]
    remark = " ".join(tail).strip()
    # After a separator, a number in the remark's place is more likely a value too many.
    runs_on = is_remark(dialect, remark) and not (dialect.separator and dialect.is_numeric(tail[0]))
    return [*row[: width - 1], remark] if len(row) >= width - 1 and (len(tail) < 2 or runs_on) else row


def first_remarked_row(dialect: Dialect, rows: list[Fields], first: int) -> int:
    """Rows with many words pass for titles. Below a header, those with numbers in the right places are data."""
    below = rows[min(first, len(rows) - 1) :][:20]
    columns = [[row[place] for row in below if row[place]] for place in range(min(map(len, below)))]
    numeric = [place for place, column in enumerate(columns) if column and all(map(dialect.is_numeric, column))]

    def fits(row: Fields) -> bool:
        fields = [row[place] for place in numeric if place < len(row)]
        return len(fields) == len(numeric) and any(fields) and all(map(dialect.is_numeric, fields))

    start = first
    while start and fits(rows[start - 1]):
        start -= 1
    headers = rows[max(0, start - 2) : start]
    named = any(len(row) > len(numeric) and all(row) and not any(map(dialect.is_numeric, row)) for row in headers)
    worded = all(row[0] and any(is_remark(dialect, field) for field in row) for row in rows[start:first])
    # A table of numbers alone has no remarks, unless its header says so.
    expected = any(heads_remarks(name) for row in headers for name in row) or any(
        is_remark(dialect, field) or not field for row in rows[first : first + 40] or below for field in row
    )
    return start if named and worded and expected else first
