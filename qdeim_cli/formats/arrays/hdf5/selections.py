"""HDF5's selections of elements. A virtual dataset pairs two of them, element by element in C order.

An element's *ordinal* is its position among the selected ones, and its *coordinates* are its indices in the dataset.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from h5py import h5s

from ....engine.matrix import Array, length, shifted
from ....engine.rawfile import Box
from ...entry import Reader

Coordinates = tuple[Array, ...]  # a vector for each axis
_PIECE = 1 << 16  # elements


@dataclass(frozen=True)
class _SlabAxis:
    """`size` indices from `start` on, in runs of `block` that begin `stride` apart."""

    start: int
    stride: int
    block: int
    size: int

    def index(self, ordinal: Any) -> Any:
        """Return the index in the dataset of the selected index with this number."""
        return self.start + ordinal // self.block * self.stride + ordinal % self.block

    def count_below(self, index: int) -> int:
        """Count the selected indices that are smaller than `index`."""
        runs, rest = divmod(max(0, index - self.start), self.stride)
        return min(self.size, runs * self.block + min(rest, self.block))


@dataclass(frozen=True)
class Slab:
    """A regular selection. One axis may be without end."""

    axes: tuple[_SlabAxis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> list[tuple[int, int]]:
        """The start and stop, on each axis, of the box around the selection."""
        return [(axis.start, axis.index(axis.size - 1) + 1) for axis in self.axes]

    @property
    def is_endless(self) -> bool:
        return h5s.UNLIMITED in self.shape

    @property
    def is_solid(self) -> bool:
        """Whether the selection is a box without holes."""
        return all(axis.size <= axis.block or axis.block == axis.stride for axis in self.axes)

    def _with_endless_axis(self, **changes: int) -> "Slab":
        """Return a copy with these fields of the endless axis changed."""
        axes = [replace(axis, **changes) if axis.size == h5s.UNLIMITED else axis for axis in self.axes]
        return Slab(tuple(axes))

    def block(self, number: int) -> "Slab":
        """Keep one run of the endless axis."""
        axis = self.axes[self.shape.index(h5s.UNLIMITED)]
        return self._with_endless_axis(start=axis.start + number * axis.stride, size=axis.block)

    def ending_within(self, shape: tuple[int, ...]) -> "Slab":
        """End the endless axis at the edge of a dataset of this shape."""
        place = self.shape.index(h5s.UNLIMITED)
        return self._with_endless_axis(size=self.axes[place].count_below(shape[place]))

    def ending_after(self, size: int) -> "Slab":
        """End the endless axis so that the selection has at most `size` elements."""
        elements_per_index = self._with_endless_axis(size=1).size
        return self._with_endless_axis(size=size // elements_per_index)

    def spans(self, box: Box) -> Box:
        """Say for each axis which of its selected indices lie in the box."""
        pairs = zip(self.axes, box, strict=True)
        return tuple(slice(axis.count_below(span.start), axis.count_below(span.stop)) for axis, span in pairs)

    def ordinals(self, box: Box) -> Iterator[Array]:
        """Yield the ordinals of the selected elements that lie in the box, in pieces."""
        spans = self.spans(box)
        extents = [length(span) for span in spans]
        total = math.prod(extents)
        for start in range(0, total, _PIECE):
            piece = np.arange(start, min(total, start + _PIECE))
            in_spans = np.unravel_index(piece, extents)
            in_slab = [indices + span.start for indices, span in zip(in_spans, spans, strict=True)]
            yield np.ravel_multi_index(in_slab, self.shape)

    def coordinates(self, ordinals: Array) -> Coordinates:
        in_slab = np.unravel_index(ordinals, self.shape)
        return tuple(axis.index(indices) for axis, indices in zip(self.axes, in_slab, strict=True))


class Scattered:
    """An irregular selection, as the list of its elements."""

    def __init__(self, blocks: Array) -> None:
        """List the elements of `blocks`, which is (count, 2, axes): the first and last corner of each."""
        points_by_block = []
        for first, last in blocks:
            from_corner = np.indices(last - first + 1).reshape(len(first), -1)
            points_by_block.append(from_corner + first[:, None])
        points = np.hstack(points_by_block)  # (axes, elements)
        c_order = np.lexsort(points[::-1])
        self._points = points[:, c_order]
        self.size = points.shape[1]
        self.bounds = [(int(axis.min()), int(axis.max()) + 1) for axis in points]

    def ordinals(self, box: Box) -> Iterator[Array]:
        """Yield the ordinals of the selected elements that lie in the box, if there are any."""
        inside = [(span.start <= at) & (at < span.stop) for at, span in zip(self._points, box, strict=True)]
        found = np.flatnonzero(np.all(inside, axis=0))
        if found.size:
            yield found

    def coordinates(self, ordinals: Array) -> Coordinates:
        return tuple(self._points[:, ordinals])


Selection = Slab | Scattered


def read_selection(space: Any, shape: tuple[int, ...]) -> Selection:
    """Describe the selection in an HDF5 dataspace. `shape` is the dataset's, which a stored selection does not know."""
    kind = space.get_select_type()
    if kind == h5s.SEL_ALL:
        return Slab(tuple(_solid_axis(0, extent) for extent in shape))
    if kind != h5s.SEL_HYPERSLABS:
        return Slab(tuple(_solid_axis(0, 0) for _ in shape))
    if not space.is_regular_hyperslab():
        return Scattered(space.get_select_hyper_blocklist().astype(np.int64))
    axes = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True):
        size = min(count * block, h5s.UNLIMITED)
        axes.append(_solid_axis(start, size) if count == 1 else _SlabAxis(start, stride, block, size))
    return Slab(tuple(axes))


def _solid_axis(start: int, size: int) -> _SlabAxis:
    return _SlabAxis(start, stride=1, block=1, size=size)


def transfer(read: Reader, taken: Selection, placed: Selection, box: Box) -> Iterator[tuple[Any, Array]]:
    """Yield the values that one mapping puts in a box, in pieces: an index within the box, and the values for it.

    The mapping takes the elements `taken` of the source that `read` reads, and puts them at `placed`.
    """
    if isinstance(taken, Slab) and isinstance(placed, Slab) and _are_like_boxes(taken, placed):
        yield from _transfer_whole(read, taken, placed, box)
        return
    for ordinals in placed.ordinals(box):
        places = _relative_to(placed.coordinates(ordinals), box)
        yield places, _gather(read, taken.coordinates(ordinals))


def _are_like_boxes(first: Slab, second: Slab) -> bool:
    """Tell whether two selections are boxes of one shape, but for axes of length 1."""
    if not first.is_solid or not second.is_solid:
        return False
    return [extent for extent in first.shape if extent > 1] == [extent for extent in second.shape if extent > 1]


def _relative_to(points: Coordinates, box: Box) -> Coordinates:
    return tuple(axis - span.start for axis, span in zip(points, box, strict=True))


def _transfer_whole(read: Reader, taken: Slab, placed: Slab, box: Box) -> Iterator[tuple[Box, Array]]:
    """Transfer between like boxes in one read. This is the usual case."""
    spans = placed.spans(box)
    extents = [length(span) for span in spans]
    if not all(extents):
        return
    # The axes that are longer than 1 correspond to each other, in order.
    long_spans = [span for span, axis in zip(spans, placed.axes, strict=True) if axis.size > 1]
    source_box = []
    for axis in taken.axes:
        span = long_spans.pop(0) if axis.size > 1 else slice(0, 1)
        source_box.append(shifted(span, axis.start))
    values = read(tuple(source_box))

    places = []
    for span, axis, box_span in zip(spans, placed.axes, box, strict=True):
        places.append(shifted(span, axis.start - box_span.start))
    item_shape = values.shape[len(taken.axes) :]  # of an array type
    yield tuple(places), values.reshape(*extents, *item_shape)


def _gather(read: Reader, points: Coordinates) -> Array:
    """Read the values at these points. It reads the box around them, and halves them until that is small."""
    box = tuple(slice(int(axis.min()), int(axis.max()) + 1) for axis in points)
    if math.prod(map(length, box)) <= 2 * _PIECE:
        return read(box)[_relative_to(points, box)]
    halves = zip(*(np.array_split(axis, 2) for axis in points), strict=True)
    return np.concatenate([_gather(read, half) for half in halves])
