"""Where each chunk of an HDF5 dataset lies in its file."""

from array import array
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from ....engine.matrix import Array
from ..bricks import chunks_to_cover

BYTES_PER_CHUNK = 16  # in a `ChunkIndex`
_LARGEST_CHUNK = 2**32 - 1


@dataclass(frozen=True)
class ChunkIndex:
    """The place of each chunk. Each array has the shape of the grid of chunks."""

    offsets: Array
    sizes: Array  # as stored; 0 for a chunk that was never written
    masks: Array  # the filters that were skipped


def chunk_grid(dataset: Any) -> tuple[int, ...]:
    """Count the chunks along each axis."""
    return tuple(chunks_to_cover(extent, chunk) for extent, chunk in zip(dataset.shape, dataset.chunks, strict=True))


def index_chunks(dataset: Any) -> ChunkIndex | None:
    """List the chunks. Return None where the library's list cannot be relied on."""
    if not _lists_reliably(dataset):
        return None
    numbers = array("Q")

    def note(chunk: Any) -> None:
        numbers.extend((chunk.byte_offset, chunk.size, chunk.filter_mask, *chunk.chunk_offset))

    dataset.id.chunk_iter(note)
    table = np.frombuffer(numbers, np.int64).reshape(-1, 3 + dataset.ndim)
    offsets, sizes, masks = table[:, :3].T
    corners = table[:, 3:]
    is_implausible = (table < 0).any() or (corners >= dataset.shape).any() or (sizes > _LARGEST_CHUNK).any()
    if is_implausible:  # the library then reads the chunks itself, and reports any damage
        return None
    grid = chunk_grid(dataset)
    index = ChunkIndex(np.zeros(grid, np.int64), np.zeros(grid, np.uint32), np.zeros(grid, np.uint32))
    places = tuple((corners // dataset.chunks).T)
    index.offsets[places] = offsets
    index.sizes[places] = sizes
    index.masks[places] = masks
    if _grows_along_a_later_axis(dataset) and not index.sizes.all():
        return None
    return index


def _lists_reliably(dataset: Any) -> bool:
    """Tell whether the library can list the chunks, with offsets that are right and stay so."""
    file = dataset.file
    if not hasattr(dataset.id, "chunk_iter") or file.swmr_mode or file.mode != "r":  # a writer may move chunks
        return False
    return not file.userblock_size or h5py.version.hdf5_version_tuple >= (1, 14, 5)  # earlier ones may leave it out


def _grows_along_a_later_axis(dataset: Any) -> bool:
    """Tell whether the dataset has one unlimited axis, which is not its first.

    In the newest layout, the library lists the chunks of such a dataset as if its earlier axes had one chunk each.
    That is right if the list fills the grid and stays within it.
    """
    return bool(dataset.maxshape.count(None) == 1 and dataset.maxshape[0] is not None)
