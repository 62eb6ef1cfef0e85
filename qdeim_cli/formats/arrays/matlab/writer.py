"""Write MATLAB version 5 files, which every reader opens. SciPy's writer needs the whole array in memory."""

import math
import re
import struct
from typing import IO

import numpy as np

from ....engine.rawfile import write_at
from ....errors import QdeimError
from ...entry import reading
from ...output.sinks import Placement
from ...output.writer import ConvertingWriter, RawDraft, Shape
from .reader import COMPLEX_FLAG, HEADER_BYTES, elements

_MAX_BYTES = 2**31 - 1024
_INT8, _INT32, _UINT32, _MATRIX = 1, 5, 6, 14
_CLASS_AND_TYPE = {"f": (6, 9), "c": (6, 9), "i": (14, 12)}


def _element(kind: int, data: bytes) -> bytes:
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


class MatlabWriter(ConvertingWriter):
    def check(self, name: str, explicit: bool) -> None:
        super().check(name, explicit)
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise QdeimError(f"{self.target}: '{name}' is not a MATLAB name: a letter, then letters, digits or _")
        if self.extends_target():
            self._require_extensible(name)

    def _require_extensible(self, name: str) -> None:
        from scipy.io import whosmat

        with open(self.target, "rb") as old:
            header = old.read(HEADER_BYTES)
        if header[-2:] != b"IM":
            raise self.cannot_add(name, "is big-endian")
        if header[-12:-4].strip(b"\0 "):  # the offset of the objects' data
            raise self.cannot_add(name, "holds MATLAB objects, which adding would break")
        with reading(str(self.target)):
            kinds = {variable: kind for variable, _, kind in whosmat(self.target)}
        if kinds.get(name) in ("struct", "cell", "object"):
            raise QdeimError(
                f"{self.target}:{name}: is a {kinds[name]}, whose arrays would be lost; choose another name"
            )

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        if math.prod(shape) * dtype.itemsize > _MAX_BYTES:
            raise QdeimError(f"{self.target}: a .mat variable holds 2 GiB at most; write .h5, and use MATLAB's h5read")
        return super().create(name, shape, dtype)

    def finish(self) -> None:
        with open(self.draft, "wb") as stream:
            if self.extends_target():
                self._copy_others(stream)
            else:
                title = f"MATLAB 5.0 MAT-file, written by qdeim {self.provenance['version']}"
                stream.write(title.encode().ljust(HEADER_BYTES - 12) + bytes(8) + b"\x00\x01IM")
            for name, array in self.arrays.items():
                _write_variable(stream, name, array)

    def _copy_others(self, stream: IO[bytes]) -> None:
        from scipy.io import whosmat

        with open(self.target, "rb") as old:
            with reading(str(self.target)):
                variables = list(zip(whosmat(self.target), elements(str(self.target), old), strict=True))
            kept = [(0, HEADER_BYTES)] + [place for (name, _, _), place in variables if name not in self.arrays]
            for offset, size in kept:
                old.seek(offset)
                for done in range(0, size, 1 << 20):
                    stream.write(old.read(min(1 << 20, size - done)))


def _write_variable(stream: IO[bytes], name: str, array: RawDraft) -> None:
    shape = array.shape if len(array.shape) > 1 else (*array.shape, 1)
    rows, columns = shape[0], math.prod(shape[1:])
    array_class, value_type = _CLASS_AND_TYPE[array.dtype.kind]
    parts = (np.real, np.imag) if array.dtype.kind == "c" else (np.real,)
    head = _element(_UINT32, struct.pack("<II", array_class | COMPLEX_FLAG * (len(parts) - 1), 0))
    head += _element(_INT32, struct.pack(f"<{len(shape)}i", *shape)) + _element(_INT8, name.encode())
    size = 8 * rows * columns
    stream.write(struct.pack("<II", _MATRIX, len(head) + len(parts) * (8 + size)) + head)
    for part in parts:
        stream.write(struct.pack("<II", value_type, size))
        stream.flush()
        offset = stream.tell()
        for start, values in array.blocks():
            for column, run in enumerate(part(values).reshape(-1, *shape[1:]).T.reshape(columns, -1)):
                write_at(stream.fileno(), offset + 8 * (column * rows + start), run)
        stream.seek(offset + size)
