"""Undo the usual HDF5 filters without the HDF5 library, whose lock lets only one thread decode at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....engine.matrix import Array

# HDF5's codes for the filters.
_DEFLATE = 1
_SHUFFLE = 2
_FLETCHER32 = 3
_ZSTD = 32015

_FIRST_FILTER = 1  # its bit in a mask
_CHECKSUM_BYTES = 4
_FLETCHER_MODULUS = 65535
_FLETCHER_WIDTH = 1024  # words in a row, whose sum fits 32 bits


class DamagedChunk(Exception):
    """The chunk at this position of a batch does not decode."""

    def __init__(self, position: int, cause: str) -> None:
        super().__init__(cause)
        self.position = position


@dataclass(frozen=True)
class Pipeline:
    """The filters of a dataset, in the order in which they were applied."""

    codes: tuple[int, ...]
    item_bytes: int
    chunk_bytes: int

    def decode(self, stored: Sequence[Array], masks: Sequence[int], out: Array) -> None:
        """Decode a batch of chunks into the rows of `out`, which is (chunks, chunk_bytes) in bytes.

        Bit i of a chunk's mask says that filter i was skipped.
        """
        unshuffle_together = self.codes[0] == _SHUFFLE and not any(mask & _FIRST_FILTER for mask in masks)
        decoded = []
        for position, (data, mask) in enumerate(zip(stored, masks, strict=True)):
            if unshuffle_together:
                mask |= _FIRST_FILTER  # left for the whole batch, below
            try:
                decoded.append(self._decode_one(data, mask))
            except ValueError as error:
                raise DamagedChunk(position, str(error)) from error
        if not unshuffle_together:
            np.concatenate(decoded, out=out.reshape(-1))
            return
        shuffled = decoded[0] if len(decoded) == 1 else np.concatenate(decoded)
        _unshuffle_rows(shuffled.reshape(out.shape), self.item_bytes, out)

    def _decode_one(self, data: Array, mask: int) -> Array:
        """Undo the filters of one chunk, last first, except those in the mask."""
        for place in reversed(range(len(self.codes))):
            is_skipped = mask & (1 << place)
            if not is_skipped:
                undo = _DECODERS[self.codes[place]]
                data = undo(data, self)
        if len(data) != self.chunk_bytes:
            raise ValueError(f"it holds {len(data):,} bytes in place of {self.chunk_bytes:,}")
        return data

    @property
    def most_bytes(self) -> int:
        """The most that a chunk can hold before it is compressed."""
        return self.chunk_bytes + _CHECKSUM_BYTES * self.codes.count(_FLETCHER32)


def describe_pipeline(dataset: Any) -> Pipeline | None:
    """Describe the filters of a chunked dataset. Return None if only the library can undo them."""
    properties = dataset.id.get_create_plist()
    item_bytes = dataset.dtype.itemsize
    codes = []
    for place in range(properties.get_nfilters()):
        code, _, parameters, _ = properties.get_filter(place)
        if code not in _DECODERS or (code == _SHUFFLE and tuple(parameters) != (item_bytes,)):
            return None
        codes.append(code)
    if codes.count(_DEFLATE) + codes.count(_ZSTD) > 1:  # the size between the two is unknown
        return None
    return Pipeline(tuple(codes), item_bytes, item_bytes * int(np.prod(dataset.chunks)))


def _inflate(data: Array, pipeline: Pipeline) -> Array:
    import deflate

    try:
        return np.frombuffer(deflate.zlib_decompress(data.data, pipeline.most_bytes), np.uint8)
    except deflate.DeflateError as error:
        raise ValueError("it does not decompress") from error


def _unzstd(data: Array, pipeline: Pipeline) -> Array:
    from numcodecs import zstd

    try:
        return np.frombuffer(zstd.decompress(data), np.uint8)
    except (RuntimeError, MemoryError) as error:  # older numcodecs allocates whatever size a damaged chunk claims
        raise ValueError("it does not decompress") from error


def _unshuffle(data: Array, pipeline: Pipeline) -> Array:
    """Unshuffle one chunk. Bytes after its last whole item were left in place."""
    out = np.empty_like(data)
    end = len(data) - len(data) % pipeline.item_bytes
    _unshuffle_rows(data[None, :end], pipeline.item_bytes, out[None, :end])
    out[end:] = data[end:]
    return out


def _unshuffle_rows(shuffled: Array, item_bytes: int, out: Array) -> None:
    """Interleave the byte planes of each row. A copy for each plane is three times as fast as one transposed copy."""
    planes = shuffled.reshape(len(shuffled), item_bytes, -1)
    for byte in range(item_bytes):
        out[:, byte::item_bytes] = planes[:, byte]


def _verify_checksum(data: Array, pipeline: Pipeline) -> Array:
    """Check the Fletcher-32 sums that end a chunk, and return what comes before them."""
    if len(data) <= _CHECKSUM_BYTES:
        raise ValueError("it is too short to hold a checksum")
    body = data[:-_CHECKSUM_BYTES]
    tail = data[-_CHECKSUM_BYTES:]
    sums = _fletcher_sums(body)
    for order in "<>":  # HDF5 before 1.6.3 swapped the bytes of each sum
        if sums == [word % _FLETCHER_MODULUS for word in tail.view(f"{order}u2").tolist()]:
            return body
    raise ValueError("its checksum does not match")


def _fletcher_sums(data: Array) -> list[int]:
    """Return the sum of the big-endian 16-bit words, and the sum of its running totals, both modulo 65535."""
    count = (len(data) + 1) // 2
    rows = (count + _FLETCHER_WIDTH - 1) // _FLETCHER_WIDTH
    words = np.zeros((rows, _FLETCHER_WIDTH), "<u2")
    words.reshape(-1).view(np.uint8)[: len(data)] = data
    by_row = words.sum(axis=1, dtype=np.uint32) % _FLETCHER_MODULUS
    by_column = words.sum(axis=0, dtype=np.int64) % _FLETCHER_MODULUS
    total = int(by_column.sum())
    # The word at position p enters count - p running totals.
    by_position = _FLETCHER_WIDTH * int(by_row @ np.arange(rows)) + int(by_column @ np.arange(_FLETCHER_WIDTH))
    # The words were summed as little-endian ones, which is faster. Modulo 65535, swapping bytes multiplies by 256.
    return [256 * value % _FLETCHER_MODULUS for value in (total, count * total - by_position)]


_DECODERS: dict[int, Callable[[Array, Pipeline], Array]] = {
    _DEFLATE: _inflate,
    _SHUFFLE: _unshuffle,
    _FLETCHER32: _verify_checksum,
    _ZSTD: _unzstd,
}
