"""The bytes of a VTK array as numbers: ASCII, or base64 and raw, which hold a header and perhaps compressed blocks."""

import binascii
import re
import zlib
from typing import Any

import numpy as np

from ....engine.matrix import Array
from ....engine.resources import MIB

TYPES = {
    name: np.dtype(name.lower())
    for name in ("Float32", "Float64", *(f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)))
}
ZLIB, LZMA = "vtkZLibDataCompressor", "vtkLZMADataCompressor"
# The most bytes that one stored byte can stand for.
EXPANSION = {"": 1, ZLIB: 1100, LZMA: 8000}
_LZMA_MEMORY = 80 * MIB  # what its highest level needs
_BLANK = re.compile(rb"\s|\Z")


def from_ascii(text: bytes, dtype: np.dtype) -> Array:
    parts, start = [np.empty(0)], 0
    while start < len(text):  # in windows, since a list of words takes many times the room of the text
        stop = next(_BLANK.finditer(text, min(start + MIB // 4, len(text)))).end()
        parts.append(np.array(text[start:stop].split(), float))
        start = stop
    with np.errstate(over="ignore"):
        return np.concatenate(parts).astype(dtype if dtype.kind == "f" else float, copy=False)


def from_base64(text: bytes) -> bytes:
    """Writers encode the header with the data or apart from it, so padding may come in the middle."""
    parts, start, view = [], 0, memoryview(text)
    while start < len(text):
        padding = text.find(b"=", start)
        stop = len(text) if padding < 0 else padding + 1 + text.startswith(b"==", padding)
        parts.append(binascii.a2b_base64(view[start:stop]))
        start = stop
    return b"".join(parts)


def from_binary(data: bytes, dtype: np.dtype, count: int, header: np.dtype, compressor: str) -> Array:
    """`dtype` and `header` have the file's byte order."""
    size, first = count * dtype.itemsize, int(np.frombuffer(data, header, 1)[0])
    if not compressor:
        _require_size(first, size)
        return np.frombuffer(data, dtype, count, header.itemsize)
    start = (3 + first) * header.itemsize
    if start > len(data):
        raise ValueError(f"an array claims {first:,} compressed blocks")
    _, full, last, *lengths = np.frombuffer(data, header, 3 + first).tolist()
    sizes = [full] * (first - 1) + [last or full]
    _require_size(sum(sizes), size)
    values, view, filled = np.empty(size, np.uint8), memoryview(data), 0
    for length, claimed in zip(lengths, sizes, strict=True):
        decompressor = _decompressor(compressor)
        block = decompressor.decompress(view[start : start + length], claimed + 1)
        if len(block) != claimed or not decompressor.eof:
            raise ValueError(f"a compressed block does not hold the {claimed:,} bytes that its header claims")
        values[filled : filled + claimed] = np.frombuffer(block, np.uint8)
        start, filled = start + length, filled + claimed
    return values.view(dtype)


def _require_size(claimed: int, size: int) -> None:
    if claimed != size:
        raise ValueError(f"an array claims {claimed:,} bytes where its mesh needs {size:,}")


def _decompressor(name: str) -> Any:
    if name == ZLIB:
        return zlib.decompressobj()
    import lzma

    return lzma.LZMADecompressor(memlimit=_LZMA_MEMORY)
