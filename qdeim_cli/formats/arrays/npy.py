"""NumPy's .npy, from a file or a stream."""

import math
import os
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from ...engine.rawfile import RawArray, packed_strides
from ...errors import QdeimError
from ..entry import Container, Entry, Reader, is_numeric, require_length
from ..files import Files
from ..output.sinks import Placement
from ..output.writer import RawDraft, Shape, Writer

Header = tuple[tuple[int, ...], bool, np.dtype]


def read_header(stream: IO[bytes]) -> Header:
    """Shape, Fortran order and type."""
    version = npy_format.read_magic(stream)
    reader = npy_format.read_array_header_1_0 if version == (1, 0) else npy_format.read_array_header_2_0
    shape, fortran, dtype = reader(stream)
    if any(extent < 0 for extent in shape):
        raise ValueError(f"negative shape {shape}")
    return shape, fortran, dtype


def numeric_header(name: str, stream: IO[bytes]) -> Header:
    shape, fortran, dtype = read_header(stream)
    if dtype.hasobject:
        raise QdeimError(f"{name}: holds pickled Python objects, which qdeim never loads; save a numeric array")
    if not is_numeric(dtype):
        raise QdeimError(f"{name}: holds values of type {dtype}, not numbers")
    return shape, fortran, dtype


def spooled(name: str, stream: IO[bytes], header: Header, files: Files) -> Reader:
    """Copy the data that follow a header to scratch space."""
    shape, fortran, dtype = header
    size = math.prod(shape) * dtype.itemsize
    offset, count = files.spool(stream, size)
    require_length(name, size, count)
    if stream.read(1):
        raise _several_arrays(name)
    return files.engine.scratch.array(offset, shape, dtype, fortran)


def _several_arrays(name: str) -> QdeimError:
    return QdeimError(f"{name}: more data follow the array; a .npy must hold exactly one, so save each on its own")


class Npy(Container):
    format = ".npy"

    def entries(self) -> list[Entry]:
        with open(self.path, "rb") as stream:
            shape, fortran, dtype = numeric_header(self.path, stream)
            offset, held = stream.tell(), os.fstat(stream.fileno()).st_size
        size = math.prod(shape) * dtype.itemsize
        require_length(self.path, size, held - offset)
        if held - offset > size:
            raise _several_arrays(self.path)
        raw = RawArray(self.path, self.files.opener(self.path), offset, dtype, packed_strides(shape, dtype, fortran))
        return [Entry("", shape, dtype, lambda: raw, fortran=fortran)]


class NpyStream(Container):
    format = ".npy stream"

    def __init__(self, name: str, stream: IO[bytes], files: Files) -> None:
        super().__init__(name, files)
        header = shape, fortran, dtype = numeric_header(name, stream)
        self._entry = Entry("", shape, dtype, lambda: spooled(name, stream, header, files), fortran=fortran)

    def entries(self) -> list[Entry]:
        return [self._entry]


class NpyWriter(Writer):
    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        return RawDraft(self.draft, shape, dtype).placement
