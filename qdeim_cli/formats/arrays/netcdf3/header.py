"""The header of a classic NetCDF file: CDF-1, CDF-2 (64-bit offsets) and CDF-5 (64-bit data)."""

import math
import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import IO, Any, TypeVar

import numpy as np

from ....engine.rawfile import packed_strides
from ...entry import require_length

Item = TypeVar("Item")

_TYPES = {1: "i1", 2: "S1", 3: ">i2", 4: ">i4", 5: ">f4", 6: ">f8", 7: "u1", 8: ">u2", 9: ">u4", 10: ">i8", 11: ">u8"}
# The tags that start the header's lists.
_DIMENSIONS = 10
_VARIABLES = 11
_ATTRIBUTES = 12
_LEAST_ITEM_BYTES = 8


@dataclass(frozen=True)
class NetcdfVariable:
    """Where a variable's values lie. `offset` and `strides` count bytes. A character variable has the type S1."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attributes: dict[str, Any]
    offset: int
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        """The length of file that holds every value."""
        if not all(self.shape):
            return 0
        last = sum((extent - 1) * stride for extent, stride in zip(self.shape, self.strides, strict=True))
        return self.offset + last + self.dtype.itemsize


@dataclass(frozen=True)
class NetcdfHeader:
    """All that a file says of itself. An attribute is a `str`, or a vector of numbers."""

    dimensions: dict[str, int]
    record_dimension: str | None
    attributes: dict[str, Any]
    variables: dict[str, NetcdfVariable]


def read_header(path: str) -> NetcdfHeader:
    """Parse a file's header, and check that the file is long enough for all its variables."""
    with open(path, "rb") as stream:
        parser = _HeaderParser(path, stream)
        header = parser.parse()
    end = max((variable.end for variable in header.variables.values()), default=0)
    require_length(path, end, parser.size)
    return header


def _padded(size: int) -> int:
    return size + -size % 4


def _record_bytes(growing: Iterable[NetcdfVariable]) -> int:
    """Measure a record, which holds one step of each record variable. The steps are padded, unless there is one."""
    steps = [variable.strides[0] for variable in growing]
    if len(steps) == 1:
        return steps[0]
    return sum(map(_padded, steps))


class _HeaderParser:
    """Reads the parts of a header in order. Numbers are big-endian, and every part is padded to 4 bytes."""

    def __init__(self, name: str, stream: IO[bytes]) -> None:
        self._name = name
        self._stream = stream
        self.size = os.fstat(stream.fileno()).st_size
        version = self._read_bytes(4)[3]
        self._count_bytes = 8 if version == 5 else 4
        self._offset_bytes = 4 if version == 1 else 8

    def parse(self) -> NetcdfHeader:
        records = self._read_count()
        dimensions = self._read_list(_DIMENSIONS, self._read_count)
        attributes = self._read_list(_ATTRIBUTES, self._read_attribute)
        variables = self._read_list(_VARIABLES, lambda: self._read_variable(dimensions))
        record_dimension = next((name for name, extent in dimensions.items() if extent == 0), None)

        growing = {name: item for name, item in variables.items() if item.dimensions[:1] == (record_dimension,)}
        record_bytes = _record_bytes(growing.values())
        if records == 256**self._count_bytes - 1:  # a streaming writer leaves the count open
            start = min((item.offset for item in growing.values()), default=self.size)
            records = math.ceil(max(0, self.size - start) / max(1, record_bytes))
        for name, item in growing.items():
            variables[name] = replace(item, shape=(records, *item.shape[1:]), strides=(record_bytes, *item.strides[1:]))
        if record_dimension is not None:
            dimensions = {name: records if extent == 0 else extent for name, extent in dimensions.items()}
        return NetcdfHeader(dimensions, record_dimension, attributes, variables)

    def _read_bytes(self, count: int) -> bytes:
        require_length(self._name, self._stream.tell() + count, self.size)
        return self._stream.read(_padded(count))[:count]

    def _read_integer(self, width: int) -> int:
        return int.from_bytes(self._read_bytes(width), "big")

    def _read_count(self) -> int:
        return self._read_integer(self._count_bytes)

    def _read_text(self) -> str:
        data = self._read_bytes(self._read_count()).rstrip(b"\0")
        try:
            return data.decode()
        except UnicodeDecodeError:
            return data.decode("latin-1")  # as SciPy and old libraries write

    def _read_type(self) -> np.dtype:
        code = self._read_integer(4)
        if code not in _TYPES:
            raise ValueError(f"the header names an unknown type, {code}")
        return np.dtype(_TYPES[code])

    def _read_list(self, tag: int, read_item: Callable[[], Item]) -> dict[str, Item]:
        """Read a list that starts with this tag, and has a name before each item."""
        found_tag = self._read_integer(4)
        count = self._read_count()
        is_absent = found_tag == 0 and count == 0
        if found_tag != tag and not is_absent:
            raise ValueError(f"the header is malformed before byte {self._stream.tell()}")
        require_length(self._name, _LEAST_ITEM_BYTES * count, self.size)
        items = {}
        for _ in range(count):
            name = self._read_text()
            items[name] = read_item()
        return items

    def _read_attribute(self) -> Any:
        dtype = self._read_type()
        if dtype.kind == "S":
            return self._read_text()
        data = self._read_bytes(self._read_count() * dtype.itemsize)
        return np.frombuffer(data, dtype).astype(dtype.newbyteorder("="))

    def _read_variable(self, extents: dict[str, int]) -> NetcdfVariable:
        names = list(extents)
        axes = self._read_count()
        dimensions = tuple(names[self._read_count()] for _ in range(axes))
        attributes = self._read_list(_ATTRIBUTES, self._read_attribute)
        dtype = self._read_type()
        self._read_count()  # the size in bytes, which overflows for large variables
        shape = tuple(extents[name] for name in dimensions)
        offset = self._read_integer(self._offset_bytes)
        return NetcdfVariable(dimensions, shape, dtype, attributes, offset, packed_strides(shape, dtype))
