"""One OpenFOAM file: its tokens, its header, and its lists of numbers in ASCII or binary."""

import gzip
import os
import re

import numpy as np

from ....engine.matrix import Array
from ....engine.resources import MIB
from ....errors import QdeimError
from ...address import Address
from ...files import Files

HEAD_BYTES = 16384
_COMMENT = rb"//[^\n]*|/\*.*?(?:\*/|\Z)"
_GAP = re.compile(rb"\s+|" + _COMMENT, re.DOTALL)
_TOKEN = re.compile(
    rb'#\{.*?(?:#\}|\Z)|".*?(?:(?<!\\)"|\Z)|\$\{[\w:./!]*\}|[(){};]|.[^\s(){};"]*?(?=[\s(){};"]|/[/*]|\Z)', re.DOTALL
)
_NESTED_END = re.compile(rb"\)\s*(?://[^\n]*\n\s*)*\)")
_END_MARK = -9_876_543
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_MOST_TOKENS = 200  # of an entry that is not a list of values
_BEST_GZIP_RATIO = 1032


def stored(path: str) -> str | None:
    """The regular file of this name, which may be gzipped."""
    return next(filter(os.path.isfile, (path, f"{path}.gz")), None)


class Scanner:
    """A place in a file's bytes. `capacity` is the most bytes that the whole file can hold."""

    def __init__(self, data: bytes, capacity: int = 0) -> None:
        self.data, self.at, self.capacity = data, 0, capacity or len(data)
        self.header: dict[str, str] = {}
        if self.peek() == "FoamFile":
            self.token()
            self.expect("{")
            while (key := self.token()) != "}":
                self.header[key] = " ".join(self.entry()).strip('"')
        self.binary = self.header.get("format") == "binary"

    def token(self) -> str:
        if not (token := self.peek()):
            raise ValueError("it ends too early")
        self.at += len(token)
        return token

    def peek(self) -> str:
        """Empty at the end."""
        while gap := _GAP.match(self.data, self.at):
            self.at = gap.end()
        found = _TOKEN.match(self.data, self.at)
        return found[0].decode("latin-1") if found else ""

    def expect(self, token: str) -> None:
        if (found := self.token()) != token:
            raise ValueError(f"it has {found[:20]!r} where {token!r} belongs")

    def entry(self) -> list[str]:
        """The tokens after a keyword, up to the semicolon or the end of a dictionary. Those of a long one are cut."""
        tokens: list[str] = []
        depth = 0
        while (token := self.token()) != ";" or depth:
            depth += (token in ("(", "{")) - (token in (")", "}"))
            if len(tokens) < _MOST_TOKENS:
                tokens.append(token)
            if token == "}" and not depth:
                break
        return tokens

    def dtype(self, kind: str) -> np.dtype:
        """Of a `label` or a `scalar`."""
        code, default = ("i", "32") if kind == "label" else ("f", "64")
        if not self.binary:
            return np.dtype(f"{code}8")
        arch = self.header.get("arch", "")
        bits = [*re.findall(rf"{kind}=(\d+)", arch), default][0]
        if bits not in ("32", "64"):
            raise ValueError(f"its {kind}s have {bits} bits; convert it to ASCII with foamFormatConvert")
        return np.dtype(f"{'>' if 'MSB' in arch else '<'}{code}{int(bits) // 8}")

    def count(self) -> int | None:
        """The length that precedes a list, which one written by hand may lack."""
        if self.peek() == "(":
            return None
        count = int(self.token())
        if count < 0 or count > (2**40 if self.peek() == "{" else self.capacity):
            raise ValueError(f"it cannot hold a list of {count:,} items")
        return count

    def item(self, kind: str, width: int) -> Array:
        """A number, or several in brackets. It is text in a binary file too."""
        words = [self.token()]
        if words == ["("]:
            words = [self.token() for _ in range(width)]
            self.expect(")")
        return np.array(words, np.int64 if kind == "label" else float).reshape(width)

    def numbers(self, kind: str, width: int = 1) -> Array:
        """A list, as items x `width`. That of the form `N{item}` takes no memory."""
        count, dtype = self.count(), self.dtype(kind)
        if count == 0 and self.peek() not in ("(", "{"):
            return np.empty((0, width), dtype)
        if count is not None and self.peek() == "{":
            self.token()
            item = self.item(kind, width)
            self.expect("}")
            return np.broadcast_to(item, (count, width))
        self.expect("(")
        if self.binary and count is not None:
            values = np.frombuffer(self.data, dtype, count * width, self.at)
            self.at += values.nbytes
            self.expect(")")
        else:
            values = parsed(self.list_text(nested=self.peek() == "("), dtype.newbyteorder("="))
        if count is not None and len(values) != count * width:
            raise ValueError(f"a list has {len(values):,} numbers, not {count * width:,}")
        return values.reshape(-1, width)

    def list_text(self, nested: bool) -> bytes:
        """From here to the bracket that ends the list, without comments."""
        if not (end := (_NESTED_END if nested else re.compile(rb"\)")).search(self.data, self.at)):
            raise ValueError("a list does not end")
        text, self.at = self.data[self.at : end.end() - 1], end.end()
        return re.sub(_COMMENT, b" ", text, flags=re.DOTALL) if b"/" in text else text


def parsed(text: bytes, dtype: np.dtype) -> Array:
    # NumPy 2.0 stops at a bad number without an error, so a mark shows whether it reached the end.
    values = np.fromstring(text.translate(_NO_BRACKETS) + b" %d" % _END_MARK, dtype, sep=" ")
    if not len(values) or values[-1] != _END_MARK:
        raise ValueError("a list holds something other than numbers")
    return values[:-1]


def scan(path: str, files: Files, head: bool = False) -> Scanner:
    """A whole file, or only its `head`."""
    if not os.path.isfile(path):
        raise QdeimError(f"{path}: is missing, or is not a regular file")
    files.opened(Address(path))
    size, zipped = os.path.getsize(path), path.endswith(".gz")
    with gzip.open(path) if zipped else open(path, "rb") as stream:
        if head:
            return Scanner(stream.read(HEAD_BYTES), size * _BEST_GZIP_RATIO if zipped else size)
        if zipped:  # gzip ends with the length, modulo 4 GiB
            with open(path, "rb") as packed:
                claimed = int.from_bytes(os.pread(packed.fileno(), 4, max(0, size - 4)), "little")
            if claimed > size * _BEST_GZIP_RATIO:
                raise ValueError("it is shorter than it claims")
            size = claimed
        files.require_room(path, 3 * size, "each OpenFOAM file is read whole")
        data = b"".join(iter(lambda: stream.read(min(MIB, size - stream.tell())), b"")) if zipped else stream.read()
        if stream.read(1):
            raise ValueError("it is longer than it claims")
        return Scanner(data)
