"""One OpenFOAM file: its tokens, its header, and its lists of numbers in ASCII or binary.

An *entry* is a keyword and the tokens after it. A *label* is an integer, and a *scalar* is a floating-point number.
A list is written as `N(item item ...)`, or as `N{item}` if its items are equal.
"""

import gzip
import os
import re

import numpy as np

from ....engine.matrix import Array
from ....engine.resources import MIB
from ....errors import QdeimError
from ...address import Address
from ...files import Files

MOST_TOKENS = 200  # of an entry that is not a list of values
_HEAD_BYTES = 16384
_LONGEST_REPEATED_LIST = 2**40
_BEST_GZIP_RATIO = 1032
_MEMORY_PER_BYTE = 3  # of a file, while it is parsed

_COMMENT = re.compile(rb"//[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)
_GAP = re.compile(rb"\s+|" + _COMMENT.pattern, re.DOTALL)
_TOKEN = re.compile(
    rb"#\{.*?(?:#\}|\Z)"  # embedded code
    rb'|".*?(?:(?<!\\)"|\Z)'  # a string
    rb"|\$\{[\w:./!]*\}"  # a variable in braces
    rb"|[(){};]"  # punctuation
    rb'|.[^\s(){};"]*?(?=[\s(){};"]|/[/*]|\Z)',  # a word, which a comment ends too
    re.DOTALL,
)
_LIST_END = re.compile(rb"\)")
_NESTED_LIST_END = re.compile(rb"\)\s*(?://[^\n]*\n\s*)*\)")
_BRACKETS_TO_BLANKS = bytes.maketrans(b"()", b"  ")
_END_MARK = -9_876_543


class FoamScanner:
    """A position in a file's bytes, which starts after the header.

    `capacity` is the most bytes that the whole file can hold, of which `data` may be only the head.
    """

    def __init__(self, data: bytes, capacity: int = 0) -> None:
        self.data = data
        self.position = 0
        self.capacity = capacity or len(data)
        self.header = self._read_header()
        self.is_binary = self.header.get("format") == "binary"

    def _read_header(self) -> dict[str, str]:
        if self.peek() != "FoamFile":
            return {}
        self.read_token()
        self.expect("{")
        header = {}
        while (keyword := self.read_token()) != "}":
            header[keyword] = " ".join(self.read_entry()).strip('"')
        return header

    def peek(self) -> str:
        """Skip blanks and comments, and return the next token without passing it. It is empty at the end."""
        while gap := _GAP.match(self.data, self.position):
            self.position = gap.end()
        token = _TOKEN.match(self.data, self.position)
        return token[0].decode("latin-1") if token else ""

    def read_token(self) -> str:
        token = self.peek()
        if not token:
            raise ValueError("it ends too early")
        self.position += len(token)
        return token

    def expect(self, token: str) -> None:
        """Pass the next token, which must be this one."""
        found = self.read_token()
        if found != token:
            raise ValueError(f"it has {found[:20]!r} where {token!r} belongs")

    def skip_line(self) -> None:
        line_end = self.data.find(b"\n", self.position)
        self.position = len(self.data) if line_end < 0 else line_end + 1

    def read_entry(self) -> list[str]:
        """Read the tokens after a keyword, up to the semicolon or the end of a dictionary. A long entry is cut."""
        tokens: list[str] = []
        depth = 0
        while True:
            token = self.read_token()
            if token == ";" and depth == 0:
                return tokens
            if token in ("(", "{"):
                depth += 1
            elif token in (")", "}"):
                depth -= 1
            if len(tokens) < MOST_TOKENS:
                tokens.append(token)
            if token == "}" and depth == 0:
                return tokens

    def find_dtype(self, kind: str) -> np.dtype:
        """Find the type in which the file stores a `label` or a `scalar`."""
        code = "i" if kind == "label" else "f"
        if not self.is_binary:
            return np.dtype(f"{code}8")
        architecture = self.header.get("arch", "")  # such as LSB;label=32;scalar=64
        stated_bits = re.search(rf"{kind}=(\d+)", architecture)
        default_bits = "32" if kind == "label" else "64"
        bits = stated_bits[1] if stated_bits else default_bits
        if bits not in ("32", "64"):
            raise ValueError(f"its {kind}s have {bits} bits; convert it to ASCII with foamFormatConvert")
        byte_order = ">" if "MSB" in architecture else "<"
        return np.dtype(f"{byte_order}{code}{int(bits) // 8}")

    def read_count(self) -> int | None:
        """Read the length that precedes a list. Return None if it has none, as one written by hand may."""
        if self.peek() == "(":
            return None
        count = int(self.read_token())
        limit = _LONGEST_REPEATED_LIST if self.peek() == "{" else self.capacity
        if not 0 <= count <= limit:
            raise ValueError(f"it cannot hold a list of {count:,} items")
        return count

    def read_item(self, kind: str, width: int) -> Array:
        """Read a number, or `width` of them in brackets, as a vector. They are text in a binary file too."""
        first = self.read_token()
        if first == "(":
            words = [self.read_token() for _ in range(width)]
            self.expect(")")
        else:
            words = [first]
        return np.array(words, np.int64 if kind == "label" else float).reshape(width)

    def read_list(self, kind: str, width: int) -> Array:
        """Read a list as items x `width`. One of the form `N{item}` takes no memory."""
        count = self.read_count()
        dtype = self.find_dtype(kind)
        if count == 0 and self.peek() not in ("(", "{"):
            return np.empty((0, width), dtype)
        if count is not None and self.peek() == "{":
            self.read_token()
            item = self.read_item(kind, width)
            self.expect("}")
            return np.broadcast_to(item, (count, width))

        self.expect("(")
        if self.is_binary and count is not None:
            values = np.frombuffer(self.data, dtype, count * width, self.position)
            self.position += values.nbytes
            self.expect(")")
        else:
            text = self.read_list_text(nested=self.peek() == "(")
            values = parse_numbers(text, dtype.newbyteorder("="))
        if count is not None and len(values) != count * width:
            raise ValueError(f"a list has {len(values):,} numbers, not {count * width:,}")
        return values.reshape(-1, width)

    def read_labels(self) -> Array:
        """Read a list of integers as a vector."""
        return self.read_list("label", width=1)[:, 0]

    def read_list_text(self, nested: bool) -> bytes:
        """Read up to the bracket that ends a list, without comments. The items of a `nested` one have brackets too."""
        pattern = _NESTED_LIST_END if nested else _LIST_END
        end = pattern.search(self.data, self.position)
        if not end:
            raise ValueError("a list does not end")
        text = self.data[self.position : end.end() - 1]
        self.position = end.end()
        return _COMMENT.sub(b" ", text) if b"/" in text else text


def parse_numbers(text: bytes, dtype: np.dtype) -> Array:
    """Parse numbers that are separated by blanks or round brackets into a vector."""
    # NumPy 2.0 stops at a bad number without an error, so a mark shows whether it reached the end.
    values = np.fromstring(text.translate(_BRACKETS_TO_BLANKS) + b" %d" % _END_MARK, dtype, sep=" ")
    if not len(values) or values[-1] != _END_MARK:
        raise ValueError("a list holds something other than numbers")
    return values[:-1]


def scan_head(path: str, files: Files) -> FoamScanner:
    """Open a scanner on the first bytes of a file."""
    size = _register_file(path, files)
    if path.endswith(".gz"):
        with gzip.open(path) as packed:
            return FoamScanner(packed.read(_HEAD_BYTES), capacity=size * _BEST_GZIP_RATIO)
    with open(path, "rb") as stream:
        return FoamScanner(stream.read(_HEAD_BYTES), capacity=size)


def scan_file(path: str, files: Files) -> FoamScanner:
    """Open a scanner on a whole file, if the memory allows."""
    size = _register_file(path, files)
    is_gzipped = path.endswith(".gz")
    if is_gzipped:
        size = _read_unpacked_size(path, size)
    files.require_room(path, _MEMORY_PER_BYTE * size, "each OpenFOAM file is read whole")
    if is_gzipped:
        return FoamScanner(_unpack(path, size))
    with open(path, "rb") as stream:
        return FoamScanner(stream.read())


def _register_file(path: str, files: Files) -> int:
    """Count a file as an input, and return its size."""
    if not os.path.isfile(path):
        raise QdeimError(f"{path}: is missing, or is not a regular file")
    files.opened(Address(path))
    return os.path.getsize(path)


def _read_unpacked_size(path: str, packed_size: int) -> int:
    """Read the length that a gzip file claims in its last four bytes, which is modulo 4 GiB."""
    with open(path, "rb") as stream:
        trailer = os.pread(stream.fileno(), 4, max(0, packed_size - 4))
    size = int.from_bytes(trailer, "little")
    if size > packed_size * _BEST_GZIP_RATIO:
        raise ValueError("it is shorter than it claims")
    return size


def _unpack(path: str, size: int) -> bytes:
    """Decompress at most `size` bytes. They are read in parts, so that a false claim reserves no memory."""
    parts = []
    with gzip.open(path) as stream:
        while part := stream.read(min(MIB, size - stream.tell())):
            parts.append(part)
        if stream.read(1):
            raise ValueError("it is longer than it claims")
    return b"".join(parts)
