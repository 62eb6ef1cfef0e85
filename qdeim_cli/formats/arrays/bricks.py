"""Cut a box of a chunked array into bricks: groups of chunks, each of which gives the box the same part of itself.

A brick is copied in one NumPy call, however small its chunks are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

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
        shape = [length(span) for pair in zip(self.grid, self.within, strict=True) for span in pair]
        axes = range(len(shape))
        return part.reshape(shape).transpose(*axes[::2], *axes[1::2])


def bricks(box: Box, chunks: Sequence[int], most_chunks: int) -> Iterator[Brick]:
    """Cut a box that is not empty into bricks of at most `most_chunks` chunks."""
    cuts = []
    for span, chunk in zip(reversed(box), reversed(chunks), strict=True):
        spans = _cut_axis(span, chunk, most_chunks)
        cuts.append([_place_in_grid(part, chunk) for part in spans])
        most_chunks //= max(length(grid) for grid, _, _ in cuts[-1])
    for places in product(*reversed(cuts)):
        yield Brick(*zip(*places, strict=True))


def _cut_axis(span: slice, chunk: int, most_chunks: int) -> list[slice]:
    """Cut a range into the end of a chunk, runs of whole chunks, and the start of a chunk."""
    first_edge = min(span.stop, -(-span.start // chunk) * chunk)
    last_edge = max(first_edge, span.stop // chunk * chunk)
    runs = [shifted(run, first_edge) for run in split(slice(0, last_edge - first_edge), most_chunks * chunk)]
    parts = [slice(span.start, first_edge), *runs, slice(last_edge, span.stop)]
    return [part for part in parts if length(part)]


def _place_in_grid(span: slice, chunk: int) -> tuple[slice, slice, slice]:
    """Return one axis of each field of a `Brick`."""
    first, start = divmod(span.start, chunk)
    return slice(first, -(-span.stop // chunk)), slice(start, start + min(chunk, length(span))), span
