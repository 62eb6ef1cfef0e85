"""The tagged elements of a MATLAB variable up to version 7, read in order and inflated on the way."""

import os
import struct
import zlib
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Opener
from ....errors import QdeimError

MATRIX = 14
_COMPRESSED = 15
_VALUE_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_VALUE_TYPES |= {16: "u1", 17: "u2", 18: "u4"}  # Unicode
_PIECE = 1 << 16


class Tag(NamedTuple):
    kind: int
    length: int
    end: int  # where the next element starts


class Stream:
    """Positions count the variable's bytes after inflation."""

    def __init__(self, path: str, opener: Opener, order: str, offset: int, size: int) -> None:
        self._path, self._opener, self._order = path, opener, order
        self._offset, self._stop = offset, offset + size
        self._compressed = struct.unpack(f"{order}I", self._stored(offset, 4))[0] == _COMPRESSED
        self.position = 0
        self.release()

    def release(self) -> None:
        """Drop the inflater's buffers. The next read inflates from the start."""
        self._inflater, self._next, self._inflated = zlib.decompressobj(), self._offset + 8, 0

    def damaged(self, problem: str) -> QdeimError:
        return QdeimError(f"{self._path}: the variable at byte {self._offset:,} {problem}; the file is damaged")

    def tag(self) -> Tag:
        start = self.position
        (kind,) = struct.unpack(f"{self._order}I", self._read(4))
        if kind >> 16:  # a short value sits inside its tag
            if kind >> 16 > 4:
                raise self.damaged("has a tag of an impossible length")
            return Tag(kind & 0xFFFF, kind >> 16, start + 8)
        (length,) = struct.unpack(f"{self._order}I", self._read(4))
        return Tag(kind, length, start + 8 + length + -length % 8)

    def values(self, truths: int | None = None) -> Array:
        """The next element, as a vector. MATLAB may store this many `truths` as bytes, whatever type it names."""
        start, tag = self.position, self.tag()
        if tag.kind not in _VALUE_TYPES:
            place = self._offset + (0 if self._compressed else start)
            raise QdeimError(f"{self._path}: byte {place:,} names no known type of value; the file is damaged")
        stored = "u1" if tag.length == truths else _VALUE_TYPES[tag.kind]
        values = np.frombuffer(self._read(tag.length), self._order + stored)
        self.position = tag.end
        return values

    def verify(self) -> None:
        """Inflate the rest, since the checksum comes last. Some writers leave it out."""
        if self._compressed:
            while self._inflate(_PIECE):
                pass
            if not self._inflater.eof and self._inflated > self.position:
                raise self.damaged("does not end where it should")
            self.release()

    def _read(self, count: int) -> bytearray:
        if self._inflated > self.position:
            self.release()
        while self._compressed and self._inflated < self.position:
            if not self._inflate(min(_PIECE, self.position - self._inflated)):
                raise self.damaged("lacks its values")
        data = bytearray()  # grown as bytes arrive, since a damaged tag may claim any length
        while wanted := min(16 * _PIECE, count - len(data)):
            piece = self._inflate(wanted) if self._compressed else self._stored(self._offset + self.position, wanted)
            if not piece:
                raise self.damaged("lacks its values")
            data += piece
            self.position += len(piece)
        return data

    def _inflate(self, limit: int) -> bytes:
        while not self._inflater.eof:
            if not (source := self._inflater.unconsumed_tail):
                source = self._stored(self._next, _PIECE if self._inflated > 512 else 512)
                self._next += len(source)
            piece = self._inflater.decompress(source, limit)
            self._inflated += len(piece)
            if piece or not source:
                return piece
        return b""

    def _stored(self, offset: int, count: int) -> bytes:
        with self._opener() as descriptor:
            return os.pread(descriptor, max(0, min(count, self._stop - offset)), offset)
