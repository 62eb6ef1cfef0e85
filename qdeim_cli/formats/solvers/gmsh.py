"""The numbers of a Gmsh file's nodes, which Gmsh calls *tags*.

meshio makes a table as long as the largest tag, and takes a field's lines to be in the order of the nodes.
"""

import re
from typing import Any, BinaryIO

import numpy as np

from ...engine.matrix import Array
from ...errors import QdeimError
from ..files import Files

_FORMAT = re.compile(rb"\$[ \t]*MeshFormat\s+(?P<version>\S+)\s+(?P<binary>[01])\s+(?P<size_bytes>\d+)")
_NODES_START = re.compile(rb"\$[ \t]*Nodes[^\S\n]*\n")
_NODE_FIELD_START = re.compile(rb"\$[ \t]*NodeData[^\S\n]*\n")
_LARGEST_TAG = 2**31 - 1  # meshio wraps larger ones round
_TABLE_BYTES_PER_TAG = 16
_INT = np.dtype("i4")
_DOUBLE = np.dtype(float)
_TAGGED_POINT = np.dtype([("tag", _INT), ("position", _DOUBLE, 3)])


class GmshTags:
    """The tags of a file's `nodes`, and those of each node field's lines in `fields`."""

    def __init__(self, path: str, text: bytes) -> None:
        self._path = path
        self._file_bytes = len(text)
        header = _FORMAT.search(text)
        nodes = _NODES_START.search(text)
        if not header or not nodes:
            raise ValueError("it lacks $MeshFormat or $Nodes")
        if _NODES_START.search(text, nodes.end()):
            raise QdeimError(f"{path}: holds several meshes, and meshio reads one; save one file for each")
        self._is_binary = header["binary"] == b"1"
        self.fields: dict[str, Array] = {}
        with open(path, "rb") as stream:
            stream.seek(nodes.end())
            if header["version"].startswith(b"2"):
                self.nodes = self._read_tagged_points(stream, int(stream.readline()))
            elif header["version"] == b"4.0":
                self.nodes = self._read_blocks_40(stream)
            else:
                self.nodes = self._read_blocks_41(stream, np.dtype(f"u{int(header['size_bytes'])}"))
            for field in _NODE_FIELD_START.finditer(text):
                stream.seek(field.end())
                self._read_field_tags(stream)

    def check(self, files: Files) -> None:
        """Refuse tags that repeat, or whose table would not fit the memory."""
        if not (self.nodes >= 0).all() or len(np.unique(self.nodes)) < len(self.nodes):
            raise ValueError("a node's number is negative or repeated")
        largest = self.nodes.max(initial=0)
        remedy = f"it has a node with the number {largest:,.0f}; renumber the nodes from 1"
        if largest > _LARGEST_TAG:
            raise QdeimError(f"{self._path}: {remedy}")
        files.require_room(self._path, _TABLE_BYTES_PER_TAG * int(largest), remedy)

    def reorder_fields(self, mesh: Any) -> None:
        """Put the node fields of a `meshio.Mesh` into the order of its nodes."""
        for name, tags in self.fields.items():
            if name not in mesh.point_data or np.array_equal(tags, self.nodes):
                continue
            if not np.array_equal(np.sort(tags), np.sort(self.nodes)):
                raise QdeimError(f"{self._path}: '{name}' does not have one line for each node; save it again")
            lines = np.argsort(tags)[np.argsort(np.argsort(self.nodes))]
            mesh.point_data[name] = mesh.point_data[name][lines]

    def _read(self, stream: BinaryIO, dtype: np.dtype, count: int) -> Array:
        """Read numbers that have this type if the file is binary."""
        if not 0 <= count <= self._file_bytes:
            raise ValueError(f"it claims {count:,} numbers")
        values = np.fromfile(stream, dtype, count) if self._is_binary else np.fromfile(stream, float, count, sep=" ")
        if len(values) < count:
            raise EOFError("it ends too soon")
        return values

    def _read_tagged_points(self, stream: BinaryIO, count: int) -> Array:
        """Read the tags from lines of a tag and a position."""
        if self._is_binary:
            return self._read(stream, _TAGGED_POINT, count)["tag"]
        return self._read(stream, _DOUBLE, 4 * count)[::4]

    def _read_blocks_40(self, stream: BinaryIO) -> Array:
        size_type = np.dtype("L")
        tags = [np.empty(0)]
        for _ in range(int(self._read(stream, size_type, 2)[0])):
            tags.append(self._read_tagged_points(stream, self._read_block_size(stream, size_type)))
        return np.concatenate(tags)

    def _read_blocks_41(self, stream: BinaryIO, size_type: np.dtype) -> Array:
        """Read blocks that have all their tags, and then all their positions."""
        blocks, claimed_nodes, _, _ = self._read(stream, size_type, 4)
        tags = [np.empty(0)]
        for _ in range(int(blocks)):
            count = self._read_block_size(stream, size_type)
            tags.append(self._read(stream, size_type, count))
            self._read(stream, _DOUBLE, 3 * count)
        nodes = np.concatenate(tags)
        if len(nodes) != claimed_nodes:  # meshio would leave the others uninitialised
            raise ValueError(f"it has {len(nodes):,} nodes, but claims {claimed_nodes:,.0f}")
        return nodes

    def _read_block_size(self, stream: BinaryIO, size_type: np.dtype) -> int:
        self._read(stream, _INT, 3)  # which entity the block belongs to
        return int(self._read(stream, size_type, 1)[0])

    def _read_field_tags(self, stream: BinaryIO) -> None:
        strings = read_counted_lines(stream)
        read_counted_lines(stream)  # the time
        _, components, count, *_ = map(int, read_counted_lines(stream))
        name = strings[0].decode().strip().replace('"', "")
        if self._is_binary:  # meshio accepts no other tags
            self.fields[name] = np.arange(1, min(count, self._file_bytes) + 1)
        else:
            self.fields[name] = self._read(stream, _DOUBLE, count * (1 + components))[:: 1 + components].copy()


def read_counted_lines(stream: BinaryIO) -> list[bytes]:
    """Read a line with a count, and then that many lines."""
    lines = []
    for _ in range(int(stream.readline())):
        line = stream.readline()
        if not line:
            raise EOFError("it ends too soon")
        lines.append(line)
    return lines
