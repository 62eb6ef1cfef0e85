"""MATLAB's .mat up to version 7. An array is loaded whole.

SciPy's reader is not used: it cannot list a file that holds an object, loads a whole struct for the sake of one
field, and crashes the process on some damaged files.
"""

import math
import os
import struct
from collections.abc import Iterator
from functools import cached_property, partial
from typing import IO, Any, NamedTuple

import numpy as np

from ....errors import QdeimError
from ...entry import Container, Entry, Reader, checked_sparse, require_length
from .names import offered, within
from .stream import MATRIX, Stream

HEADER_BYTES = 128
COMPLEX_FLAG = 0x800
_LOGICAL_FLAG = 0x200
_CELL, _STRUCT, _SPARSE, _OPAQUE, _LAST_CLASS = 1, 2, 5, 17, 18
_NUMERIC = dict(enumerate(["f8", "f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], _SPARSE))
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


class _Header(NamedTuple):
    name: str
    flags: int
    shape: tuple[int, ...]
    start: int  # of the contents
    end: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def _header(stream: Stream) -> _Header:
    tag = stream.tag()
    if tag.kind != MATRIX:
        raise stream.damaged("holds something else in place of an array")
    if not tag.length:  # a field or cell that was never set
        return _Header("", _SPARSE + 1, (0, 0), tag.end, tag.end)
    flags = int(stream.values()[0])
    # Objects such as datetime, string and table state no shape.
    shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, stream.values()))
    if not 0 < flags & 0xFF <= _LAST_CLASS or min(shape, default=0) < 0:
        raise stream.damaged("has an impossible class or shape")
    return _Header(_name(stream.values().tobytes()), flags, shape, stream.position, tag.end)


def _name(stored: bytes) -> str:
    return stored.split(b"\0")[0].decode("latin-1")


def _members(stream: Stream, header: _Header) -> Iterator[str]:
    """The names of a struct's or a cell array's members, in the order of storage."""
    numbers = range(1, math.prod(header.shape) + 1)
    if header.kind == _CELL:
        yield from map(str, numbers)
        return
    width, names = int(stream.values()[0]), stream.values().tobytes()
    fields = [_name(names[start : start + width]) for start in range(0, len(names), width or 1)]
    for number in numbers if fields else ():
        yield from (f"{number}/{field}" if len(numbers) > 1 else field for field in fields)


class Matlab(Container):
    format = "MATLAB v5"

    def entries(self) -> list[Entry]:
        return self._plain + self._nested

    def find(self, name: str) -> list[Entry]:
        if not name:
            return offered(self, name, self._plain, self._nested)
        if found := within(name, self._plain):
            return found
        holders = [(stream, header) for stream, header in self._variables if header.name == name.split("/")[0]]
        return within(name, [entry for holder in holders for entry in self._contents(*holder)])

    @cached_property
    def _variables(self) -> list[tuple[Stream, _Header]]:
        variables = []
        with open(self.path, "rb") as file:
            order = _byte_order(file)
            for offset, size in elements(self.path, file):
                stream = Stream(self.path, self.files.opener(self.path), order, offset, size)
                header = _header(stream)
                stream.release()
                if header.name and not header.name.startswith("__"):  # the nameless one holds the objects' data
                    variables.append((stream, header))
        return variables

    @cached_property
    def _plain(self) -> list[Entry]:
        return [
            self._entry(stream, header, header.name) for stream, header in self._variables if header.kind in _NUMERIC
        ]

    @cached_property
    def _nested(self) -> list[Entry]:
        entries = []
        for stream, header in self._variables:
            try:
                entries += self._contents(stream, header)
            except QdeimError as error:
                if not any(entry.long_axes for entry in self._plain):
                    raise
                self.files.warn(f"{error}, so '{header.name}' is left out")
        return entries

    def _contents(self, stream: Stream, header: _Header) -> list[Entry]:
        if header.kind not in (_CELL, _STRUCT):
            return []
        stream.position = header.start
        entries = list(self._walk(stream, header, header.name))
        stream.verify()
        return entries

    def _walk(self, stream: Stream, header: _Header, name: str) -> Iterator[Entry]:
        if header.kind in _NUMERIC:
            yield self._entry(stream, header, name)
        elif header.kind in (_CELL, _STRUCT):
            for member in _members(stream, header):
                inner = _header(stream)
                yield from self._walk(stream, inner, f"{name}/{member}")
                stream.position = inner.end
            if stream.position + 8 <= header.end:
                raise stream.damaged("holds more than its shape allows")

    def _entry(self, stream: Stream, header: _Header, name: str) -> Entry:
        logical = header.flags & _LOGICAL_FLAG
        dtype = np.dtype("c16" if header.flags & COMPLEX_FLAG else "?" if logical else _NUMERIC[header.kind])
        if header.kind == _SPARSE and not logical:
            load = partial(self._load_sparse, stream, header, name, dtype)
            return Entry(name, header.shape, dtype, load, sparse=True)
        read = partial(self._load_dense, stream, header, name, dtype)
        return Entry(name, header.shape, dtype, read, fortran=True, matlab=True)

    def _load_dense(self, stream: Stream, header: _Header, name: str, dtype: np.dtype) -> Reader:
        self.files.require_room(f"{self.path}:{name}", 2 * math.prod(header.shape) * dtype.itemsize, _REMEDY)
        if header.kind == _SPARSE:
            return self.files.keep(self._load_sparse(stream, header, name, dtype).toarray())
        stream.position = header.start
        return self.files.keep(_numbers(stream, header, dtype).reshape(header.shape, order="F"))

    def _load_sparse(self, stream: Stream, header: _Header, name: str, dtype: np.dtype) -> Any:
        from scipy.sparse import csc_array

        size = 3 * (header.end - header.start) + 8 * sum(header.shape)
        self.files.require_room(f"{self.path}:{name}", size, _REMEDY)
        stream.position = header.start
        rows, starts = (stream.values().astype(np.int32, copy=False) for _ in range(2))
        values = _numbers(stream, header, dtype, len(rows) if dtype.kind == "b" else None)
        count = int(starts[-1])  # the rest is spare room
        if not 0 <= count <= min(len(rows), len(values)) or (starts[1:] < starts[:-1]).any():
            raise stream.damaged("has impossible sparse indices")
        return checked_sparse(csc_array((values[:count], rows[:count], starts), shape=header.shape))


def _numbers(stream: Stream, header: _Header, dtype: np.dtype, truths: int | None = None) -> Any:
    """MATLAB stores values in the smallest type that holds them, and imaginary parts after the real ones."""
    values = stream.values(truths).astype(dtype, copy=False)
    if header.flags & COMPLEX_FLAG:
        values.imag = stream.values().reshape(values.shape)
    if header.name:  # members have no name here, and were verified when they were listed
        stream.verify()
    return values
