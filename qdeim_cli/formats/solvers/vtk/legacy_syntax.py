"""The syntax of a legacy VTK file: lines that start with a keyword, and arrays as text or big-endian bytes."""

import os
from typing import BinaryIO

import numpy as np

from ....engine.matrix import Array

_TYPES = {
    "char": "i1",
    "signed_char": "i1",
    "unsigned_char": "u1",
    "short": "i2",
    "unsigned_short": "u2",
    "int": "i4",
    "unsigned_int": "u4",
    "long": "i8",
    "unsigned_long": "u8",
    "vtkidtype": "i4",
    "float": "f4",
    "double": "f8",
}
_TEXT_TYPES = ("string", "utf8_string")
_LENGTH_BYTES = (8, 4, 2, 1)  # of a binary string's length, by its first two bits


class LegacyScanner:
    """Reads an open file from its start."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._size = os.fstat(stream.fileno()).st_size
        stream.readline()  # the version
        stream.readline()  # the title
        encoding = self.peek_keyword()
        if encoding not in ("ASCII", "BINARY"):
            raise ValueError("its third line is neither ASCII nor BINARY")
        self.read_words()
        self.is_binary = encoding == "BINARY"

    def read_words(self) -> list[str]:
        """Read the next line that is not blank. There are no words at the end of the file."""
        for line in iter(self._stream.readline, b""):
            words = line.split()
            if words:
                return [word.decode(errors="replace") for word in words]
        return []

    def peek_keyword(self) -> str:
        """Return the next word in capitals, and stay before it."""
        start = self._stream.tell()
        words = self.read_words()
        self._stream.seek(start)
        return words[0].upper() if words else ""

    def read_array(self, type_name: str, count: int, components: int = 1) -> Array:
        """Read a count x components array, and pass over its metadata. An array of text is returned empty."""
        size = count * components
        type_name = type_name.lower()
        most_values = 8 * self._size if type_name == "bit" else self._size
        if count < 0 or components < 1 or size > most_values:
            raise ValueError(f"it is too short for an array of {count:,} x {components:,} values")
        if type_name in _TEXT_TYPES:
            self._skip_strings(size)
            values = np.empty(0)
        else:
            values = self._read_numbers(type_name, size)
            if len(values) < size:
                raise EOFError("it ends too soon")
        if self.peek_keyword() == "METADATA":
            self._skip_metadata(components)
        return values.reshape(-1, components)

    def _read_numbers(self, type_name: str, count: int) -> Array:
        if type_name == "bit":
            if self.is_binary:
                return np.unpackbits(np.fromfile(self._stream, np.uint8, (count + 7) // 8))[:count]
            type_name = "unsigned_char"
        dtype = _find_dtype(type_name)
        if self.is_binary:
            return np.fromfile(self._stream, dtype.newbyteorder(">"), count).astype(dtype)
        return np.fromfile(self._stream, dtype, count, sep=" ")

    def _skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.is_binary:
                (first_byte,) = self._stream.read(1)
                rest = self._stream.read(_LENGTH_BYTES[first_byte >> 6] - 1)
                length = int.from_bytes(bytes([first_byte & 0x3F]) + rest)
                self._stream.seek(min(length, self._size), os.SEEK_CUR)
            else:
                self._stream.readline()

    def _skip_metadata(self, components: int) -> None:
        """Pass over the lines up to a blank one. The name of a component may be blank too."""
        self.read_words()
        while line := self._stream.readline().strip():
            if line.upper() == b"COMPONENT_NAMES":
                for _ in range(min(components, self._size)):
                    self._stream.readline()


def _find_dtype(type_name: str) -> np.dtype:
    if type_name in _TYPES:
        return np.dtype(_TYPES[type_name])
    if type_name.startswith(("vtktypeint", "vtktypeuint", "vtktypefloat")):
        return np.dtype(type_name.removeprefix("vtktype"))
    raise ValueError(f"the type '{type_name}' is unknown")
