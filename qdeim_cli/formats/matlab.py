"""MATLAB's .mat up to version 7, through SciPy. It loads a variable whole."""

import math
import os
import re
import struct
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from ..errors import QdeimError
from .entry import Container, Entry, checked_sparse, require_length

HEADER_BYTES = 128
COMPLEX_FLAG = 0x800
NUMERIC_CLASSES = {"double": "f8", "single": "f4", "logical": "?"} | {
    f"{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_COMPRESSED = 15
_SPARSE_OR_NUMERIC = range(5, 16)  # array classes
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_REMEDY = "save it with -v7.3, which can"


def _byte_order(stream: IO[bytes]) -> str:
    stream.seek(HEADER_BYTES - 2)
    return "<" if stream.read(2) == b"IM" else ">"


def elements(path: str, stream: IO[bytes]) -> Iterator[tuple[int, int]]:
    """The offset and length of each variable in a version 5 file."""
    order = _byte_order(stream)
    offset, end = HEADER_BYTES, os.fstat(stream.fileno()).st_size
    while offset < end:
        stream.seek(offset)
        size = 8 + struct.unpack(f"{order}II", stream.read(8))[1]
        require_length(path, offset + size, end)
        yield offset, size
        offset += size


def _is_complex(stream: IO[bytes], offset: int) -> bool:
    """SciPy's list of variables leaves this flag out."""
    order = _byte_order(stream)
    stream.seek(offset)
    head = stream.read(4096)
    if struct.unpack_from(f"{order}I", head)[0] == _COMPRESSED:
        head = zlib.decompressobj().decompress(head[8:], 20)
    return bool(struct.unpack_from(f"{order}I", head, 16)[0] & COMPLEX_FLAG)


def _require_known_types(path: str, stream: IO[bytes], offset: int, size: int) -> None:
    """SciPy crashes on values of an unknown type. A compressed variable has a checksum; a plain one has only this."""
    order, position = _byte_order(stream), offset + 8
    stream.seek(offset)
    kind, _, _, _, flags = struct.unpack(f"{order}5I", stream.read(20))
    if kind == _COMPRESSED or flags & 0xFF not in _SPARSE_OR_NUMERIC:
        return
    parts = 0
    while position < offset + size:
        stream.seek(position)
        kind, length = struct.unpack(f"{order}II", stream.read(8))
        if kind & 0xFFFF not in _VALUE_TYPES:
            raise QdeimError(f"{path}: byte {position:,} names no known type of value; the file is damaged")
        position += 8 if kind >> 16 else 8 + length + -length % 8  # a short value sits inside its tag
        parts += 1
    if parts < 4 + bool(flags & COMPLEX_FLAG):  # flags, shape, name, values
        raise QdeimError(f"{path}: the variable at byte {offset:,} lacks its values; the file is damaged")


class Matlab(Container):
    format = "MATLAB v5"

    def entries(self) -> list[Entry]:
        from scipy.io import whosmat

        with open(self.path, "rb") as stream:
            found = []
            for offset, size in elements(self.path, stream):
                _require_known_types(self.path, stream, offset, size)
                found.append((size, _is_complex(stream, offset)))
        entries = []
        for (name, shape, kind), (stored, is_complex) in zip(whosmat(self.path, appendmat=False), found, strict=True):
            shape = tuple(map(int, shape))
            dtype = np.dtype("c16" if is_complex else NUMERIC_CLASSES.get(kind, "f8"))
            if kind == "sparse":
                load = partial(self._load_sparse, name, 12 * stored + 8 * sum(shape))
                entries.append(Entry(name, shape, dtype, load, sparse=True))
            elif kind in NUMERIC_CLASSES and not name.startswith("__"):
                load = partial(self._load_dense, name, 2 * math.prod(shape) * dtype.itemsize)
                entries.append(Entry(name, shape, dtype, load, fortran=True, matlab=True))
        return entries

    def find(self, name: str) -> list[Entry]:
        from scipy.io import whosmat

        if found := super().find(name):
            return found
        for variable, _, kind in whosmat(self.path, appendmat=False):
            if kind in ("struct", "cell") and re.split("[./]", name)[0] in ("", variable):
                raise QdeimError(
                    f"{self.path}: '{variable}' is a {kind}, which is not read; save the array as a variable of its own"
                )
        return []

    def _variable(self, name: str, size: int) -> Any:
        from scipy.io import loadmat

        self.files.require_room(f"{self.path}:{name}", size, _REMEDY)
        return loadmat(self.path, appendmat=False, variable_names=[name])[name]

    def _load_dense(self, name: str, size: int) -> Any:
        values = self._variable(name, size)
        return self.files.keep(values if isinstance(values, np.ndarray) else checked_sparse(values).toarray())

    def _load_sparse(self, name: str, size: int) -> Any:
        return checked_sparse(self._variable(name, size))
