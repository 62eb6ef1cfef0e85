"""MATLAB's .mat up to version 7. An array is loaded whole.

SciPy's reader is not used: it cannot list a file that holds an object, loads a whole struct for the sake of one
field, and crashes the process on some damaged files.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...entry import Container, Entry, Reader, checked_sparse
from .elements import (
    CLASS_BITS,
    CLASS_CELL,
    CLASS_DOUBLE,
    CLASS_OPAQUE,
    CLASS_SPARSE,
    CLASS_STRUCT,
    COMPLEX_FLAG,
    LAST_CLASS,
    LOGICAL_FLAG,
    NUMERIC_CLASS_DTYPES,
    TAG_BYTES,
    TYPE_MATRIX,
    locate_variables,
    read_byte_order,
)
from .names import choose_offered, entries_within
from .stream import ElementStream

_HOLDER_CLASSES = (CLASS_CELL, CLASS_STRUCT)
_REMEDY = "save it with -v7.3, which can"


class _ArrayHeader(NamedTuple):
    name: str  # empty for a member
    flags: int
    shape: tuple[int, ...]
    start: int  # of the contents
    end: int

    @property
    def kind(self) -> int:
        """The array's class."""
        return self.flags & CLASS_BITS

    @property
    def dtype(self) -> np.dtype:
        """The type in which a numeric array is loaded."""
        if self.flags & COMPLEX_FLAG:
            return np.dtype(np.complex128)
        if self.flags & LOGICAL_FLAG:
            return np.dtype(bool)
        return np.dtype(NUMERIC_CLASS_DTYPES[self.kind])


class _MatlabVariable(NamedTuple):
    stream: ElementStream
    header: _ArrayHeader


def _read_array_header(stream: ElementStream) -> _ArrayHeader:
    """Read up to the contents of the next array."""
    tag = stream.read_tag()
    if tag.kind != TYPE_MATRIX:
        raise stream.damaged("holds something else in place of an array")
    if not tag.length:  # a field or cell that was never set
        return _ArrayHeader("", CLASS_DOUBLE, (0, 0), tag.end, tag.end)
    flags = int(stream.read_values()[0])
    kind = flags & CLASS_BITS
    # Objects such as datetime, string and table state no shape.
    shape = () if kind == CLASS_OPAQUE else tuple(map(int, stream.read_values()))
    if not 0 < kind <= LAST_CLASS or any(extent < 0 for extent in shape):
        raise stream.damaged("has an impossible class or shape")
    name = _decode_name(stream.read_values().tobytes())
    return _ArrayHeader(name, flags, shape, stream.position, tag.end)


def _decode_name(stored: bytes) -> str:
    return stored.split(b"\0")[0].decode("latin-1")


def _member_names(stream: ElementStream, header: _ArrayHeader) -> Iterator[str]:
    """Yield the names of a struct's or a cell array's members, in the order of storage."""
    numbers = range(1, math.prod(header.shape) + 1)
    if header.kind == CLASS_CELL:
        yield from map(str, numbers)
        return
    fields = _read_field_names(stream)
    if not fields:
        return
    if len(numbers) == 1:
        yield from fields
        return
    for number in numbers:
        for field in fields:
            yield f"{number}/{field}"


def _read_field_names(stream: ElementStream) -> list[str]:
    """Read a struct's field names, which are all padded to one width."""
    width = int(stream.read_values()[0])
    padded = stream.read_values().tobytes()
    return [_decode_name(padded[start : start + width]) for start in range(0, len(padded), width or 1)]


class Matlab(Container):
    format = "MATLAB v5"

    def entries(self) -> list[Entry]:
        return self._plain + self._nested

    def find(self, name: str) -> list[Entry]:
        if not name:
            return choose_offered(self, name, self._plain, self._nested)
        found = entries_within(name, self._plain)
        if found:
            return found
        holder = name.split("/")[0]
        members = []
        for variable in self._variables:
            if variable.header.name == holder:
                members += self._list_members(variable.stream, variable.header)
        return entries_within(name, members)

    @cached_property
    def _variables(self) -> list[_MatlabVariable]:
        variables = []
        with open(self.path, "rb") as file:
            order = read_byte_order(file)
            for place in locate_variables(self.path, file):
                stream = ElementStream(self.path, self.files.opener(self.path), order, place)
                header = _read_array_header(stream)
                stream.release()
                if header.name and not header.name.startswith("__"):  # the nameless one holds the objects' data
                    variables.append(_MatlabVariable(stream, header))
        return variables

    @cached_property
    def _plain(self) -> list[Entry]:
        """The variables that are numeric arrays themselves."""
        return [
            self._describe(stream, header, header.name)
            for stream, header in self._variables
            if header.kind in NUMERIC_CLASS_DTYPES
        ]

    @cached_property
    def _nested(self) -> list[Entry]:
        """The arrays in structs and cells. A damaged variable is left out if there is a plain array to read."""
        entries = []
        for stream, header in self._variables:
            try:
                entries += self._list_members(stream, header)
            except QdeimError as error:
                if not any(entry.long_axes for entry in self._plain):
                    raise
                self.files.warn(f"{error}, so '{header.name}' is left out")
        return entries

    def _list_members(self, stream: ElementStream, header: _ArrayHeader) -> list[Entry]:
        """List the numeric arrays within a variable, at any depth."""
        if header.kind not in _HOLDER_CLASSES:
            return []
        stream.position = header.start
        entries = list(self._walk(stream, header, header.name))
        stream.verify()
        return entries

    def _walk(self, stream: ElementStream, header: _ArrayHeader, name: str) -> Iterator[Entry]:
        """Yield the numeric arrays at or below the one whose header was just read."""
        if header.kind in NUMERIC_CLASS_DTYPES:
            yield self._describe(stream, header, name)
        elif header.kind in _HOLDER_CLASSES:
            for member in _member_names(stream, header):
                inner = _read_array_header(stream)
                yield from self._walk(stream, inner, f"{name}/{member}")
                stream.position = inner.end
            if stream.position + TAG_BYTES <= header.end:
                raise stream.damaged("holds more than its shape allows")

    def _describe(self, stream: ElementStream, header: _ArrayHeader, name: str) -> Entry:
        """Describe a numeric array. A sparse one of truth values is a mask, and counts as dense."""
        if header.kind == CLASS_SPARSE and not header.flags & LOGICAL_FLAG:
            load_sparse = partial(self._load_sparse, stream, header, name)
            return Entry(name, header.shape, header.dtype, load_sparse, sparse=True)
        load_dense = partial(self._load_dense, stream, header, name)
        return Entry(name, header.shape, header.dtype, load_dense, fortran=True, matlab=True)

    def _load_dense(self, stream: ElementStream, header: _ArrayHeader, name: str) -> Reader:
        size = 2 * math.prod(header.shape) * header.dtype.itemsize
        self.files.require_room(f"{self.path}:{name}", size, _REMEDY)
        if header.kind == CLASS_SPARSE:
            return self.files.keep(self._load_sparse(stream, header, name).toarray())
        stream.position = header.start
        values = _read_numbers(stream, header)
        return self.files.keep(values.reshape(header.shape, order="F"))

    def _load_sparse(self, stream: ElementStream, header: _ArrayHeader, name: str) -> Any:
        from scipy.sparse import csc_array

        size = 3 * (header.end - header.start) + 8 * sum(header.shape)
        self.files.require_room(f"{self.path}:{name}", size, _REMEDY)
        stream.position = header.start
        rows = _cast(stream, stream.read_values(), np.dtype(np.int32))
        starts = _cast(stream, stream.read_values(), np.dtype(np.int32))  # of each column
        truths = len(rows) if header.dtype.kind == "b" else None
        values = _read_numbers(stream, header, truths)
        count = int(starts[-1])  # the rest is spare room
        if not 0 <= count <= min(len(rows), len(values)) or (starts[1:] < starts[:-1]).any():
            raise stream.damaged("has impossible sparse indices")
        return checked_sparse(csc_array((values[:count], rows[:count], starts), shape=header.shape))


def _cast(stream: ElementStream, values: Array, dtype: np.dtype) -> Array:
    """Convert stored values to the array's type. Refuse those that it cannot hold, such as NaN among integers."""
    with np.errstate(invalid="ignore", over="ignore"):
        converted = values.astype(dtype, copy=False)
        may_change = dtype.kind in "iu" and not np.can_cast(values.dtype, dtype)
        if may_change and (converted != values).any():
            raise stream.damaged("holds values that do not fit their type")
    return converted


def _read_numbers(stream: ElementStream, header: _ArrayHeader, truths: int | None = None) -> Any:
    """Read an array's values as a vector.

    MATLAB stores them in the smallest type that holds them, and imaginary parts after the real ones.
    """
    values = _cast(stream, stream.read_values(truths), header.dtype)
    if header.flags & COMPLEX_FLAG:
        values.imag = _cast(stream, stream.read_values(), values.real.dtype).reshape(values.shape)
    if header.name:  # members have no name here, and were verified when they were listed
        stream.verify()
    return values
