"""Read chunked HDF5 datasets by position, so that all threads can read and decode at once."""

import math
import os
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from ....engine.matrix import READ_THROUGH_BYTES, Array, length
from ....engine.rawfile import Box, Opener, RawArray, packed_strides, read_into
from ....errors import QdeimError
from ...address import Address
from ...entry import Reader, reading, require_length
from ...files import Files
from ..bricks import Brick, cut_into_bricks
from .chunk_index import BYTES_PER_CHUNK, ChunkIndex, chunk_grid, index_chunks
from .filters import DamagedChunk, Pipeline, describe_pipeline

_BRICK_BYTES = 512 << 10  # a brick stays in the cache from its read to its last copy
_PLAIN_BRICK_BYTES = 2 << 20


def chunk_reader(files: Files, address: Address, dataset: Any, library: Reader) -> Reader:
    """Make the fastest reader for a chunked dataset whose values are stored as NumPy has them.

    `library` reads through HDF5. It serves for unusual filters, unwritten chunks, and too many chunks to list.
    """
    pipeline = describe_pipeline(dataset)
    index_bytes = BYTES_PER_CHUNK * math.prod(chunk_grid(dataset))
    if pipeline is None or not files.claim_index_room(index_bytes):
        return library
    index = index_chunks(dataset)
    if index is None or _has_odd_sizes(dataset, index, pipeline):
        return library
    end = int((index.offsets + index.sizes).max(initial=0))
    require_length(str(address), end, os.path.getsize(address.path))
    opener = files.opener(address.path)
    return ChunkedArray(str(address), opener, dataset.dtype, dataset.chunks, index, pipeline, library)


def _has_odd_sizes(dataset: Any, index: ChunkIndex, pipeline: Pipeline) -> bool:
    """Tell whether the sizes of the chunks cast doubt on how they are stored."""
    is_full_size = index.sizes == pipeline.chunk_bytes
    if not pipeline.codes:
        return not (is_full_size | (index.sizes == 0)).all()
    # A dataset may leave the chunks that overhang its edge unfiltered. No mask says so, and h5py cannot ask.
    unmarked = is_full_size & (index.masks == 0)
    if not unmarked.size:
        return False
    overhanging_axes = np.flatnonzero(np.remainder(dataset.shape, dataset.chunks))
    return any(unmarked.take(-1, axis).any() for axis in overhanging_axes)


@dataclass(frozen=True)
class ChunkedArray:
    """A `Reader` of the chunks in an index."""

    name: str
    opener: Opener
    dtype: np.dtype
    chunks: tuple[int, ...]
    index: ChunkIndex
    pipeline: Pipeline
    library: Reader

    def __call__(self, box: Box) -> Array:
        values = np.empty([length(span) for span in box], self.dtype)
        if not values.size:
            return values
        read = self._decode if self.pipeline.codes else self._copy
        with reading(self.name), self.opener() as descriptor:
            for brick in cut_into_bricks(box, self.chunks, self._chunks_per_brick(box)):
                target = brick.view_in(values, box)
                if self.index.sizes[brick.grid].all():
                    read(descriptor, brick, target)
                else:
                    target[...] = brick.view_in(self.library(brick.box), brick.box)
        return values

    def _chunks_per_brick(self, box: Box) -> int:
        if self.pipeline.codes:
            return max(1, _BRICK_BYTES // self.pipeline.chunk_bytes)
        widest = [min(length(span), chunk) for span, chunk in zip(box, self.chunks, strict=True)]
        return max(1, _PLAIN_BRICK_BYTES // self._bytes_spanned(widest))

    def _bytes_spanned(self, shape: list[int]) -> int:
        """Count the bytes from the first value of a part of a chunk to the end of its last."""
        strides = packed_strides(self.chunks, self.dtype)
        return self.dtype.itemsize + sum((count - 1) * stride for count, stride in zip(shape, strides, strict=True))

    def _copy(self, descriptor: int, brick: Brick, target: Array) -> None:
        """Fill `target` from unfiltered chunks, and read little more of them than it needs."""
        strides = packed_strides(self.chunks, self.dtype)
        offsets = self.index.offsets[brick.grid]
        shape = [length(span) for span in brick.within]
        extent = self._bytes_spanned(shape)
        unwanted = extent - math.prod(shape) * self.dtype.itemsize
        is_large_or_mostly_unwanted = extent > _PLAIN_BRICK_BYTES or 2 * unwanted > extent
        if unwanted > READ_THROUGH_BYTES and is_large_or_mostly_unwanted:
            for place, offset in np.ndenumerate(offsets):
                read_chunk = RawArray(self.name, self.opener, int(offset), self.dtype, strides)
                target[place] = read_chunk(brick.within)
            return

        skipped = sum(span.start * stride for span, stride in zip(brick.within, strides, strict=True))
        starts = offsets.ravel() + skipped
        sizes = np.full(len(starts), extent)
        if target.flags.c_contiguous and not unwanted:
            self._read_spans(descriptor, starts, sizes, target.reshape(-1).view(np.uint8))
            return
        # Read the unwanted bytes too, and pick the values from among them.
        cover = np.empty((*offsets.shape, extent), np.uint8)
        self._read_spans(descriptor, starts, sizes, cover.reshape(-1))
        target[...] = np.ndarray(target.shape, self.dtype, cover, strides=cover.strides[:-1] + strides)

    def _decode(self, descriptor: int, brick: Brick, target: Array) -> None:
        """Fill `target` from filtered chunks. Whole chunks that are in its order are decoded straight into it."""
        offsets = self.index.offsets[brick.grid]
        sizes = self.index.sizes[brick.grid].ravel().astype(np.int64)
        edges = [0, *np.cumsum(sizes).tolist()]
        data = np.empty(edges[-1], np.uint8)
        self._read_spans(descriptor, offsets.ravel(), sizes, data)
        stored = [data[start:stop] for start, stop in pairwise(edges)]
        masks = self.index.masks[brick.grid].ravel().tolist()

        shape = offsets.shape + self.chunks
        is_direct = target.shape == shape and target.flags.c_contiguous
        decoded = target if is_direct else np.empty(shape, self.dtype)
        try:
            self.pipeline.decode(stored, masks, decoded.reshape(len(stored), -1).view(np.uint8))
        except DamagedChunk as error:
            place = np.add(np.unravel_index(error.position, offsets.shape), [span.start for span in brick.grid])
            corner = (place * self.chunks).tolist()
            raise QdeimError(
                f"{self.name}: the chunk at {corner} cannot be read ({error}); the file is damaged"
            ) from error
        if not is_direct:
            every_chunk = (slice(None),) * offsets.ndim
            target[...] = decoded[every_chunk + brick.within]

    def _read_spans(self, descriptor: int, starts: Array, sizes: Array, out: Array) -> None:
        """Read spans of the file one after another into `out`. Those that adjoin in the file share a read."""
        begins_run = np.ones(len(starts), bool)
        begins_run[1:] = starts[1:] != (starts + sizes)[:-1]
        starts_in_out = np.cumsum(sizes) - sizes
        edges = [*starts_in_out[begins_run].tolist(), len(out)]
        data = out.data
        for offset, (begin, end) in zip(starts[begins_run].tolist(), pairwise(edges), strict=True):
            read_into(self.name, descriptor, data[begin:end], offset)
