"""Arrays at known offsets in files, read and written by position, so that threads and ranks need no lock."""

import math
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from ..errors import QdeimError
from .matrix import READ_THROUGH_BYTES, Array, length

Box = tuple[slice, ...]  # a span along each axis
Opener = Callable[[], AbstractContextManager[int]]  # lends a file descriptor

_PIECE_BYTES = 1 << 20


def _bytes_of(values: Array) -> memoryview:
    return values.reshape(-1).view(np.uint8).data


def read_into(name: str, descriptor: int, data: memoryview, offset: int) -> None:
    """Fill `data` with the bytes from `offset` on, of the file that messages call `name`."""
    while data:
        try:
            count = os.preadv(descriptor, [data], offset)
        except OSError as error:
            raise QdeimError(f"{name}: cannot read: {error.strerror}") from error
        if not count:
            raise QdeimError(f"{name}: the file ends before its data do; it was cut short or has changed")
        data = data[count:]
        offset += count


def write_at(descriptor: int, offset: int, values: Array) -> None:
    """Write all the values, in C order, from this byte on."""
    data = _bytes_of(np.ascontiguousarray(values))
    while data:
        written = os.pwrite(descriptor, data, offset)
        data = data[written:]
        offset += written


def packed_strides(shape: Sequence[int], dtype: DTypeLike, fortran: bool = False) -> tuple[int, ...]:
    """Compute the strides, in bytes, of an array without gaps in C or Fortran order."""
    itemsize = np.dtype(dtype).itemsize
    strides = []
    for axis in range(len(shape)):
        faster_axes = shape[:axis] if fortran else shape[axis + 1 :]
        strides.append(itemsize * math.prod(faster_axes))
    return tuple(strides)


@dataclass(frozen=True)
class RawArray:
    """A strided array in a file. `offset` and `strides` are in bytes."""

    name: str
    opener: Opener
    offset: int
    dtype: np.dtype
    strides: tuple[int, ...]

    def __call__(self, box: Box) -> Array:
        """Read a box; the result has the file's memory order."""
        axes = sorted(range(len(box)), key=lambda axis: -self.strides[axis])  # the slowest first
        values = np.empty([length(box[axis]) for axis in axes], self.dtype)
        offset = self.offset + sum(span.start * stride for span, stride in zip(box, self.strides, strict=True))
        strides = [self.strides[axis] for axis in axes if length(box[axis]) != 1]
        if values.size:
            with self.opener() as descriptor:
                self._fill(descriptor, values.squeeze(), offset, strides)
        return values.transpose([axes.index(axis) for axis in range(len(box))])

    def take(self, rows: Array, width: int) -> Array:
        """Read rows of `width` values from an array without gaps in C order. Consecutive rows share a read."""
        values = np.empty((len(rows), width), self.dtype)
        row_bytes = width * self.dtype.itemsize
        starts = _run_starts(rows)
        offsets = (self.offset + rows[starts] * row_bytes).tolist()
        edges = [*(starts * row_bytes).tolist(), values.nbytes]
        data = _bytes_of(values)
        with self.opener() as descriptor:
            for offset, (begin, end) in zip(offsets, pairwise(edges), strict=True):
                read_into(self.name, descriptor, data[begin:end], offset)
        return values

    def _fill(self, descriptor: int, values: Array, offset: int, strides: list[int]) -> None:
        """Fill an array in C order with few reads. In the file it starts at `offset`, and has these strides."""
        extents = [(count - 1) * stride for count, stride in zip(values.shape, strides, strict=True)]
        extent = sum(extents) + values.itemsize  # from its first byte in the file to its last
        if extent == values.nbytes:
            read_into(self.name, descriptor, _bytes_of(values), offset)
            return

        # A layer is one `values[index]`.
        step = strides[0]
        layer_extent = extent - extents[0]
        gaps_are_small = step - layer_extent <= READ_THROUGH_BYTES
        layers_are_whole = layer_extent * len(values) == values.nbytes
        if gaps_are_small and step <= _PIECE_BYTES:
            self._read_through_gaps(descriptor, values, offset, strides, layer_extent)
        elif layers_are_whole:
            data = _bytes_of(values)
            for index in range(len(values)):
                layer = data[index * layer_extent : (index + 1) * layer_extent]
                read_into(self.name, descriptor, layer, offset + index * step)
        else:
            for index in range(len(values)):
                self._fill(descriptor, values[index], offset + index * step, strides[1:])

    def _read_through_gaps(
        self, descriptor: int, values: Array, offset: int, strides: list[int], layer_extent: int
    ) -> None:
        """Read many layers at once, with all that lies between them, and pick the values out."""
        step = strides[0]
        layers_per_read = _PIECE_BYTES // step
        for start in range(0, len(values), layers_per_read):
            layers = values[start : start + layers_per_read]
            cover = np.empty((len(layers) - 1) * step + layer_extent, np.uint8)
            read_into(self.name, descriptor, cover.data, offset + start * step)
            layers[...] = np.ndarray(layers.shape, self.dtype, cover, strides=strides)


def _run_starts(rows: Array) -> Array:
    """Find the places in a list of rows at which a run of consecutive rows starts."""
    if len(rows) <= 1:
        return np.arange(len(rows))
    return np.flatnonzero(np.diff(rows, prepend=-2) != 1)  # no row follows on -2, so the first starts a run


class Scratch:
    """One nameless file in TMPDIR, which vanishes with the process however that ends."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="qdeim-")  # noqa: SIM115 - lives as long as this object
        self.size = 0

    def close(self) -> None:
        self._file.close()

    def reserve(self, size: int) -> int:
        """Set `size` bytes aside, and return their offset."""
        offset = self.size
        self.size += size
        return offset

    def write(self, offset: int, values: Array) -> None:
        try:
            write_at(self._file.fileno(), offset, values)
        except OSError as error:
            raise QdeimError(
                f"{tempfile.gettempdir()}: cannot write scratch data: {error.strerror}; point TMPDIR at a larger disk"
            ) from error

    def append(self, values: Array) -> int:
        """Write the values at the end, and return their offset."""
        offset = self.reserve(values.nbytes)
        self.write(offset, values)
        return offset

    def array(self, offset: int, shape: Sequence[int], dtype: DTypeLike, fortran: bool = False) -> RawArray:
        """Make a reader for the array that is written at this offset."""
        strides = packed_strides(shape, dtype, fortran)
        return RawArray("scratch file", lambda: nullcontext(self._file.fileno()), offset, np.dtype(dtype), strides)
