"""Which chunks of a Zarr array are stored. The library answers with fill values, not errors, for the others."""

import math
import os
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....errors import QdeimError

_KEY = re.compile(r"c|(c[./])?\d+([./]\d+)*")
_ABSENT = 2**64 - 1


def count_chunks(name: str, folder: str, array: Any) -> tuple[int, int]:
    """How many chunks are stored, and how many the array has."""
    grid = [-(-extent // chunk) for extent, chunk in zip(array.shape, array.chunks, strict=True)]
    per_file = [outer // inner for outer, inner in zip(array.shards or array.chunks, array.chunks, strict=True)]
    stored = 0
    for key, path in _chunk_files(folder):
        place = [int(number) for number in re.findall(r"\d+", key)][: len(grid)]
        if len(place) < len(grid):
            continue
        room = [extent - index * count for extent, index, count in zip(grid, place, per_file, strict=True)]
        if min(room, default=1) <= 0:
            continue  # left behind when the array shrank
        if not os.path.exists(path):
            raise QdeimError(f"{name}: the chunk {key} is a link to {os.readlink(path)}, which is missing")
        if not os.path.getsize(path):
            raise QdeimError(f"{name}: the chunk {key} is an empty file; the store is cut short or damaged")
        if array.shards:
            stored += int(_in_shard(f"{name}: the shard {key}", path, array, per_file)[tuple(map(slice, room))].sum())
        else:
            stored += 1
    return stored, math.prod(grid)


def _chunk_files(folder: str) -> Iterator[tuple[str, str]]:
    for parent, _, names in os.walk(folder, followlinks=True):
        prefix = os.path.relpath(parent, folder)
        for name in names:
            if _KEY.fullmatch(key := f"{prefix}/{name}".removeprefix("./")):
                yield key, os.path.join(parent, name)


def _in_shard(name: str, path: str, array: Any, shape: list[int]) -> np.ndarray:
    """Whether each chunk is present. A shard's index has an offset and a length for each, and perhaps a checksum."""
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    layout, *checksums = sharding["index_codecs"]
    order = ">" if layout.get("configuration", {}).get("endian") == "big" else "<"
    count, size = math.prod(shape), os.path.getsize(path)
    spare = size - 16 * count - 4 * len(checksums)
    if spare >= 0:
        offset = spare if sharding["index_location"] == "end" else 0
        starts, lengths = np.fromfile(path, f"{order}u8", 2 * count, offset=offset).reshape(-1, 2).T
        present = starts != _ABSENT
        if (starts[present].astype(float) + lengths[present] <= size).all():
            return np.asarray(present.reshape(shape))
    raise QdeimError(f"{name} holds less than its index says; the store is cut short or damaged")
