"""Suspect values: those outside the valid range, or equal to a default fill value that nobody declared.

A row is *sound* if it has a value that is neither missing nor suspect. Any other row is masked. In a sound row the
suspects are *strays*, and count as data, such as an overshoot or a saturated pixel.
"""

import threading
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from ..engine.matrix import Array, Storage, split
from .decoding import Decoder

_TILE_VALUES = 1 << 17


class EncodedMatrix(Protocol):
    """A matrix whose values can be read as the file has them."""

    name: str
    shape: tuple[int, int]
    storage: Storage
    decoder: Decoder

    def read_encoded(self, rows: slice, columns: slice) -> Array: ...

    def locate(self, row: int, column: int) -> str: ...


class SuspectJudge:
    """Judges the rows that `parts` share. That takes a pass of its own, made only if a suspect value turns up."""

    def __init__(self, warn: Callable[[str], None] = lambda message: None) -> None:
        self.warn = warn
        self.parts: list[EncodedMatrix] = []
        self._lock = threading.Lock()
        self._sound_bits: Array | None = None  # a bit for each row
        self._has_warned = False
        self._written: dict[int, Array] = {}  # by a part's id, which snapshots hold more than the default fill

    def find_absent(self, part: EncodedMatrix, rows: slice, columns: slice, suspects: Array) -> Array:
        """Find where a tile has no data: in masked rows, and in snapshots never written. Warn of the first stray.

        `suspects` and the result are booleans of the tile's shape.
        """
        with self._lock:
            if self._sound_bits is None:
                self._sound_bits = self._survey_parts()
            is_sound = _read_bits(self._sound_bits, rows)
            is_written = self._written[id(part)][columns]
            if not self._has_warned:
                strays = suspects & is_written & is_sound[:, None]
                if strays.any():
                    self._has_warned = True
                    row, column = divmod(int(strays.argmax()), strays.shape[1])
                    self._warn_of_stray(part, rows.start + row, columns.start + column)
        return np.asarray(~is_sound[:, None] | ~is_written)

    def _warn_of_stray(self, part: EncodedMatrix, row: int, column: int) -> None:
        value = part.read_encoded(slice(row, row + 1), slice(column, column + 1))
        if part.decoder.find_unwritten(value).any():
            reason = f"is {part.decoder.default_fill}, NetCDF's default fill value, so it may be saturated or unwritten"
        else:
            reason = "is outside the valid range (valid_range, valid_min, valid_max)"
        self.warn(f"{part.locate(row, column)} (counted from 0) {reason}; it and any like it are read as data")

    def _survey_parts(self) -> Array:
        """Read all parts. Record which of their snapshots were written, and return a bit for each sound row."""
        sound_bits = np.zeros(_bytes_for(self.parts[0].shape[0]), np.uint8)
        for part in self.parts:
            is_written = np.zeros(part.shape[1], bool)
            for rows, columns in _split_into_tiles(part):
                stored = part.read_encoded(rows, columns)
                is_unusable = part.decoder.find_suspects(stored) | np.isnan(part.decoder(stored))
                _set_bits(sound_bits, rows.start, np.asarray(~is_unusable.all(axis=1)))
                is_written[columns] |= ~part.decoder.find_unwritten(stored).all(axis=0)
            self._written[id(part)] = is_written
        return sound_bits


def _bytes_for(bits: int) -> int:
    return (bits + 7) // 8


def _read_bits(packed: Array, span: slice) -> Array:
    """Unpack a range of bits as booleans."""
    first_byte, offset = divmod(span.start, 8)
    bits = np.unpackbits(packed[first_byte : _bytes_for(span.stop)])
    return bits[offset : offset + span.stop - span.start].astype(bool)


def _set_bits(packed: Array, start: int, flags: Array) -> None:
    """Set the bits from `start` on whose flags are true, and leave the others as they are."""
    first_byte, offset = divmod(start, 8)
    new = np.packbits(np.concatenate([np.zeros(offset, bool), flags]))
    packed[first_byte : first_byte + len(new)] |= new


def _split_into_tiles(part: EncodedMatrix) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of small tiles, which hold whole chunks where those are not far larger."""
    rows, columns = part.shape
    storage = part.storage
    # Start from one chunk, or from one row of a plain file.
    width = min(storage.chunk_columns, columns) if storage.by_column or storage.chunk_bytes else columns
    most_values = max(_TILE_VALUES, storage.chunk_bytes)
    height = min(storage.chunk_rows, max(1, most_values // width))
    # Repeat that downwards, and then across, while the tile stays small.
    height *= max(1, _TILE_VALUES // (height * width))
    width *= max(1, _TILE_VALUES // (min(height, rows) * width))
    for some_columns in split(slice(0, columns), width):
        for some_rows in split(slice(0, rows), height):
            yield some_rows, some_columns
