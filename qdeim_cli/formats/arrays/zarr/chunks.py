"""Which chunks of a Zarr array are stored. The library answers with fill values, not errors, for the others.

A file holds one chunk, or is a *shard*: a box of chunks with an index. Its *key* is its path within the array's folder.
"""

import math
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ....errors import QdeimError
from ..bricks import chunks_to_cover

_KEY = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_NUMBER = re.compile(r"\d+")
_ABSENT = 2**64 - 1  # as a chunk's offset in a shard
_INDEX_BYTES_PER_CHUNK = 16
_CHECKSUM_BYTES = 4


class ChunkCount(NamedTuple):
    stored: int
    total: int


def count_chunks(name: str, folder: str, array: Any) -> ChunkCount:
    """Count an array's stored chunks, and refuse files that are plainly damaged."""
    grid = [chunks_to_cover(extent, chunk) for extent, chunk in zip(array.shape, array.chunks, strict=True)]
    file_shape = array.shards or array.chunks
    per_file = [outer // inner for outer, inner in zip(file_shape, array.chunks, strict=True)]
    stored = 0
    for key, path in _chunk_files(folder):
        place = [int(number) for number in _NUMBER.findall(key)][: len(grid)]
        if len(place) < len(grid):
            continue
        chunks_to_edge = [extent - index * count for extent, index, count in zip(grid, place, per_file, strict=True)]
        if min(chunks_to_edge, default=1) <= 0:
            continue  # left behind when the array shrank
        if not os.path.exists(path):
            raise QdeimError(f"{name}: the chunk {key} is a link to {os.readlink(path)}, which is missing")
        if not os.path.getsize(path):
            raise QdeimError(f"{name}: the chunk {key} is an empty file; the store is cut short or damaged")
        if array.shards:
            present = _read_shard_index(f"{name}: the shard {key}", path, array, per_file)
            inside_array = tuple(slice(0, count) for count in chunks_to_edge)
            stored += int(present[inside_array].sum())
        else:
            stored += 1
    return ChunkCount(stored, math.prod(grid))


def _chunk_files(folder: str) -> Iterator[tuple[str, str]]:
    """Yield the key and the path of each chunk or shard."""
    for parent, _, names in os.walk(folder, followlinks=True):
        prefix = os.path.relpath(parent, folder)
        for name in names:
            key = f"{prefix}/{name}".removeprefix("./")
            if _KEY.fullmatch(key):
                yield key, os.path.join(parent, name)


def _read_shard_index(name: str, path: str, array: Any, shape: list[int]) -> np.ndarray:
    """Tell which chunks a shard holds, as truth values of this shape.

    Its index has an offset and a length for each chunk, and perhaps a checksum.
    """
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    layout, *checksums = sharding["index_codecs"]
    order = ">" if layout.get("configuration", {}).get("endian") == "big" else "<"
    count = math.prod(shape)
    file_bytes = os.path.getsize(path)
    index_bytes = _INDEX_BYTES_PER_CHUNK * count + _CHECKSUM_BYTES * len(checksums)
    cut_short = f"{name} holds less than its index says; the store is cut short or damaged"
    if file_bytes < index_bytes:
        raise QdeimError(cut_short)
    offset = file_bytes - index_bytes if sharding["index_location"] == "end" else 0
    starts, lengths = np.fromfile(path, f"{order}u8", 2 * count, offset=offset).reshape(-1, 2).T
    present = starts != _ABSENT
    ends = starts[present].astype(float) + lengths[present]  # as integers, damaged ones could wrap around
    if (ends > file_bytes).any():
        raise QdeimError(cut_short)
    return np.asarray(present.reshape(shape))
