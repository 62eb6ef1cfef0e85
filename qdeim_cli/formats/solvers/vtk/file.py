"""One VTK XML file: its tags are parsed, and its arrays stay on disk until they are asked for."""

import os
import stat
import zlib
from bisect import bisect_right
from typing import Literal
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...entry import reading
from ..markup import parse_xml
from .encoding import GREATEST_EXPANSION, TYPES, decode_ascii, decode_base64, decode_binary
from .outline import WINDOW_BYTES, read_outline

_HEADER_TYPES: dict[str, np.dtype] = {"UInt32": np.dtype("u4"), "UInt64": np.dtype("u8")}


class VtkFile:
    """A parsed file. `kind` is its type, such as `UnstructuredGrid`, and `body` is the element of that name."""

    def __init__(self, path: str) -> None:
        self.path = path
        with reading(path):
            size = _measure_regular_file(path)
            with open(path, "rb", buffering=0) as stream:
                outline = read_outline(stream.fileno(), size)
            self.root = parse_xml(path, outline.xml)
            self.kind = self.root.get("type", "")
            self.body = _find_body(self.root, self.kind)
            self._appended = outline.appended
            # An appended array ends where the next one starts.
            starts = {int(item.attrib["offset"]) for item in self.body.iter() if item.get("format") == "appended"}
            self._appended_bounds = sorted({*starts, len(self._appended)})

    def check_dtype(self, array: Element, count: int) -> np.dtype:
        """Return an array's type, once it is clear that the file has room for `count` values of it."""
        dtype = TYPES[array.attrib["type"]]
        stored_bytes = sum(map(len, self._locate(array)))
        if self._find_encoding(array) == "ascii":
            most_values = stored_bytes
        else:
            most_values = stored_bytes * GREATEST_EXPANSION[self._compressor] // dtype.itemsize
        if not 0 <= count <= most_values:
            raise QdeimError(
                f"{self.path}: '{array.get('Name', 'an array')}' claims {count:,} values in {stored_bytes:,} bytes; "
                "the file is cut short or damaged"
            )
        return dtype

    def read_values(self, array: Element, count: int) -> Array:
        """Read an array as a vector of exactly `count` values."""
        with reading(self.path):
            dtype = self.check_dtype(array, count)
            if not count:
                return np.empty(0, dtype)
            encoding = self._find_encoding(array)
            data = self._read_bytes(array)
            if encoding == "ascii":
                return decode_ascii(data, dtype, count)
            if encoding == "base64":
                data = decode_base64(data)
            byte_order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
            header_type = _HEADER_TYPES[self.root.get("header_type", "UInt32")].newbyteorder(byte_order)
            values = decode_binary(data, dtype.newbyteorder(byte_order), count, header_type, self._compressor)
            return values.astype(dtype, copy=False)

    def fingerprint(self, array: Element) -> tuple[object, ...]:
        """Compute something that is equal for arrays that are stored alike. Nothing is decoded."""
        checksum = 0
        spans = self._locate(array)
        with open(self.path, "rb", buffering=0) as stream:
            for span in spans:
                for start in range(span.start, span.stop, WINDOW_BYTES):
                    data = os.pread(stream.fileno(), min(WINDOW_BYTES, span.stop - start), start)
                    checksum = zlib.crc32(data, checksum)
        return checksum, sum(map(len, spans)), array.get("type"), *self.root.attrib.items()

    def resolve_path(self, name: str) -> str:
        """Turn a name in this file, which may have been written on Windows, into a path."""
        return os.path.join(os.path.dirname(str(self.path)), name.replace("\\", "/"))

    def list_sources(self) -> list[str]:
        """List the files that hold the pieces of a parallel file. A serial file has none."""
        names = [piece.get("Source") for piece in self.body.iterfind("Piece")]
        return [self.resolve_path(name) for name in names if name]

    @property
    def _compressor(self) -> str:
        name = self.root.get("compressor", "")
        if name not in GREATEST_EXPANSION:
            raise QdeimError(f"{self.path}: qdeim lacks its compressor, {name}; save it with zlib, LZ4, LZMA or none")
        return name

    def _find_encoding(self, array: Element) -> str:
        """Tell whether an array is stored as `ascii`, `base64` or `raw`."""
        encoding = array.get("format", "ascii").lower()
        if encoding == "appended":
            appended = self.root.find("AppendedData")
            if appended is not None:
                encoding = appended.get("encoding", "raw")
        if encoding == "binary":  # VTK's word for inline base64
            return "base64"
        if encoding not in ("ascii", "base64", "raw"):
            raise ValueError(f"there is no data in the format '{encoding}'")
        return encoding

    def _locate(self, array: Element) -> list[range]:
        """Find the spans of the file that hold an array's bytes."""
        if array.get("format") != "appended":
            return [range(int(text.attrib["start"]), int(text.attrib["stop"])) for text in array.findall("_text")]
        start = int(array.attrib["offset"])
        if not 0 <= start < len(self._appended):
            return []
        stop = self._appended_bounds[bisect_right(self._appended_bounds, start)]
        return [self._appended[start:stop]]

    def _read_bytes(self, array: Element) -> bytes:
        parts = []
        with open(self.path, "rb") as stream:
            for span in self._locate(array):
                stream.seek(span.start)
                parts.append(stream.read(len(span)))
        return b"".join(parts)


def _measure_regular_file(path: str) -> int:
    """Return a file's size. Refuse one that is missing or not regular, since another file may have listed it."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        raise QdeimError(f"{path}: no such file; restore it, or leave its step out with --slice") from None
    if not stat.S_ISREG(status.st_mode):
        raise QdeimError(f"{path}: is listed as a VTK file, but is not a regular file; correct the list")
    return status.st_size


def _find_body(root: Element, kind: str) -> Element:
    body = root.find(kind) if kind.isalpha() else None  # other text could be taken for an XPath
    if body is None:
        raise ValueError(f"it has no element for its type '{kind}'")
    return body
