"""Write MATLAB version 5 files, which every reader opens. SciPy's writer needs the whole array in memory."""

import math
import re
import struct
from collections.abc import Callable
from typing import IO

import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import write_at
from ....errors import QdeimError
from ...entry import reading
from ...output.sinks import Placement
from ...output.writer import ConvertingWriter, RawDraft, Shape
from .elements import (
    CLASS_DOUBLE,
    CLASS_INT64,
    COMPLEX_FLAG,
    HEADER_BYTES,
    LITTLE_ENDIAN_MARK,
    TAG_BYTES,
    TITLE_BYTES,
    TYPE_DOUBLE,
    TYPE_INT8,
    TYPE_INT32,
    TYPE_INT64,
    TYPE_MATRIX,
    TYPE_UINT32,
    ByteRange,
    locate_variables,
)

_MAX_BYTES = 2**31 - 1024
_VALUE_BYTES = 8
_COPY_BYTES = 1 << 20
_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)
_NO_OBJECTS = bytes(8)  # as the offset of the objects' data
_VERSION = b"\x00\x01"
_CLASS_AND_TYPE = {"f": (CLASS_DOUBLE, TYPE_DOUBLE), "c": (CLASS_DOUBLE, TYPE_DOUBLE), "i": (CLASS_INT64, TYPE_INT64)}


def _pack_tag(kind: int, length: int) -> bytes:
    return struct.pack("<II", kind, length)


def _pack_element(kind: int, data: bytes) -> bytes:
    padding = bytes(-len(data) % TAG_BYTES)
    return _pack_tag(kind, len(data)) + data + padding


class MatlabWriter(ConvertingWriter):
    def check(self, name: str, explicit: bool) -> None:
        super().check(name, explicit)
        if not _NAME.fullmatch(name):
            raise QdeimError(f"{self.target}: '{name}' is not a MATLAB name: a letter, then letters, digits or _")
        if self.extends_target():
            self._require_extensible(name)

    def _require_extensible(self, name: str) -> None:
        """Refuse a target that adding the array would harm."""
        from scipy.io import whosmat

        with open(self.target, "rb") as old:
            header = old.read(HEADER_BYTES)
        if not header.endswith(LITTLE_ENDIAN_MARK):
            raise self.cannot_add(name, "is big-endian")
        objects_offset = header[TITLE_BYTES : TITLE_BYTES + len(_NO_OBJECTS)]
        if objects_offset.strip(b"\0 "):
            raise self.cannot_add(name, "holds MATLAB objects, which adding would break")
        with reading(str(self.target)):
            kinds = {variable: kind for variable, _, kind in whosmat(self.target)}
        if kinds.get(name) in ("struct", "cell", "object"):
            raise QdeimError(
                f"{self.target}:{name}: is a {kinds[name]}, whose arrays would be lost; choose another name"
            )

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        if math.prod(shape) * dtype.itemsize > _MAX_BYTES:
            raise QdeimError(f"{self.target}: a .mat variable holds 2 GiB at most; write .h5, and use MATLAB's h5read")
        return super().create(name, shape, dtype)

    def finish(self) -> None:
        with open(self.draft, "wb") as stream:
            if self.extends_target():
                self._copy_others(stream)
            else:
                title = f"MATLAB 5.0 MAT-file, written by qdeim {self.provenance['version']}"
                stream.write(title.encode().ljust(TITLE_BYTES) + _NO_OBJECTS + _VERSION + LITTLE_ENDIAN_MARK)
            for name, array in self.arrays.items():
                _write_variable(stream, name, array)

    def _copy_others(self, stream: IO[bytes]) -> None:
        """Copy the target's header, and those of its variables that are not replaced."""
        from scipy.io import whosmat

        with open(self.target, "rb") as old:
            kept = [ByteRange(0, HEADER_BYTES)]
            with reading(str(self.target)):
                names = [name for name, _, _ in whosmat(self.target)]
                for name, place in zip(names, locate_variables(str(self.target), old), strict=True):
                    if name not in self.arrays:
                        kept.append(place)
            for place in kept:
                old.seek(place.offset)
                for done in range(0, place.size, _COPY_BYTES):
                    stream.write(old.read(min(_COPY_BYTES, place.size - done)))


def _write_variable(stream: IO[bytes], name: str, array: RawDraft) -> None:
    """Append an array as a variable. A vector becomes a column."""
    shape = array.shape if len(array.shape) > 1 else (*array.shape, 1)
    flags, value_type = _CLASS_AND_TYPE[array.dtype.kind]
    parts: list[Callable[[Array], Array]] = [np.real]
    if array.dtype.kind == "c":
        flags |= COMPLEX_FLAG
        parts.append(np.imag)
    head = _pack_element(TYPE_UINT32, struct.pack("<II", flags, 0))
    head += _pack_element(TYPE_INT32, struct.pack(f"<{len(shape)}i", *shape))
    head += _pack_element(TYPE_INT8, name.encode())
    part_bytes = _VALUE_BYTES * math.prod(shape)
    stream.write(_pack_tag(TYPE_MATRIX, len(head) + len(parts) * (TAG_BYTES + part_bytes)) + head)
    for part_of in parts:
        stream.write(_pack_tag(value_type, part_bytes))
        stream.flush()
        offset = stream.tell()
        for start, values in array.blocks():
            _write_block(stream.fileno(), offset, shape, start, part_of(values))
        stream.seek(offset + part_bytes)


def _write_block(descriptor: int, offset: int, shape: Shape, start: int, block: Array) -> None:
    """Write the rows from `start` on into an array of this shape, which lies in column order from `offset` on."""
    height = shape[0]
    width = math.prod(shape[1:])
    columns = block.reshape(-1, *shape[1:]).T.reshape(width, -1)
    for number, column in enumerate(columns):
        write_at(descriptor, offset + _VALUE_BYTES * (number * height + start), column)
