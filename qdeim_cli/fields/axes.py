"""An array of any number of axes as a matrix: some axes count snapshots, and the rest flatten into rows."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse, Storage, length
from ..engine.rawfile import Box, RawArray, packed_strides
from ..errors import QdeimError, UsageError
from ..formats.cf import TIME, kind_of
from ..formats.entry import Entry, reading
from .decoding import Decoder
from .screening import SuspectJudge

Axes = tuple[int, ...]
AxisChoice = str | int | Sequence[int | str] | None

MAX_LONG_SIDE = 10**10
_TINY_READ_BYTES = 2048


def parse_axes(text: AxisChoice) -> tuple[int | str, ...] | None:
    """`0`, `0,1`, names of dimensions, or `none`. None stands for the default."""
    if text is None or str(text).lower() == "none":
        return None if text is None else ()
    words = [
        str(word).strip() for word in (text.split(",") if isinstance(text, str) else np.ravel(np.array(text, object)))
    ]
    if not all(re.fullmatch(r"[-+]?\d+|[^\W\d].*", word) for word in words):
        raise UsageError(f"--snapshot-axis cannot be '{text}'; write an axis (0), several (0,1), a name, or none")
    return tuple(int(word) if re.fullmatch(r"[-+]?\d+", word) else word for word in words)


def time_axis(entry: Entry, by_name_only: bool = False) -> int | None:
    """A dimension named as time, else one whose coordinate CF marks as time, else NetCDF's record dimension."""
    names = entry.dimensions[: len(entry.shape)]
    if named := [axis for axis, name in enumerate(names) if TIME.fullmatch(name)]:
        return min(named, key=lambda axis: names[axis].lower() != "time")
    if by_name_only or len(entry.shape) < 2:
        return None
    along = [other for other in entry.companions() if len(other.dimensions) == 1] if entry.companions else []
    for axis, name in enumerate(names):
        coordinates = [other for other in along if other.dimensions == (name,)]
        if "time" in map(kind_of, [other for other in coordinates if other.name == name] or coordinates):
            return axis
    return entry.unlimited


def snapshot_axes(name: str, entry: Entry, given: Sequence[int | str] | None, plain: bool = False) -> Axes:
    count = len(entry.shape)
    if given is None:
        if entry.snapshot_axes is not None:
            return entry.snapshot_axes
        if (axis := time_axis(entry, by_name_only=plain)) is not None:
            return (axis,)
        return () if count < 2 or (entry.matlab and entry.long_axes < 2) else (count - 1,)
    for word in (word for word in given if isinstance(word, str) and word not in entry.dimensions):
        if not any(entry.dimensions):
            raise UsageError(f"--snapshot-axis cannot be '{word}': {name} names no dimensions, so write 0, 0,1 or none")
        raise QdeimError(f"{name}: has no dimension '{word}' for --snapshot-axis; it has {', '.join(entry.dimensions)}")
    axes = [entry.dimensions.index(axis) if isinstance(axis, str) else axis for axis in given]
    if not all(-count <= axis < count for axis in axes) or len({axis % count for axis in axes}) < len(axes):
        listed = ",".join(map(str, given))
        raise QdeimError(f"{name}: --snapshot-axis {listed} does not suit an array of shape {entry.shape}")
    return tuple(axis % count for axis in axes)


def matrix_shape(entry: Entry, axes: Axes) -> tuple[int, int]:
    rows = math.prod(extent for axis, extent in enumerate(entry.shape) if axis not in axes)
    return rows, math.prod(entry.shape[axis] for axis in axes)


def require_within_limits(name: str, shape: tuple[int, int]) -> None:
    if not min(shape):
        raise QdeimError(f"{name}: is empty; there are no numbers in it")
    if max(shape) > MAX_LONG_SIDE:
        raise QdeimError(
            f"{name}: {shape[0]:,} x {shape[1]:,} is past the limit of {MAX_LONG_SIDE:,} for the longer side; "
            "check --snapshot-axis"
        )


def as_matrix(name: str, entry: Entry, given: Axes | None, screen: SuspectJudge | None = None) -> Matrix:
    """Matrices that will be joined as columns share a `screen`."""
    axes = snapshot_axes(name, entry, given)
    shape = matrix_shape(entry, axes)
    require_within_limits(name, shape)
    with reading(name):
        if entry.sparse:
            values = entry.load()
            return Sparse((values.T if axes[:1] == (0,) else values).reshape(shape), name)
        return Flattened(name, entry, axes, screen or SuspectJudge())


def _boxes(shape: Sequence[int], start: int, stop: int) -> Iterator[Box]:
    """The fewest boxes that make up a range of an array flattened in C order."""
    if len(shape) <= 1:
        yield (slice(start, stop),) * len(shape)
        return
    inner = math.prod(shape[1:])
    while start < stop:
        index, within = divmod(start, inner)
        if within or stop - start < inner:
            end = min(inner, within + stop - start)
            yield from ((slice(index, index + 1), *box) for box in _boxes(shape[1:], within, end))
            start += end - within
        else:
            yield (slice(index, stop // inner), *(slice(0, extent) for extent in shape[1:]))
            start = stop - stop % inner


def _join(tiles: list[Array], axis: int) -> Array:
    """Concatenate tiles in their own memory order. A single one is not copied."""
    return tiles[0] if len(tiles) == 1 else np.concatenate(tiles, axis=axis)


class Flattened(Matrix):
    def __init__(self, name: str, entry: Entry, axes: Axes, screen: SuspectJudge) -> None:
        self._entry, self._screen = entry, screen
        step = -1 if entry.matlab else 1
        self._row_axes = [axis for axis in range(len(entry.shape)) if axis not in axes][::step]
        self._column_axes = list(axes[::step])
        self._read = entry.load()
        self.decoder = Decoder(name, entry.dtype, entry.attributes, screen.warn)
        super().__init__(name, matrix_shape(entry, axes), self.decoder.dtype, self._storage(matrix_shape(entry, axes)))
        self.stored_dtype = self.decoder.exact_dtype
        self.is_coarse = self.decoder.is_coarse
        screen.parts.append(self)

    def _storage(self, shape: tuple[int, int]) -> Storage:
        entry = self._entry
        slow_to_fast = [axis for axis, extent in enumerate(entry.shape) if extent > 1]
        if entry.fortran:
            slow_to_fast.reverse()
        by_column = shape[1] > 1 and slow_to_fast[-1] in self._row_axes
        # Plain chunks that span all later axes hold the same runs of bytes as a file without chunks.
        if entry.chunks and not (entry.plain_chunks and entry.chunks[1:] == entry.shape[1:]):
            return Storage(
                chunk_rows=self._chunk_extent(self._row_axes, entry.chunks),
                chunk_columns=self._chunk_extent(self._column_axes, entry.chunks),
                chunk_bytes=math.prod(entry.chunks) * entry.dtype.itemsize,
                by_column=by_column,
                costly=True,
            )
        stored_order = [axis for axis in slow_to_fast if axis in self._row_axes]
        if by_column and stored_order != [axis for axis in self._row_axes if axis in slow_to_fast]:
            return Storage(chunk_rows=shape[0], by_column=True, costly=True)  # neighbouring rows lie far apart
        return Storage(by_column=by_column)

    def _chunk_extent(self, axes: list[int], chunks: tuple[int, ...]) -> int:
        """The shortest flat range that holds whole chunks."""
        sizes = [self._entry.shape[axis] for axis in axes]
        for place, axis in enumerate(axes):
            if (extent := min(chunks[axis], sizes[place])) > 1:
                return extent * math.prod(sizes[place + 1 :])
        return 1

    @cached_property
    def _order(self) -> tuple[list[int], list[int]]:
        order = self._row_axes + self._column_axes
        return order, [order.index(axis) for axis in range(len(order))]

    def read(self, rows: slice, columns: slice) -> Array:
        return self.read_stored(rows, columns).astype(self.dtype, copy=False)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        encoded = self.encoded(rows, columns)
        values = self.decoder.decode_exactly(encoded)
        if self.decoder.has_suspects:
            suspects = self.decoder.suspects(encoded)
            if suspects.any():
                return np.where(self._screen.masked(self, rows, columns, suspects), np.nan, values)
        return values

    def take(self, rows: Array) -> Array:
        """Rows that lie far apart in a plain file are read directly, many times faster than as tiles."""
        scattered = len(rows) < 2 or np.ptp(rows) * self.row_bytes > len(rows) * _TINY_READ_BYTES
        if self._raw_rows and not self.decoder.has_suspects and (scattered or self.row_bytes >= _TINY_READ_BYTES):
            return self.decoder(self._raw_rows.take(rows, self.shape[1]))
        return super().take(rows)

    @cached_property
    def _raw_rows(self) -> RawArray | None:
        """The same bytes as a matrix, if they are in its order."""
        raw, entry, order = self._read, self._entry, self._order[0]
        plain = isinstance(raw, RawArray) and raw.strides == packed_strides(entry.shape, entry.dtype)
        if not (isinstance(raw, RawArray) and plain and order == sorted(order)):
            return None
        return replace(raw, strides=packed_strides(self.shape, entry.dtype))

    def encoded(self, rows: slice, columns: slice) -> Array:
        """Read a tile as the file has it, before decoding."""
        if self._raw_rows:
            with reading(self.name):
                return self._raw_rows((rows, columns))
        shape = self._entry.shape
        column_boxes = list(_boxes([shape[axis] for axis in self._column_axes], columns.start, columns.stop))
        row_boxes = _boxes([shape[axis] for axis in self._row_axes], rows.start, rows.stop)
        with reading(self.name):
            tiles = [[self._tile(row_box, column_box) for column_box in column_boxes] for row_box in row_boxes]
        return _join([_join(band, axis=1) for band in tiles], axis=0)

    def _tile(self, row_box: Box, column_box: Box) -> Array:
        order, places = self._order
        box = row_box + column_box
        values = np.asarray(self._read(tuple(box[place] for place in places)))
        return values.transpose(order).reshape(math.prod(map(length, row_box)), -1)
