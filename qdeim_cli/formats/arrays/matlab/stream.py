"""The tagged elements of a MATLAB variable up to version 7, read in order and inflated on the way."""

import os
import struct
import zlib
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Opener
from ....errors import QdeimError
from .elements import TAG_BYTES, TYPE_COMPRESSED, VALUE_DTYPES, ByteRange

_PIECE_BYTES = 1 << 16
_FIRST_PIECE_BYTES = 512  # usually enough for an array's name and shape
_LONGEST_READ_BYTES = 1 << 20
_LONGEST_SHORT_VALUE = 4  # bytes


class ElementTag(NamedTuple):
    kind: int
    length: int
    end: int  # where the next element starts


class ElementStream:
    """The bytes of one variable. `position` counts them after inflation, and may be set to seek."""

    def __init__(self, path: str, opener: Opener, order: str, place: ByteRange) -> None:
        self._path = path
        self._opener = opener
        self._order = order
        self._offset = place.offset
        self._stop = place.offset + place.size
        (kind,) = struct.unpack(f"{order}I", self._read_stored(place.offset, 4))
        self._compressed = kind == TYPE_COMPRESSED
        self.position = 0
        self.release()

    def release(self) -> None:
        """Drop the inflater's buffers. The next read inflates from the start."""
        self._inflater = zlib.decompressobj()
        self._next = self._offset + TAG_BYTES  # in the file
        self._inflated = 0

    def damaged(self, problem: str) -> QdeimError:
        return QdeimError(f"{self._path}: the variable at byte {self._offset:,} {problem}; the file is damaged")

    def read_tag(self) -> ElementTag:
        """Read the next tag, and stop at its element's contents."""
        end_of_tag = self.position + TAG_BYTES
        short_length, kind = divmod(self._read_word(), 1 << 16)
        if short_length > _LONGEST_SHORT_VALUE:
            raise self.damaged("has a tag of an impossible length")
        if short_length:  # a short value sits inside its tag
            return ElementTag(kind, short_length, end_of_tag)
        length = self._read_word()
        padding = -length % TAG_BYTES
        return ElementTag(kind, length, end_of_tag + length + padding)

    def read_values(self, truths: int | None = None) -> Array:
        """Read the next element as a vector. MATLAB may store this many `truths` as bytes, whatever type it names."""
        start = self.position
        tag = self.read_tag()
        if tag.kind not in VALUE_DTYPES:
            place = self._offset if self._compressed else self._offset + start
            raise QdeimError(f"{self._path}: byte {place:,} names no known type of value; the file is damaged")
        stored = "u1" if tag.length == truths else VALUE_DTYPES[tag.kind]
        values = np.frombuffer(self._read(tag.length), self._order + stored)
        self.position = tag.end
        return values

    def verify(self) -> None:
        """Inflate the rest, since the checksum comes last. Some writers leave it out."""
        if self._compressed:
            while self._inflate(_PIECE_BYTES):
                pass
            if not self._inflater.eof and self._inflated > self.position:
                raise self.damaged("does not end where it should")
            self.release()

    def _read_word(self) -> int:
        (word,) = struct.unpack(f"{self._order}I", self._read(4))
        return int(word)

    def _read(self, count: int) -> bytearray:
        """Read exactly `count` bytes from `position` on."""
        if self._compressed:
            self._inflate_to_position()
        data = bytearray()  # grown as bytes arrive, since a damaged tag may claim any length
        while len(data) < count:
            wanted = min(_LONGEST_READ_BYTES, count - len(data))
            if self._compressed:
                piece = self._inflate(wanted)
            else:
                piece = self._read_stored(self._offset + self.position, wanted)
            if not piece:
                raise self.damaged("lacks its values")
            data += piece
            self.position += len(piece)
        return data

    def _inflate_to_position(self) -> None:
        """Seek by inflating and dropping bytes. To go back, start again."""
        if self._inflated > self.position:
            self.release()
        while self._inflated < self.position:
            if not self._inflate(min(_PIECE_BYTES, self.position - self._inflated)):
                raise self.damaged("lacks its values")

    def _inflate(self, limit: int) -> bytes:
        """Return up to `limit` more bytes, or none at the end."""
        while not self._inflater.eof:
            source = self._inflater.unconsumed_tail
            if not source:
                wanted = _PIECE_BYTES if self._inflated > _FIRST_PIECE_BYTES else _FIRST_PIECE_BYTES
                source = self._read_stored(self._next, wanted)
                self._next += len(source)
            piece = self._inflater.decompress(source, limit)
            self._inflated += len(piece)
            if piece or not source:
                return piece
        return b""

    def _read_stored(self, offset: int, count: int) -> bytes:
        """Read up to `count` bytes as the file has them, and none beyond this variable."""
        with self._opener() as descriptor:
            return os.pread(descriptor, max(0, min(count, self._stop - offset)), offset)
