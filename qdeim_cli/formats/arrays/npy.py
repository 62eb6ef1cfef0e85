"""NumPy's .npy, from a file or a stream."""

import math
import os
from functools import partial
from typing import IO, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from ...engine.rawfile import RawArray, packed_strides
from ...errors import QdeimError
from ..entry import Container, Entry, Reader, is_numeric, require_length
from ..files import Files
from ..output.sinks import Placement
from ..output.writer import RawDraft, Shape, Writer


class NpyHeader(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype

    @property
    def data_bytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(stream: IO[bytes]) -> NpyHeader:
    """Read a header, and leave the stream at the data."""
    version = npy_format.read_magic(stream)
    reader = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    shape, fortran, dtype = reader(stream)
    if any(extent < 0 for extent in shape):
        raise ValueError(f"negative shape {shape}")
    return NpyHeader(shape, fortran, dtype)


def read_numeric_header(name: str, stream: IO[bytes]) -> NpyHeader:
    """Read a header, and refuse an array that does not hold numbers."""
    header = read_header(stream)
    if header.dtype.hasobject:
        raise QdeimError(f"{name}: holds pickled Python objects, which qdeim never loads; save a numeric array")
    if not is_numeric(header.dtype):
        raise QdeimError(f"{name}: holds values of type {header.dtype}, not numbers")
    return header


def spool_data(name: str, stream: IO[bytes], header: NpyHeader, files: Files) -> Reader:
    """Copy the data that follow a header to scratch space, and return a reader of the copy."""
    offset, copied = files.spool(stream, header.data_bytes)
    require_length(name, header.data_bytes, copied)
    if stream.read(1):
        raise _several_arrays(name)
    return files.engine.scratch.array(offset, header.shape, header.dtype, header.fortran)


def _several_arrays(name: str) -> QdeimError:
    return QdeimError(f"{name}: more data follow the array; a .npy must hold exactly one, so save each on its own")


class Npy(Container):
    format = ".npy"

    def entries(self) -> list[Entry]:
        with open(self.path, "rb") as stream:
            header = read_numeric_header(self.path, stream)
            offset = stream.tell()
            stored_bytes = os.fstat(stream.fileno()).st_size - offset
        require_length(self.path, header.data_bytes, stored_bytes)
        if stored_bytes > header.data_bytes:
            raise _several_arrays(self.path)
        strides = packed_strides(header.shape, header.dtype, header.fortran)
        raw = RawArray(self.path, self.files.opener(self.path), offset, header.dtype, strides)
        return [Entry("", header.shape, header.dtype, lambda: raw, fortran=header.fortran)]


class NpyStream(Container):
    format = ".npy stream"

    def __init__(self, name: str, stream: IO[bytes], files: Files) -> None:
        super().__init__(name, files)
        header = read_numeric_header(name, stream)
        load = partial(spool_data, name, stream, header, files)
        self._entry = Entry("", header.shape, header.dtype, load, fortran=header.fortran)

    def entries(self) -> list[Entry]:
        return [self._entry]


class NpyWriter(Writer):
    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        return RawDraft(self.draft, shape, dtype).placement
