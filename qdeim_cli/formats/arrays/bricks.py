"""Cut a box of a chunked array into bricks: groups of chunks, each of which gives the box the same part of itself.

A brick is copied in one NumPy call, however small its chunks are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from ...engine.matrix import Array, length, shifted, split
from ...engine.rawfile import Box


@dataclass(frozen=True)
class Brick:
    grid: Box  # the chunks, by their places in the grid of chunks
    within: Box  # the part of each chunk
    box: Box  # what they cover of the array

    def view_in(self, values: Array, box: Box) -> Array:
        """Return this brick's part of `values`, which holds `box`, with the axes (*grid, *within)."""
        part = values[tuple(shifted(span, -outer.start) for span, outer in zip(self.box, box, strict=True))]
        shape = []
        for grid, within in zip(self.grid, self.within, strict=True):
            shape += [length(grid), length(within)]
        grid_axes = range(0, len(shape), 2)
        within_axes = range(1, len(shape), 2)
        return part.reshape(shape).transpose(*grid_axes, *within_axes)


class _BrickSide(NamedTuple):
    """One axis of each field of a `Brick`."""

    grid: slice
    within: slice
    box: slice


def cut_into_bricks(box: Box, chunks: Sequence[int], most_chunks: int) -> Iterator[Brick]:
    """Cut a box that is not empty into bricks of at most `most_chunks` chunks."""
    sides_by_axis: list[list[_BrickSide]] = []
    # The last axis has the first claim on the chunks, since its values adjoin in memory.
    for span, chunk in zip(reversed(box), reversed(chunks), strict=True):
        sides = [_place_in_grid(part, chunk) for part in _cut_axis(span, chunk, most_chunks)]
        sides_by_axis.insert(0, sides)
        most_chunks //= max(length(side.grid) for side in sides)
    for brick_sides in product(*sides_by_axis):
        grid, within, covered = zip(*brick_sides, strict=True)
        yield Brick(grid, within, covered)


def chunks_to_cover(extent: int, chunk: int) -> int:
    """Count the chunks that cover an extent: divide, and round up."""
    return (extent + chunk - 1) // chunk


def _cut_axis(span: slice, chunk: int, most_chunks: int) -> list[slice]:
    """Cut a range into the end of a chunk, runs of whole chunks, and the start of a chunk."""
    first_edge = min(span.stop, chunks_to_cover(span.start, chunk) * chunk)
    last_edge = max(first_edge, span.stop // chunk * chunk)
    runs = [shifted(run, first_edge) for run in split(slice(0, last_edge - first_edge), most_chunks * chunk)]
    parts = [slice(span.start, first_edge), *runs, slice(last_edge, span.stop)]
    return [part for part in parts if length(part)]


def _place_in_grid(span: slice, chunk: int) -> _BrickSide:
    """Find the chunks of a range that lies within one chunk, or covers whole ones."""
    first_chunk, start = divmod(span.start, chunk)
    grid = slice(first_chunk, chunks_to_cover(span.stop, chunk))
    within = slice(start, start + min(chunk, length(span)))
    return _BrickSide(grid, within, span)
