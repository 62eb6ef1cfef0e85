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

Line = tuple[int, str]  # its number, from 1, and its text

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BATCH_CHARACTERS = 1 << 20
_JUDGED_FIELDS = 24
LINES_IN_A_CELL = 20
# A spreadsheet's #VALUE! or #DIV/0! is a failed number, not a comment. Nor is a # in quotes.
_COMMENT = re.compile(r'("[^"]*")|' r"(?:^|\s|(?<=\d))#(?![A-Z/0]+[!?]).*|^\s*(?:%|!|//).*|^sep=.$|\x1a")
_COMMENT_SIGNS = ("#", "%", "!", "//", "sep=", "\x1a", "\ufeff")
_OPEN_CELL = re.compile(r'(?:[^#]*[,;\s])?"(?:[^"]|"")*$')
_START_OF_ROW = re.compile(r"\s*[-+.]?\d[-+.\deE]*(?:[,;\t]|\s+[-+.\d]|\s*$)")
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[-+]?{_REAL}|(?:[-+]?{_REAL}(?=[-+]))?[-+]?{_REAL}?j", re.ASCII)
_PLAIN_NUMBERS = {  # by whether the decimal mark is a comma
    False: re.compile(r"[-+]?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?", re.ASCII),
    True: re.compile(r"[-+]?\d+(?:,\d*)?(?:[eE][-+]?\d+)?", re.ASCII),
}
_WORDS = {"": "nan", "na": "nan", "n/a": "nan", "#n/a": "nan", "null": "nan", "true": "1", "false": "0"}
_BLANK = " \t\r\n,;\"'\ufeff\xa0"


def line_error(path: str, line: int, problem: str) -> QdeimError:
    return QdeimError(f"{path}: line {line} {problem}")


def encoding_of(head: bytes) -> str | None:
    """None if these first bytes are not text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = len(head) // 2
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if pairs and zeros.count(0) > 0.8 * pairs and head.count(0) <= pairs:
            return encoding
    if re.search(rb"[\x00-\x08\x0e-\x19]", head):
        return None
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def with_whole_quotes(lines: Iterator[Line]) -> Iterator[Line]:
    """Join the lines of a spreadsheet's cell that holds line breaks. Blank ones take their place, to keep the count."""
    for line in lines:
        text = line[1]
        if '"' in text and text.count('"') % 2 and _OPEN_CELL.match(text) and text[0] not in "#%!/":
            yield from _with_rest_of_cell(line, lines)
        else:
            yield line


def _with_rest_of_cell(first: Line, lines: Iterator[Line]) -> list[Line]:
    taken = [first]
    for number, text in islice(lines, LINES_IN_A_CELL):
        taken.append((number, text))
        if _START_OF_ROW.match(text):
            break  # the quote was never closed
        if text.count('"') % 2:
            whole = " ".join(part.rstrip("\r\n") for _, part in taken)
            return [(first[0], whole), *((later, "") for later, _ in taken[1:])]
    return taken


def uncommented(lines: Iterable[Line], skipped: Callable[[int, str], None] | None = None) -> Iterator[Line]:
    for number, whole in lines:
        text = whole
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
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line[1]) + 64
        if size > _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def is_empty_row(text: str) -> bool:
    """Separators alone."""
    return not text.strip(_BLANK)


@dataclass(frozen=True)
class Dialect:
    separator: str | None  # None is any white space
    decimal_comma: bool = False

    def fields(self, text: str) -> list[str]:
        if self.separator is None:
            quoted = re.findall(r'"((?:[^"]|"")*)"|(\S+)', text) if '"' in text else None
            return [inside or bare for inside, bare in quoted] if quoted else text.split()
        if '"' not in text:
            return [field.strip() for field in text.split(self.separator)]
        return [field.strip() for field in next(csv.reader([text], delimiter=self.separator, skipinitialspace=True))]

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
            word = "?" if "." in word else word.replace(",", ".")
        word = _WORDS.get(word, word)
        if not _NUMBER.fullmatch(word):
            word = re.sub(r"(?<=nan)\(\w+\)$", "", word)  # as Microsoft's C library prints it
            word = re.sub(r"^\((.*[ij])\)$", r"\1", word).replace("+-", "-")  # a real in brackets may be negative
            word = re.sub(r"(?<=[\d.])\s*([-+])\s*", r"\1", word)
            word = re.sub(r"(?<=[\d.])d", "e", word)
            word = re.sub(r"(?<=[\d.nf])(?:\*?i|im)$", "j", word)
            word = re.sub(r"^([-+]?\d*\.\d+)([-+]\d{3})$", r"\1e\2", word)  # Fortran drops the E before three digits
        return complex(word) if _NUMBER.fullmatch(word) and word != "j" else None

    def is_numeric(self, field: str) -> bool:
        return self.number(field) is not None

    def is_word(self, field: str) -> bool:
        return field[:1].isalpha() and not self.is_numeric(field)

    def is_blank(self, text: str, width: int) -> bool:
        """White space, unless it is tabs that make up a row of this many empty fields."""
        return not text.strip() and not (self.separator == "\t" and text.count("\t") == width - 1)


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
    best, best_merit = Dialect(None), _Merit(-1.0, False)
    for dialect in candidates:
        if dialect.separator and not any(dialect.separator in text for text in sample):
            continue
        merit = _merit(dialect, sample)
        if merit > best_merit:
            best, best_merit = dialect, merit
        if merit == _Merit(2 * len(sample), True):
            break
    return best


class _Merit(NamedTuple):
    numbers: float
    separates: bool  # tabs that only align leave a column that is always empty


def _merit(dialect: Dialect, sample: list[str]) -> _Merit:
    rows = [dialect.fields(text)[:_JUDGED_FIELDS] for text in sample if not is_empty_row(text)]
    aligns = dialect.separator == "\t" and not all(map(any, zip(*rows, strict=False)))
    return _Merit(sum(_row_merit(dialect, row) for row in rows), not aligns)


def _row_merit(dialect: Dialect, row: list[str]) -> float:
    """Return the share of numbers, plus 1 if they are all or a date stands beside them."""
    others = [field for field in row if not dialect.is_numeric(field)]
    share = (len(row) - len(others)) / len(row)
    # Blanks would split a date from its time of day in any table, so that shows nothing.
    dated = share > 0 and dialect.separator is not None and any(map(is_date, others))
    return share + 1 if dated or not others else share
