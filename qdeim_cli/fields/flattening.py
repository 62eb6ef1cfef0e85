"""Read tiles of a matrix from an array of any number of axes.

A *tile* is a range of rows by a range of columns. A *box* is a range on each axis of the array.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..engine.matrix import Array, Matrix, Storage, length
from ..engine.rawfile import Box, RawArray, packed_strides
from ..formats.entry import Entry, reading
from .decoding import Decoder
from .screening import SuspectJudge

_TINY_READ_BYTES = 2048


class Flattened(Matrix):
    """A dense array, decoded, whose snapshot axes flatten into columns and whose other axes flatten into rows."""

    def __init__(
        self, name: str, entry: Entry, snapshot_axes: tuple[int, ...], shape: tuple[int, int], judge: SuspectJudge
    ) -> None:
        self._entry = entry
        self._judge = judge
        # Both lists run from the axis that varies slowest in the matrix to the one that varies fastest.
        self._row_axes = [axis for axis in range(len(entry.shape)) if axis not in snapshot_axes]
        self._column_axes = list(snapshot_axes)
        if entry.matlab:
            self._row_axes.reverse()
            self._column_axes.reverse()
        self._axis_order = self._row_axes + self._column_axes

        self._read = entry.load()
        self.decoder = Decoder(name, entry.dtype, entry.attributes, judge.warn)
        super().__init__(name, shape, self.decoder.dtype, self._describe_storage(shape))
        self.stored_dtype = self.decoder.exact_dtype
        self.is_coarse = self.decoder.is_coarse
        judge.parts.append(self)

    def _describe_storage(self, shape: tuple[int, int]) -> Storage:
        """Tell the engine which tiles are cheap to read."""
        entry = self._entry
        rows, columns = shape
        slow_to_fast = [axis for axis, extent in enumerate(entry.shape) if extent > 1]
        if entry.fortran:
            slow_to_fast.reverse()
        by_column = columns > 1 and slow_to_fast[-1] in self._row_axes
        # Plain chunks that span all later axes hold the same runs of bytes as a file without chunks.
        if entry.chunks and not (entry.plain_chunks and entry.chunks[1:] == entry.shape[1:]):
            return Storage(
                chunk_rows=self._chunk_extent(self._row_axes, entry.chunks),
                chunk_columns=self._chunk_extent(self._column_axes, entry.chunks),
                chunk_bytes=math.prod(entry.chunks) * entry.dtype.itemsize,
                by_column=by_column,
                costly=True,
            )
        order_in_file = [axis for axis in slow_to_fast if axis in self._row_axes]
        order_in_matrix = [axis for axis in self._row_axes if axis in slow_to_fast]
        if by_column and order_in_file != order_in_matrix:
            return Storage(chunk_rows=rows, by_column=True, costly=True)  # neighbouring rows lie far apart
        return Storage(by_column=by_column)

    def _chunk_extent(self, axes: list[int], chunks: tuple[int, ...]) -> int:
        """Measure the shortest flat range over these axes that holds whole chunks."""
        sizes = [self._entry.shape[axis] for axis in axes]
        for place, axis in enumerate(axes):
            extent = min(chunks[axis], sizes[place])
            if extent > 1:
                return extent * math.prod(sizes[place + 1 :])
        return 1

    def read(self, rows: slice, columns: slice) -> Array:
        return self.read_stored(rows, columns).astype(self.dtype, copy=False)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        encoded = self.read_encoded(rows, columns)
        values = self.decoder.decode_exactly(encoded)
        if self.decoder.has_suspects:
            suspects = self.decoder.find_suspects(encoded)
            if suspects.any():
                return np.where(self._judge.find_absent(self, rows, columns, suspects), np.nan, values)
        return values

    def take(self, rows: Array) -> Array:
        """Read these rows. Those that lie far apart in a plain file are read directly, many times faster than tiles."""
        if self._raw_matrix and not self.decoder.has_suspects:
            are_scattered = len(rows) < 2 or np.ptp(rows) * self.row_bytes > len(rows) * _TINY_READ_BYTES
            if are_scattered or self.row_bytes >= _TINY_READ_BYTES:
                return self.decoder(self._raw_matrix.take(rows, self.shape[1]))
        return super().take(rows)

    @cached_property
    def _raw_matrix(self) -> RawArray | None:
        """The file's bytes as a matrix, if they are in its order."""
        raw = self._read
        entry = self._entry
        if not isinstance(raw, RawArray) or raw.strides != packed_strides(entry.shape, entry.dtype):
            return None
        if self._axis_order != sorted(self._axis_order):
            return None
        return replace(raw, strides=packed_strides(self.shape, entry.dtype))

    def read_encoded(self, rows: slice, columns: slice) -> Array:
        """Read a tile as the file has it, before decoding."""
        if self._raw_matrix:
            with reading(self.name):
                return self._raw_matrix((rows, columns))
        shape = self._entry.shape
        column_boxes = list(_split_into_boxes([shape[axis] for axis in self._column_axes], columns.start, columns.stop))
        row_boxes = _split_into_boxes([shape[axis] for axis in self._row_axes], rows.start, rows.stop)
        with reading(self.name):
            bands = [[self._read_box(row_box, column_box) for column_box in column_boxes] for row_box in row_boxes]
        return _concatenate([_concatenate(band, axis=1) for band in bands], axis=0)

    @cached_property
    def _inverse_order(self) -> list[int]:
        """For each axis of the array, its place in `_axis_order`."""
        return [self._axis_order.index(axis) for axis in range(len(self._axis_order))]

    def _read_box(self, row_box: Box, column_box: Box) -> Array:
        """Read a box over the row axes by a box over the snapshot axes, as a tile."""
        box = row_box + column_box
        values = np.asarray(self._read(tuple(box[place] for place in self._inverse_order)))
        height = math.prod(map(length, row_box))
        return values.transpose(self._axis_order).reshape(height, -1)


def _split_into_boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """Yield the fewest boxes that make up a range of an array flattened in C order."""
    if not shape:
        yield ()
        return
    if len(shape) == 1:
        yield (slice(start, stop),)
        return
    layer_size = math.prod(shape[1:])  # a layer is one index of the first axis
    while start < stop:
        layer, offset = divmod(start, layer_size)
        if offset or stop - start < layer_size:  # part of one layer
            end = min(layer_size, offset + stop - start)
            for box in _split_into_boxes(shape[1:], offset, end):
                yield (slice(layer, layer + 1), *box)
            start += end - offset
        else:  # as many whole layers as there are
            whole_layer = [slice(0, extent) for extent in shape[1:]]
            yield (slice(layer, stop // layer_size), *whole_layer)
            start = stop - stop % layer_size


def _concatenate(tiles: list[Array], axis: int) -> Array:
    """Concatenate tiles in their own memory order. A single one is not copied."""
    return tiles[0] if len(tiles) == 1 else np.concatenate(tiles, axis=axis)
