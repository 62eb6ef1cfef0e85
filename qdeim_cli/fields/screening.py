"""Suspect values: those outside the valid range, or equal to a default fill value that nobody declared.

A row with nothing else is masked. In any other row they are data, such as an overshoot or a saturated pixel.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ..engine.matrix import Array, Storage, split
from .decoding import Decoder

_TILE_VALUES = 1 << 17


class Stored(Protocol):
    name: str
    shape: tuple[int, int]
    storage: Storage
    decoder: Decoder

    def encoded(self, rows: slice, columns: slice) -> Array: ...

    def locate(self, row: int, column: int) -> str: ...


class SuspectJudge:
    """Judges the rows that `parts` share. That takes a pass of its own, made only if a suspect value turns up."""

    def __init__(self, warn: Callable[[str], None] = lambda message: None) -> None:
        self.warn = warn
        self.parts: list[Stored] = []
        self._lock = threading.Lock()
        self._sound: Array | None = None  # a bit for each row: it has a value that is neither missing nor suspect
        self._warned = False
        self._written: dict[int, Array] = {}  # for each part, which snapshots hold more than the default fill

    def masked(self, part: Stored, rows: slice, columns: slice, suspects: Array) -> Array:
        """Where a tile has no data: in masked rows, and in snapshots never written. `suspects` has its shape."""
        with self._lock:
            if self._sound is None:
                self._sound = self._find_sound_rows()
            sound = _bits(self._sound, rows)[rows.start % 8 :][: len(suspects)].astype(bool)
            written = self._written[id(part)][columns]
            suspects = suspects & written
            if not self._warned and (strays := sound & suspects.any(axis=1)).any():
                self._warned = True
                row = int(strays.argmax())
                self._warn_of_stray(part, rows.start + row, columns.start + int(suspects[row].argmax()))
        return np.asarray(~sound[:, None] | ~written)

    def _warn_of_stray(self, part: Stored, row: int, column: int) -> None:
        doubt = "is outside the valid range (valid_range, valid_min, valid_max)"
        if part.decoder.unwritten(part.encoded(slice(row, row + 1), slice(column, column + 1))).any():
            doubt = f"is {part.decoder.default_fill}, NetCDF's default fill value, so it may be saturated or unwritten"
        self.warn(f"{part.locate(row, column)} (counted from 0) {doubt}; it and any like it are read as data")

    def _find_sound_rows(self) -> Array:
        sound = np.zeros(-(-self.parts[0].shape[0] // 8), np.uint8)
        for part in self.parts:
            written = np.zeros(part.shape[1], bool)
            for rows, columns in _tiles(part):
                stored = part.encoded(rows, columns)
                found = ~(part.decoder.suspects(stored) | np.isnan(part.decoder(stored))).all(axis=1)
                packed = np.packbits(np.r_[np.zeros(rows.start % 8, bool), found])
                sound[rows.start // 8 :][: len(packed)] |= packed
                written[columns] |= ~part.decoder.unwritten(stored).all(axis=0)
            self._written[id(part)] = written
        return sound


def _bits(packed: Array, rows: slice) -> Array:
    return np.unpackbits(packed[rows.start // 8 : -(-rows.stop // 8)])


def _tiles(part: Stored) -> Iterator[tuple[slice, slice]]:
    """Small tiles, of whole chunks where those are not far larger."""
    (rows, columns), storage = part.shape, part.storage
    width = min(storage.chunk_columns, columns) if storage.by_column or storage.chunk_bytes else columns
    height = min(storage.chunk_rows, max(1, max(_TILE_VALUES, storage.chunk_bytes) // width))
    height *= max(1, _TILE_VALUES // (height * width))
    width *= max(1, _TILE_VALUES // (min(height, rows) * width))
    for some_columns in split(slice(0, columns), width):
        for some_rows in split(slice(0, rows), height):
            yield some_rows, some_columns
