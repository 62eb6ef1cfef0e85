"""The layout of a .mat file up to version 7: a header, and then one tagged *element* for each variable.

An element's tag gives its *type* and length. An array is an element that holds others: first its flags, which include
its *class*, then its shape and name, and then its values or its *members*, which are arrays in turn.
"""

import os
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from ...entry import require_length

HEADER_BYTES = 128
TITLE_BYTES = 116  # the header's text, which is followed by the offset of the objects' data
TAG_BYTES = 8
LITTLE_ENDIAN_MARK = b"IM"  # which ends the header

TYPE_INT8 = 1
TYPE_INT32 = 5
TYPE_UINT32 = 6
TYPE_DOUBLE = 9
TYPE_INT64 = 12
TYPE_MATRIX = 14
TYPE_COMPRESSED = 15
VALUE_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",  # UTF-8
    17: "u2",  # UTF-16
    18: "u4",  # UTF-32
}

CLASS_CELL = 1
CLASS_STRUCT = 2
CLASS_SPARSE = 5
CLASS_DOUBLE = 6
CLASS_INT64 = 14
CLASS_OPAQUE = 17
LAST_CLASS = 18
NUMERIC_CLASS_DTYPES = {
    5: "f8",
    6: "f8",
    7: "f4",
    8: "i1",
    9: "u1",
    10: "i2",
    11: "u2",
    12: "i4",
    13: "u4",
    14: "i8",
    15: "u8",
}

CLASS_BITS = 0xFF  # of the flags
LOGICAL_FLAG = 0x200
COMPLEX_FLAG = 0x800


class ByteRange(NamedTuple):
    offset: int
    size: int


def read_byte_order(file: IO[bytes]) -> str:
    """Return "<" or ">", as `struct` and NumPy write them."""
    file.seek(HEADER_BYTES - len(LITTLE_ENDIAN_MARK))
    return "<" if file.read(len(LITTLE_ENDIAN_MARK)) == LITTLE_ENDIAN_MARK else ">"


def locate_variables(path: str, file: IO[bytes]) -> Iterator[ByteRange]:
    """Yield the bytes that each variable takes, with its tag."""
    order = read_byte_order(file)
    end = os.fstat(file.fileno()).st_size
    offset = HEADER_BYTES
    while offset < end:
        file.seek(offset)
        _, length = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        size = TAG_BYTES + length
        require_length(path, offset + size, end)
        yield ByteRange(offset, size)
        offset += size
