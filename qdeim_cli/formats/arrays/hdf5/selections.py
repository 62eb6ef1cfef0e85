"""HDF5's selections of elements. A virtual dataset pairs two of them, element by element in C order."""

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
class _Axis:
    """`size` indices from `start` on, in runs of `block` that begin `stride` apart."""

    start: int
    stride: int
    block: int
    size: int

    def index(self, ordinal: Any) -> Any:
        return self.start + ordinal // self.block * self.stride + ordinal % self.block

    def count_below(self, index: int) -> int:
        runs, rest = divmod(max(0, index - self.start), self.stride)
        return min(self.size, runs * self.block + min(rest, self.block))


@dataclass(frozen=True)
class Slab:
    """A regular selection. One axis may be without end."""

    axes: tuple[_Axis, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bounds(self) -> list[tuple[int, int]]:
        return [(axis.start, axis.index(axis.size - 1) + 1) for axis in self.axes]

    @property
    def endless(self) -> bool:
        return h5s.UNLIMITED in self.shape

    @property
    def solid(self) -> bool:
        return all(axis.size <= axis.block or axis.block == axis.stride for axis in self.axes)

    def _ended(self, **changes: int) -> "Slab":
        return Slab(tuple(replace(axis, **changes) if axis.size == h5s.UNLIMITED else axis for axis in self.axes))

    def block(self, number: int) -> "Slab":
        axis = self.axes[self.shape.index(h5s.UNLIMITED)]
        return self._ended(start=axis.start + number * axis.stride, size=axis.block)

    def ending_within(self, shape: tuple[int, ...]) -> "Slab":
        place = self.shape.index(h5s.UNLIMITED)
        return self._ended(size=self.axes[place].count_below(shape[place]))

    def ending_after(self, size: int) -> "Slab":
        return self._ended(size=size // self._ended(size=1).size)

    def spans(self, box: Box) -> Box:
        """For each axis, which of its selected indices lie in the box."""
        pairs = zip(self.axes, box, strict=True)
        return tuple(slice(axis.count_below(span.start), axis.count_below(span.stop)) for axis, span in pairs)

    def ordinals(self, box: Box) -> Iterator[Array]:
        """The numbers of the selected elements that lie in the box, in pieces."""
        spans = self.spans(box)
        extents = [length(span) for span in spans]
        for start in range(0, total := math.prod(extents), _PIECE):
            within = np.unravel_index(np.arange(start, min(total, start + _PIECE)), extents)
            yield np.ravel_multi_index([at + span.start for at, span in zip(within, spans, strict=True)], self.shape)

    def coordinates(self, ordinals: Array) -> Coordinates:
        return tuple(axis.index(at) for axis, at in zip(self.axes, np.unravel_index(ordinals, self.shape), strict=True))


class Scattered:
    """An irregular selection, as the list of its elements."""

    def __init__(self, blocks: Array) -> None:
        """`blocks`: (count, 2, axes), the first and last corner of each."""
        points = np.hstack(
            [np.indices(last - first + 1).reshape(len(first), -1) + first[:, None] for first, last in blocks]
        )
        self._points = points[:, np.lexsort(points[::-1])]
        self.size = points.shape[1]
        self.bounds = [(int(axis.min()), int(axis.max()) + 1) for axis in points]

    def ordinals(self, box: Box) -> Iterator[Array]:
        inside = [(span.start <= at) & (at < span.stop) for at, span in zip(self._points, box, strict=True)]
        if (found := np.flatnonzero(np.all(inside, axis=0))).size:
            yield found

    def coordinates(self, ordinals: Array) -> Coordinates:
        return tuple(self._points[:, ordinals])


Selection = Slab | Scattered


def selection_of(space: Any, shape: tuple[int, ...]) -> Selection:
    """`shape` is the dataset's, which a stored selection does not know."""
    if (kind := space.get_select_type()) != h5s.SEL_HYPERSLABS:
        return Slab(tuple(_Axis(0, 1, 1, extent * (kind == h5s.SEL_ALL)) for extent in shape))
    if not space.is_regular_hyperslab():
        return Scattered(space.get_select_hyper_blocklist().astype(np.int64))
    axes = []
    for start, stride, count, block in zip(*space.get_regular_hyperslab(), strict=True):
        size = min(count * block, h5s.UNLIMITED)
        axes.append(_Axis(start, 1, 1, size) if count == 1 else _Axis(start, stride, block, size))
    return Slab(tuple(axes))


def transfer(read: Reader, taken: Selection, placed: Selection, box: Box) -> Iterator[tuple[Any, Array]]:
    """The values that one mapping puts in a box, each piece with its index within the box."""
    if isinstance(taken, Slab) and isinstance(placed, Slab) and taken.solid and placed.solid:
        long = [[extent for extent in slab.shape if extent > 1] for slab in (taken, placed)]
        if long[0] == long[1]:
            yield from _transfer_whole(read, taken, placed, box)
            return
    for ordinals in placed.ordinals(box):
        places = tuple(at - span.start for at, span in zip(placed.coordinates(ordinals), box, strict=True))
        yield places, _gather(read, taken.coordinates(ordinals))


def _transfer_whole(read: Reader, taken: Slab, placed: Slab, box: Box) -> Iterator[tuple[Box, Array]]:
    """The usual case: two boxes of one shape, but for axes of length 1."""
    spans = placed.spans(box)
    if all(extents := [length(span) for span in spans]):
        long = (span for span, axis in zip(spans, placed.axes, strict=True) if axis.size > 1)
        values = read(tuple(shifted(next(long) if axis.size > 1 else slice(0, 1), axis.start) for axis in taken.axes))
        places = zip(spans, placed.axes, box, strict=True)
        yield (
            tuple(shifted(span, axis.start - within.start) for span, axis, within in places),
            values.reshape(*extents, *values.shape[len(taken.axes) :]),
        )


def _gather(read: Reader, points: Coordinates) -> Array:
    """Read the box around the points, halving them until it is small."""
    box = tuple(slice(int(axis.min()), int(axis.max()) + 1) for axis in points)
    if math.prod(map(length, box)) <= 2 * _PIECE:
        return read(box)[tuple(axis - span.start for axis, span in zip(points, box, strict=True))]
    halves = zip(*(np.array_split(axis, 2) for axis in points), strict=True)
    return np.concatenate([_gather(read, half) for half in halves])
