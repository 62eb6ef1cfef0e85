"""The bytes of a VTK array as numbers: ASCII, or base64 and raw, which hold a header and perhaps compressed blocks."""

import binascii
import re
import zlib
from typing import Any

import numpy as np

from ....engine.matrix import Array
from ....engine.resources import MIB

_TYPE_NAMES = ("Float32", "Float64", "Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64")
TYPES = {name: np.dtype(name.lower()) for name in _TYPE_NAMES}
_ZLIB = "vtkZLibDataCompressor"
_LZMA = "vtkLZMADataCompressor"
_LZ4 = "vtkLZ4DataCompressor"
GREATEST_EXPANSION = {"": 1, _ZLIB: 1100, _LZMA: 8000, _LZ4: 256}  # the most bytes that one stored byte can stand for
_LZMA_MEMORY = 80 * MIB  # what its highest level needs
_ASCII_WINDOW_BYTES = MIB // 4  # a list of words takes many times the room of their text
_BLANK = re.compile(rb"\s")
_WORDS_BEFORE_LENGTHS = 3  # in the header of a compressed array


def decode_ascii(text: bytes, dtype: np.dtype, count: int) -> Array:
    """Parse exactly `count` numbers. Integers are returned in double precision."""
    parts = [np.empty(0)]
    start = 0
    while start < len(text):
        blank = _BLANK.search(text, start + _ASCII_WINDOW_BYTES)
        stop = blank.end() if blank else len(text)
        parts.append(np.array(text[start:stop].split(), float))
        start = stop
    values = np.concatenate(parts)
    if len(values) != count:
        raise ValueError(f"an array has {len(values):,} values where its mesh needs {count:,}")
    if dtype.kind != "f":
        return values
    with np.errstate(over="ignore"):  # a number that is too large for single precision becomes infinite
        return values.astype(dtype, copy=False)


def decode_base64(text: bytes) -> bytes:
    """Decode base64 that may have padding in the middle, since some writers encode the header apart from the data."""
    view = memoryview(text)
    parts = []
    start = 0
    while start < len(text):
        padding = text.find(b"=", start)
        if padding < 0:
            stop = len(text)
        elif text.startswith(b"==", padding):
            stop = padding + 2
        else:
            stop = padding + 1
        parts.append(binascii.a2b_base64(view[start:stop]))
        start = stop
    return b"".join(parts)


def decode_binary(data: bytes, dtype: np.dtype, count: int, header_type: np.dtype, compressor: str) -> Array:
    """Decode a header and the `count` values after it. Both types have the file's byte order."""
    size = count * dtype.itemsize
    if compressor:
        return _decompress_blocks(data, size, header_type, compressor).view(dtype)
    _require_size(_read_first_word(data, header_type), size)
    return np.frombuffer(data, dtype, count, offset=header_type.itemsize)


def _decompress_blocks(data: bytes, size: int, header_type: np.dtype, compressor: str) -> Array:
    """Decompress an array into a vector of `size` bytes.

    The header has the number of blocks, the size of a full block, the size of the last block or 0 if that is full,
    and then each block's compressed length.
    """
    blocks = _read_first_word(data, header_type)
    header_words = _WORDS_BEFORE_LENGTHS + blocks
    start = header_words * header_type.itemsize
    if start > len(data):
        raise ValueError(f"an array claims {blocks:,} compressed blocks")
    _, full_size, last_size, *lengths = np.frombuffer(data, header_type, header_words).tolist()
    block_sizes = [full_size] * (blocks - 1) + [last_size or full_size]
    _require_size(sum(block_sizes), size)

    view = memoryview(data)
    result = np.empty(size, np.uint8)
    filled = 0
    for length, block_size in zip(lengths, block_sizes, strict=True):
        block = _decompress_block(view[start : start + length], block_size, compressor)
        if len(block) != block_size:
            raise ValueError(f"a compressed block does not hold the {block_size:,} bytes that its header claims")
        result[filled : filled + block_size] = np.frombuffer(block, np.uint8)
        start += length
        filled += block_size
    return result


def _read_first_word(data: bytes, header_type: np.dtype) -> int:
    return int(np.frombuffer(data, header_type, count=1)[0])


def _require_size(claimed: int, size: int) -> None:
    if claimed != size:
        raise ValueError(f"an array claims {claimed:,} bytes where its mesh needs {size:,}")


def _decompress_block(data: memoryview, size: int, compressor: str) -> bytes:
    """Decompress a block that should have `size` bytes. One that has more, or does not end, comes back empty."""
    if compressor == _LZ4:
        from numcodecs import lz4

        return bytes(lz4.decompress(size.to_bytes(4, "little") + data))  # numcodecs expects the size in front
    decompressor = _make_decompressor(compressor)
    block: bytes = decompressor.decompress(data, size + 1)  # a byte more shows an excess
    return block if decompressor.eof else b""


def _make_decompressor(compressor: str) -> Any:
    if compressor == _ZLIB:
        return zlib.decompressobj()
    import lzma

    return lzma.LZMADecompressor(memlimit=_LZMA_MEMORY)
