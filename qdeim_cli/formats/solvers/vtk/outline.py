"""The outline of a VTK XML file: its tags without its arrays' data.

Raw data is not XML, and a parser would take longer over the other encodings than decoding them does.
"""

import os
import re
from typing import NamedTuple

from ....engine.resources import MIB

WINDOW_BYTES = MIB // 4  # of a read that passes over data
_PAGE_BYTES = 4096  # of a read that expects a tag
_LONGEST_TAG = 4 * MIB
# A comment, or a tag up to the next angle bracket outside quotes. That is `<` in a DOCTYPE, which holds other tags.
_TAG = re.compile(rb"""<!--.*?-->|<(?!!--)(?:[^<>"']++|"[^"]*+"|'[^']*+')*+[<>]""", re.DOTALL)
_ARRAY_START = re.compile(rb"<(Data)?Array\s")
_ARRAY_ENDS = (b"</DataArray", b"</Array")


class VtkOutline(NamedTuple):
    xml: (
        bytes  # each stretch of an array's text is replaced by `<_text start="..." stop="..."/>`, its place in the file
    )
    appended: range  # the place of the data that follows the XML


def read_outline(descriptor: int, size: int) -> VtkOutline:
    """Read the outline of an open file of `size` bytes."""
    parts: list[bytes] = []
    position = 0
    in_array = False
    while True:
        tag_start = _find_byte(descriptor, b"<", position, size)
        if tag_start >= size:
            return VtkOutline(b"".join(parts), appended=range(0))
        if in_array:
            parts.append(b'<_text start="%d" stop="%d"/>' % (position, tag_start))
        else:
            parts.append(os.pread(descriptor, min(tag_start - position, _PAGE_BYTES), position))

        tag = _read_tag(descriptor, tag_start)
        parts.append(tag)
        position = tag_start + len(tag)
        if tag.startswith(_ARRAY_ENDS):
            in_array = False
        elif _ARRAY_START.match(tag):
            in_array = not tag.endswith(b"/>")
        elif tag.startswith(b"<AppendedData") and not tag.endswith(b"/>"):
            parts.append(b"</AppendedData></VTKFile>")
            return VtkOutline(b"".join(parts), _locate_appended_data(descriptor, position, size))


def _read_tag(descriptor: int, start: int) -> bytes:
    """Read the tag or comment at `start`."""
    match = _TAG.match(os.pread(descriptor, _PAGE_BYTES, start))
    if not match:
        match = _TAG.match(os.pread(descriptor, _LONGEST_TAG, start))
    if not match:
        raise ValueError("a tag does not end")
    tag = match[0].removesuffix(b"<")
    if tag.startswith(b"<_text"):  # it would pass for one of ours
        raise ValueError("it has an unknown element")
    return tag


def _locate_appended_data(descriptor: int, start: int, size: int) -> range:
    """Find the data between the first underscore after `start` and the closing tag, which is near the file's end."""
    tail_start = max(start, size - _PAGE_BYTES)
    end_in_tail = os.pread(descriptor, _PAGE_BYTES, tail_start).rfind(b"</AppendedData")
    if end_in_tail < 0:
        raise ValueError("its appended data does not end")
    underscore = _find_byte(descriptor, b"_", start, size)
    return range(underscore + 1, tail_start + end_in_tail)


def _find_byte(descriptor: int, byte: bytes, start: int, size: int) -> int:
    """Find the first place of `byte` from `start` on. Return `size` if there is none."""
    data = os.pread(descriptor, _PAGE_BYTES, start)
    while data:
        found = data.find(byte)
        if found >= 0:
            return start + found
        start += len(data)
        data = os.pread(descriptor, WINDOW_BYTES, start)
    return size
