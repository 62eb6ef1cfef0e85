"""One VTK XML file: its tags are parsed, and its arrays stay on disk until they are asked for."""

import os
import re
import stat
import zlib
from bisect import bisect_right
from typing import BinaryIO
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....engine.resources import MIB
from ....errors import QdeimError
from ...entry import reading
from ..markup import parse_xml
from .encoding import EXPANSION, TYPES, from_ascii, from_base64, from_binary

_TAG = re.compile(rb"""<!--.*?-->|<(?!!--)(?:[^<>"']++|"[^"]*+"|'[^']*+')*+[<>]""", re.DOTALL)
_ARRAY = re.compile(rb"<(Data)?Array\s")
_PAGE = 4096
_WINDOW = MIB // 4


class Document:
    def __init__(self, path: str) -> None:
        self.path = path
        with reading(path):
            try:
                status = os.stat(path)
            except FileNotFoundError:
                raise QdeimError(f"{path}: no such file; restore it, or leave its step out with --slice") from None
            if not stat.S_ISREG(status.st_mode):
                raise QdeimError(f"{path}: is listed as a VTK file, but is not a regular file; correct the list")
            with open(path, "rb", buffering=0) as stream:
                outline, self._appended = _outline(stream.fileno(), status.st_size)
            self.root = parse_xml(path, outline)
            self.kind = self.root.get("type", "")
            if (body := self.root.find(self.kind) if self.kind.isalpha() else None) is None:
                raise ValueError(f"it has no element for its type '{self.kind}'")
            self.body: Element = body
            offsets = {int(item.attrib["offset"]) for item in body.iter() if item.get("format") == "appended"}
            self._offsets = sorted({*offsets, len(self._appended)})

    def dtype(self, array: Element, count: int) -> np.dtype:
        """The array's type, once it is clear that the file has room for `count` values."""
        dtype, stored = TYPES[array.attrib["type"]], sum(map(len, self._spans(array)))
        most = stored if self._encoding(array) == "ascii" else stored * EXPANSION[self._compressor] // dtype.itemsize
        if not 0 <= count <= most:
            raise QdeimError(
                f"{self.path}: '{array.get('Name', 'an array')}' claims {count:,} values in {stored:,} bytes; "
                "the file is cut short or damaged"
            )
        return dtype

    def values(self, array: Element, count: int) -> Array:
        """A vector of exactly `count` values."""
        with reading(self.path):
            dtype, encoding = self.dtype(array, count), self._encoding(array)
            if not count:
                return np.empty(0, dtype)
            with open(self.path, "rb") as stream:
                data = b"".join([_read(stream, span) for span in self._spans(array)])
            if encoding == "ascii":
                values = from_ascii(data, dtype)
                if len(values) != count:
                    raise ValueError(f"an array has {len(values):,} values where its mesh needs {count:,}")
                return values
            data = from_base64(data) if encoding == "base64" else data
            big = self.root.get("byte_order") == "BigEndian"
            header = {"UInt32": "u4", "UInt64": "u8"}[self.root.get("header_type", "UInt32")]
            stored, header_type = (np.dtype(kind).newbyteorder(">" if big else "<") for kind in (dtype, header))
            return from_binary(data, stored, count, header_type, self._compressor).astype(dtype, copy=False)

    def fingerprint(self, array: Element) -> tuple[object, ...]:
        """Equal for arrays that are stored alike. Nothing is decoded."""
        checksum, spans = 0, self._spans(array)
        with open(self.path, "rb", buffering=0) as stream:
            for span in spans:
                for start in span[::_WINDOW]:
                    checksum = zlib.crc32(os.pread(stream.fileno(), min(_WINDOW, span.stop - start), start), checksum)
        return checksum, sum(map(len, spans)), array.get("type"), *self.root.attrib.items()

    @property
    def _compressor(self) -> str:
        if (name := self.root.get("compressor", "")) not in EXPANSION:
            raise QdeimError(f"{self.path}: qdeim lacks its compressor, {name}; save it with zlib, LZMA or none")
        return name

    def _encoding(self, array: Element) -> str:
        form = array.get("format", "ascii").lower()
        if form == "appended" and (appended := self.root.find("AppendedData")) is not None:
            form = appended.get("encoding", "raw")
        if form not in ("ascii", "binary", "base64", "raw"):
            raise ValueError(f"there is no data in the format '{form}'")
        return "base64" if form == "binary" else form

    def _spans(self, array: Element) -> list[range]:
        """Where its bytes are in the file."""
        if array.get("format") != "appended":
            return [range(int(text.attrib["start"]), int(text.attrib["stop"])) for text in array.findall("_text")]
        if not 0 <= (offset := int(array.attrib["offset"])) < len(self._appended):
            return []
        return [self._appended[offset : self._offsets[bisect_right(self._offsets, offset)]]]


def _read(stream: BinaryIO, span: range) -> bytes:
    stream.seek(span.start)
    return stream.read(len(span))


def _outline(descriptor: int, size: int) -> tuple[bytes, range]:
    """The XML with a `_text` element in place of each array's text, and the place of the appended data.

    Raw data is not XML, and a parser would take longer over the rest than decoding does.
    """
    parts, start, in_array = [], 0, False
    while (stop := _find(descriptor, b"<", start, size)) < size:
        if in_array:
            parts.append(b'<_text start="%d" stop="%d"/>' % (start, stop))
        else:
            parts.append(os.pread(descriptor, min(stop - start, _PAGE), start))
        match = _TAG.match(os.pread(descriptor, _PAGE, stop)) or _TAG.match(os.pread(descriptor, 4 * MIB, stop))
        if not match:
            raise ValueError("a tag does not end")
        parts.append(tag := match[0].removesuffix(b"<"))  # a DOCTYPE holds other tags
        start = stop + len(tag)
        if b"_text" in tag[:6]:
            raise ValueError("it has an unknown element")
        if tag.startswith((b"</DataArray", b"</Array")) or _ARRAY.match(tag):
            in_array = not (tag.startswith(b"</") or tag.endswith(b"/>"))
        elif tag.startswith(b"<AppendedData") and not tag.endswith(b"/>"):
            tail = max(start, size - _PAGE)
            if (end := os.pread(descriptor, _PAGE, tail).rfind(b"</AppendedData")) < 0:
                raise ValueError("its appended data does not end")
            appended = range(_find(descriptor, b"_", start, size) + 1, tail + end)
            return b"".join(parts) + b"</AppendedData></VTKFile>", appended
    return b"".join(parts), range(0)


def _find(descriptor: int, byte: bytes, start: int, size: int) -> int:
    """Its next place in the file, or `size`."""
    window = _PAGE
    while data := os.pread(descriptor, window, start):
        if (found := data.find(byte)) >= 0:
            return start + found
        start, window = start + len(data), _WINDOW
    return size
