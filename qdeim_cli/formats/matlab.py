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


class Matlab(Container):
    format = "MATLAB v5"

    def entries(self) -> list[Entry]:
        from scipy.io import whosmat

        with open(self.path, "rb") as stream:
            found = [(size, _is_complex(stream, offset)) for offset, size in elements(self.path, stream)]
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
