"""How a text table is written: its encoding, comments, separator and decimal mark."""

import codecs
import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from ...errors import QdeimError
from .dates import is_date

Line = tuple[int, str]  # its number, from 1, and its text; a plain tuple, since one is made for every line
Fields = list[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL_BYTE = re.compile(rb"[\x00-\x08\x0e-\x19]")
_UTF16_SHARE_OF_ZEROS = 0.8
_BATCH_CHARACTERS = 1 << 20
_LINE_OVERHEAD = 64  # what a line costs in a batch, beside its characters
_JUDGED_FIELDS = 24  # of each row, in choosing a dialect
LINES_IN_A_CELL = 20  # the most that a quoted cell may run on for
# A spreadsheet's #VALUE! or #DIV/0! is a failed number, not a comment. Nor is a # in quotes.
_COMMENT = re.compile(r'("[^"]*")|' r"(?:^|\s|(?<=\d))#(?![A-Z/0]+[!?]).*|^\s*(?:%|!|//).*|^sep=.$|\x1a")
_COMMENT_SIGNS = ("#", "%", "!", "//", "sep=", "\x1a", "\ufeff")
_SPACED_FIELD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')  # quoted, or bare
_OPEN_CELL = re.compile(r'(?:[^#]*[,;\s])?"(?:[^"]|"")*$')
_START_OF_ROW = re.compile(r"\s*[-+.]?\d[-+.\deE]*(?:[,;\t]|\s+[-+.\d]|\s*$)")
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[-+]?{_REAL}|(?:[-+]?{_REAL}(?=[-+]))?[-+]?{_REAL}?j", re.ASCII)
_PLAIN_NUMBERS = {  # by whether the decimal mark is a comma
    False: re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?", re.ASCII),
    True: re.compile(r"[-+]?\d+(?:,\d*)?(?:[eE][-+]?\d+)?", re.ASCII),
}
_WORDS = {"": "nan", "na": "nan", "n/a": "nan", "#n/a": "nan", "null": "nan", "true": "1", "false": "0"}
# Other programs' spellings of numbers, in lower case, and Python's for them. They are applied in this order.
_RESPELLINGS = (
    (re.compile(r"(?<=nan)\(\w+\)$"), ""),  # nan(ind), as Microsoft's C library prints it
    (re.compile(r"^\((.*[ij])\)$"), r"\1"),  # (1+2j); a real in brackets may be negative, so it stays
    (re.compile(r"\+-"), "-"),  # 1+-2j
    (re.compile(r"(?<=[\d.])\s*([-+])\s*"), r"\1"),  # 1 + 2j
    (re.compile(r"(?<=[\d.])d"), "e"),  # 1.0d+00
    (re.compile(r"(?<=[\d.nf])(?:\*?i|im)$"), "j"),  # 2i, 2*i and 2im
    (re.compile(r"^([-+]?\d*\.\d+)([-+]\d{3})$"), r"\1e\2"),  # 1.0-100, since Fortran drops the E before three digits
)
_BLANK = " \t\r\n,;\"'\ufeff\xa0"


def line_error(path: str, line: int, problem: str) -> QdeimError:
    return QdeimError(f"{path}: line {line} {problem}")


def encoding_of(head: bytes) -> str | None:
    """Tell a file's encoding from its first bytes. Return None if they are not text."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding

    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    pairs = len(head) // 2
    if pairs and head.count(0) <= pairs:
        if head[1::2].count(0) > _UTF16_SHARE_OF_ZEROS * pairs:
            return "utf-16-le"
        if head[::2].count(0) > _UTF16_SHARE_OF_ZEROS * pairs:
            return "utf-16-be"

    if _CONTROL_BYTE.search(head):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # the head may end within a character
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def with_whole_quotes(lines: Iterator[Line]) -> Iterator[Line]:
    """Join the lines of a spreadsheet's cell that holds line breaks. Blank ones take their place, to keep the count."""
    for line in lines:
        _, text = line
        if '"' in text and text.count('"') % 2 and _OPEN_CELL.match(text) and text[0] not in "#%!/":
            yield from _with_rest_of_cell(line, lines)
        else:
            yield line


def _with_rest_of_cell(first: Line, lines: Iterator[Line]) -> list[Line]:
    """Take lines until the quote that `first` opens is closed, and join them. If it never is, return them unjoined."""
    first_number, _ = first
    taken = [first]
    for number, text in islice(lines, LINES_IN_A_CELL):
        taken.append((number, text))
        if _START_OF_ROW.match(text):
            break  # the quote was never closed
        if text.count('"') % 2:
            joined = " ".join(part.rstrip("\r\n") for _, part in taken)
            blanks = [(later_number, "") for later_number, _ in taken[1:]]
            return [(first_number, joined), *blanks]
    return taken


def uncommented(lines: Iterable[Line], skipped: Callable[[int, str], None] | None = None) -> Iterator[Line]:
    """Yield the lines without their comments and line ends. Those that are left blank go to `skipped` instead.

    A line of tabs alone is kept, since it may be a row of empty fields.
    """
    for number, whole in lines:
        text = whole
        # This rules out most lines much faster than the pattern would. The s is that of Excel's `sep=;`.
        if text.lstrip()[:1] in "%!/s\ufeff" or "#" in text or "\x1a" in text:
            text = _COMMENT.sub(r"\1", text.replace("#N/A", "nan").lstrip("\ufeff"))
        if text.strip() or ("\t" in text and text == whole):
            yield number, text.rstrip("\r\n")
        elif skipped:
            skipped(number, whole)


def may_have_comments(text: str) -> bool:
    """Tell quickly, for many lines at once, whether `uncommented` could change one that is not blank."""
    # One character is found many times faster than several.
    return any(sign[-1] in text and sign in text for sign in _COMMENT_SIGNS)


def batches(lines: Iterable[Line]) -> Iterator[list[Line]]:
    """Group lines into lists of about a megabyte."""
    batch = []
    size = 0
    for line in lines:
        _, text = line
        batch.append(line)
        size += len(text) + _LINE_OVERHEAD
        if size > _BATCH_CHARACTERS:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def is_empty_row(text: str) -> bool:
    """Tell whether a line holds nothing but separators, quotes and white space."""
    return not text.strip(_BLANK)


@dataclass(frozen=True)
class Dialect:
    """How a table separates its fields and writes its numbers."""

    separator: str | None  # None is any white space
    decimal_comma: bool = False

    def fields(self, text: str) -> Fields:
        """Split a line, and take the quotes and padding off its fields."""
        if self.separator is None:
            if '"' not in text:
                return text.split()
            return [quoted or bare for quoted, bare in _SPACED_FIELD.findall(text)]
        if '"' in text:
            fields = next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))
        else:
            fields = text.split(self.separator)
        return [field.strip() for field in fields]

    def field_at(self, text: str, place: int) -> str:
        """Return one field without splitting the rest of the line. It is empty if the line ends before it."""
        fields = self.fields(text) if '"' in text else text.split(self.separator, place + 1)
        return fields[place].strip() if place < len(fields) else ""

    def number(self, field: str) -> complex | None:
        """Return the value of a field, NaN for a missing one, and None for what is not a number."""
        if _PLAIN_NUMBERS[self.decimal_comma].fullmatch(field):
            return float(field.replace(",", "."))
        if field[:1].isalpha() and field[0] not in "fintFINT":  # as in false, inf, nan and true
            return None
        word = field.lower().replace("\u2212", "-")
        if self.decimal_comma:
            if "." in word:
                return None
            word = word.replace(",", ".")
        word = _WORDS.get(word, word)
        if not _NUMBER.fullmatch(word):
            for pattern, replacement in _RESPELLINGS:
                word = pattern.sub(replacement, word)
        if word == "j" or not _NUMBER.fullmatch(word):
            return None
        return complex(word)

    def is_numeric(self, field: str) -> bool:
        """Tell whether a field is a number or a missing value. An empty field is the latter."""
        return self.number(field) is not None

    def is_word(self, field: str) -> bool:
        return field[:1].isalpha() and not self.is_numeric(field)

    def is_blank(self, text: str, width: int) -> bool:
        """Tell whether a line is white space, other than tabs that make up a row of `width` empty fields."""
        if text.strip():
            return False
        is_row = self.separator == "\t" and text.count("\t") == width - 1
        return not is_row


# In order of preference, for text that several read equally well.
_DIALECTS = (
    Dialect(","),
    Dialect(";"),
    Dialect("\t"),
    Dialect(None),
    Dialect(";", decimal_comma=True),
    Dialect("\t", decimal_comma=True),
    Dialect(None, decimal_comma=True),
    Dialect(",", decimal_comma=True),
    Dialect("|"),
)


def dialect_of(sample: list[str], candidates: Sequence[Dialect] = _DIALECTS) -> Dialect:
    """Find the candidate that reads most of the sample as numbers, and the first of those that do equally well."""
    perfect = _Merit(numbers=2 * len(sample), separates=True)
    best = Dialect(None)
    best_merit = _Merit(numbers=-1.0, separates=False)
    for dialect in candidates:
        if dialect.separator and not any(dialect.separator in text for text in sample):
            continue
        merit = _rate_dialect(dialect, sample)
        if merit > best_merit:
            best = dialect
            best_merit = merit
        if merit == perfect:
            break
    return best


class _Merit(NamedTuple):
    """How well a dialect reads a sample. The second field breaks ties in the first."""

    numbers: float  # up to 2 for each row
    separates: bool  # tabs that only align leave a column that is always empty


def _rate_dialect(dialect: Dialect, sample: list[str]) -> _Merit:
    rows = [dialect.fields(text)[:_JUDGED_FIELDS] for text in sample if not is_empty_row(text)]
    numbers = sum(_rate_row(dialect, row) for row in rows)
    if dialect.separator != "\t":
        return _Merit(numbers, separates=True)
    columns = zip(*rows, strict=False)
    return _Merit(numbers, separates=all(any(column) for column in columns))


def _rate_row(dialect: Dialect, row: list[str]) -> float:
    """Return the share of numbers, plus 1 if they are all or a date stands beside them."""
    others = [field for field in row if not dialect.is_numeric(field)]
    share = (len(row) - len(others)) / len(row)
    # Blanks would split a date from its time of day in any table, so that shows nothing.
    dated = share > 0 and dialect.separator is not None and any(map(is_date, others))
    return share + 1 if dated or not others else share
