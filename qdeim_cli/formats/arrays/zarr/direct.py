"""Read the usual kinds of Zarr array file by file. The library's event loop costs more than decoding a small chunk."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np

from ....engine.matrix import Array, length
from ....engine.rawfile import Box
from ...entry import Reader, reading
from ..bricks import cut_into_bricks

_COMPRESSORS = ("blosc", "gzip", "zstd")  # those of version 3 that need no settings to decode
_COMPRESSORS_V2 = (*_COMPRESSORS, "lz4", "zlib")
_BLOSC_HEADER_BYTES = 16
_BLOSC_LENGTH_FIELD = slice(12, 16)


def array_reader(name: str, folder: str, array: Any) -> Reader:
    """Make the fastest reader for a `zarr.Array`. Shards, filters and other codecs are left to the library."""
    encoding = None
    if array.ndim and array.dtype.kind in "biufc":
        encoding = _encoding_v2(array) if array.metadata.zarr_format == 2 else _encoding_v3(array)
    if encoding is None:
        library: Reader = array.__getitem__
        return library
    fill = 0 if array.fill_value is None else array.fill_value
    return ChunkFiles(name, folder, array.metadata.encode_chunk_key, array.dtype, array.chunks, fill, encoding)


@dataclass(frozen=True)
class Encoding:
    """A chunk's file holds values of this type in C order, perhaps compressed by a codec of numcodecs."""

    dtype: np.dtype
    compressor: Any


def _encoding_v2(array: Any) -> Encoding | None:
    if array.metadata.filters or array.metadata.order != "C":
        return None
    compressor = array.metadata.compressor
    if compressor is not None and compressor.codec_id not in _COMPRESSORS_V2:
        return None
    return Encoding(array.dtype, compressor)


def _encoding_v3(array: Any) -> Encoding | None:
    serializer, *others = (codec.to_dict() for codec in array.metadata.codecs)
    if serializer["name"] != "bytes":
        return None
    is_big_endian = serializer.get("configuration", {}).get("endian") == "big"
    dtype = array.dtype.newbyteorder(">" if is_big_endian else "<")
    match [codec["name"] for codec in others]:
        case []:
            return Encoding(dtype, None)
        case [name] if name in _COMPRESSORS:
            return Encoding(dtype, numcodecs.get_codec({"id": name}))
        case _:
            return None


@dataclass(frozen=True)
class ChunkFiles:
    """A `Reader` of an array that has a file for each chunk."""

    name: str
    folder: str
    key_of: Callable[[tuple[int, ...]], str]
    dtype: np.dtype
    chunks: tuple[int, ...]
    fill: Any
    encoding: Encoding

    def __call__(self, box: Box) -> Array:
        values = np.empty([length(span) for span in box], self.dtype)
        if not values.size:
            return values
        for brick in cut_into_bricks(box, self.chunks, most_chunks=1):
            place = tuple(span.start for span in brick.grid)
            chunk = self._read(self.key_of(place))
            brick.view_in(values, box)[...] = self.fill if chunk is None else chunk[brick.within]
        return values

    def _read(self, key: str) -> Array | None:
        """Decode a chunk, or return None if it is absent."""
        with reading(f"{self.name}: the chunk {key}"):
            try:
                with open(os.path.join(self.folder, key), "rb", buffering=0) as stream:
                    data = stream.readall()
            except FileNotFoundError:
                return None
            compressor = self.encoding.compressor
            if compressor is not None:
                _require_whole_blosc(compressor, data)
                data = compressor.decode(data)
            return np.frombuffer(data, self.encoding.dtype).reshape(self.chunks)


def _require_whole_blosc(compressor: Any, data: bytes) -> None:
    """Refuse Blosc data that were cut short. Blosc trusts the length in its header, and would read past their end."""
    if compressor.codec_id != "blosc":
        return
    claimed = int.from_bytes(data[_BLOSC_LENGTH_FIELD], "little")
    if len(data) < _BLOSC_HEADER_BYTES or claimed > len(data):
        raise ValueError("it is shorter than its header says")
