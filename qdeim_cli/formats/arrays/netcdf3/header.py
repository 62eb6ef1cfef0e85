"""The header of a classic NetCDF file: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data)."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import IO, Any, TypeVar

import numpy as np

from ....engine.rawfile import packed_strides
from ...entry import require_length

Item = TypeVar("Item")

_TYPES = dict(enumerate(("i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"), start=1))
_DIMENSIONS, _VARIABLES, _ATTRIBUTES = 10, 11, 12


@dataclass(frozen=True)
class Variable:
    """`offset` and `strides` count bytes. A character variable has the type S1."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: dict[str, Any]
    offset: int
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        """The length of file that holds every value."""
        last = sum((extent - 1) * stride for extent, stride in zip(self.shape, self.strides, strict=True))
        return self.offset + last + self.dtype.itemsize if all(self.shape) else 0


@dataclass(frozen=True)
class Header:
    """An attribute is a `str`, or a vector of numbers."""

    dimensions: dict[str, int]
    record_dimension: str | None
    attributes: dict[str, Any]
    variables: dict[str, Variable]


def read_header(path: str) -> Header:
    with open(path, "rb") as stream:
        parser = _Parser(path, stream)
        header = parser.header()
    require_length(path, max((variable.end for variable in header.variables.values()), default=0), parser.size)
    return header


def _padded(size: int) -> int:
    return size + -size % 4


class _Parser:
    def __init__(self, name: str, stream: IO[bytes]) -> None:
        self._name, self._stream = name, stream
        self.size = os.fstat(stream.fileno()).st_size
        version = self._bytes(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def header(self) -> Header:
        records = self._count()
        dimensions = self._named_list(_DIMENSIONS, self._count)
        attributes = self._named_list(_ATTRIBUTES, self._attribute)
        variables = self._named_list(_VARIABLES, lambda: self._variable(dimensions))
        record_dimension = next((name for name, extent in dimensions.items() if not extent), None)

        # A record holds one step of each record variable. The steps are padded, unless there is only one.
        growing = {name: item for name, item in variables.items() if item.dimensions[:1] == (record_dimension,)}
        steps = [item.strides[0] for item in growing.values()]
        record_bytes = steps[0] if len(steps) == 1 else sum(map(_padded, steps))
        if records == 256**self._count_bytes - 1:  # a streaming writer leaves the count open
            start = min((item.offset for item in growing.values()), default=self.size)
            records = math.ceil(max(0, self.size - start) / (record_bytes or 1))
        for name, item in growing.items():
            variables[name] = replace(item, shape=(records, *item.shape[1:]), strides=(record_bytes, *item.strides[1:]))
        extents = {name: extent or records for name, extent in dimensions.items()}
        return Header(extents, record_dimension, attributes, variables)

    def _bytes(self, count: int) -> bytes:
        require_length(self._name, self._stream.tell() + count, self.size)
        return self._stream.read(_padded(count))[:count]

    def _integer(self, width: int) -> int:
        return int.from_bytes(self._bytes(width), "big")

    def _count(self) -> int:
        return self._integer(self._count_bytes)

    def _text(self) -> str:
        data = self._bytes(self._count()).rstrip(b"\0")
        try:
            return data.decode()
        except UnicodeDecodeError:
            return data.decode("latin-1")  # as SciPy and old libraries write

    def _type(self) -> np.dtype:
        if (code := self._integer(4)) not in _TYPES:
            raise ValueError(f"the header names an unknown type, {code}")
        return np.dtype(_TYPES[code])

    def _named_list(self, tag: int, read_item: Callable[[], Item]) -> dict[str, Item]:
        found, count = self._integer(4), self._count()
        if found != tag and (found or count):
            raise ValueError(f"the header is malformed before byte {self._stream.tell()}")
        require_length(self._name, 8 * count, self.size)
        return {self._text(): read_item() for _ in range(count)}

    def _attribute(self) -> Any:
        dtype = self._type()
        if dtype.kind == "S":
            return self._text()
        return np.frombuffer(self._bytes(self._count() * dtype.itemsize), dtype).astype(dtype.newbyteorder("="))

    def _variable(self, extents: dict[str, int]) -> Variable:
        names = list(extents)
        dimensions = tuple(names[self._count()] for _ in range(self._count()))
        attributes = self._named_list(_ATTRIBUTES, self._attribute)
        dtype = self._type()
        self._count()  # the size in bytes, which overflows for large variables
        shape = tuple(extents[name] for name in dimensions)
        offset = self._integer(self._offset_bytes)
        return Variable(dimensions, shape, dtype, attributes, offset, packed_strides(shape, dtype))
