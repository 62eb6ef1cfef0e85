"""What either parser makes of a *piece*, which is a run of whole lines of a table."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array
from .dialect import Dialect
from .notes import is_remark

_DIGITS_AS_ZEROS = str.maketrans("123456789", "000000000")
WORD_MARK = 1.0


@dataclass(frozen=True)
class Texts:
    """A column's fields, with each distinct one stored once, so that work on it is done once."""

    joined: str  # the distinct fields, with line feeds between them; a list would take four times the memory
    codes: Array  # for each row, which of them it holds

    @classmethod
    def of(cls, fields: Iterable[str]) -> "Texts":
        """Collect a column's fields, one for each row."""
        known: dict[str, int] = {}
        codes = [known.setdefault(field, len(known)) for field in fields]
        return cls("\n".join(known), np.array(codes, np.int32))

    def distinct(self) -> list[str]:
        """Return each distinct field once, in the order of the codes."""
        return self.joined.split("\n")

    def fields(self) -> list[str]:
        """Return the field of each row."""
        return np.array(self.distinct(), object)[self.codes].tolist()

    def shapes(self) -> "Texts":
        """Return the distinct fields with 0 for every digit. A million dates or labels have only a few shapes."""
        zeroed = self.joined.translate(_DIGITS_AS_ZEROS)
        first = zeroed.partition("\n")[0]
        count = zeroed.count("\n") + 1
        # Usually all have one shape, which a single comparison shows. The lengths rule out a huge repetition.
        if len(zeroed) + 1 == count * (len(first) + 1) and zeroed + "\n" == (first + "\n") * count:
            return Texts(first, np.zeros(count, np.int32))
        return Texts.of(zeroed.split("\n"))

    def beside(self, other: "Texts") -> "Texts":
        """Join each row's field to that of another column, with a space."""
        left = self.distinct()
        right = other.distinct()
        pair_of_row = self.codes.astype(np.int64) * len(right) + other.codes
        pairs, codes = np.unique(pair_of_row, return_inverse=True)
        joined = [f"{left[pair // len(right)]} {right[pair % len(right)]}".strip() for pair in pairs.tolist()]
        return Texts("\n".join(joined), codes)


class ParsedPiece(NamedTuple):
    values: Array  # rows x columns; a column of words holds what `word_mark` gives
    texts: dict[int, Texts]  # by place, for those that were asked for
    stray_words: Counter[int]  # in each column that should hold numbers


@lru_cache(256)
def word_mark(dialect: Dialect, field: str) -> float:
    """Return what a column of words stores, so that they can be counted: 1 for a word, NaN for a gap, and else 0."""
    field = field.strip()
    if not field:
        return np.nan
    return WORD_MARK if is_remark(dialect, field) else 0.0
