"""Where the rows of a result go. Every format reserves plain bytes, so any thread on any rank can write any row."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ...engine.matrix import Array, shifted, split
from ...engine.rawfile import write_at
from ...errors import QdeimError
from .atomic import flush


class Placement(NamedTuple):
    """Rows in C order from `offset` on. With `file_rows`, they are cut into files named path + number + suffix."""

    path: str
    offset: int = 0
    file_rows: int = 0
    suffix: str = ""


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Report a failure under the output's name, not its draft's."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, RuntimeError) as error:  # h5py raises both
        code = getattr(error, "errno", None)
        cause = os.strerror(code) if code else " ".join(str(error).split())[:200]
        raise QdeimError(f"{name}: cannot write: {cause}. Any older output is unchanged") from error


class FileSink:
    def __init__(self, name: str, placement: Placement, dtype: np.dtype) -> None:
        self._name, self._placement, self._dtype = name, placement, dtype
        self._touched: set[str] = set()

    def write(self, start: int, values: Array) -> None:
        values = np.asarray(values, self._dtype)
        path, offset, file_rows, suffix = self._placement
        rows, row_bytes = slice(start, start + len(values)), values[:1].nbytes
        for span in split(rows, file_rows or rows.stop):
            number, within = divmod(span.start, file_rows or rows.stop)
            file = f"{path}{number}{suffix}" if file_rows else path
            self._touched.add(file)
            with writing(self._name):
                descriptor = os.open(file, os.O_WRONLY | os.O_CREAT, 0o666)
                try:
                    if file_rows:
                        os.ftruncate(descriptor, file_rows * row_bytes)
                    write_at(descriptor, offset + within * row_bytes, values[shifted(span, -start)])
                finally:
                    os.close(descriptor)

    def flush(self) -> None:
        with writing(self._name):
            for file in self._touched:
                flush(file)


class ArraySink:
    """For callers in Python who want the result in memory."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.values = np.empty(shape, dtype)

    def write(self, start: int, values: Array) -> None:
        self.values[start : start + len(values)] = values.reshape(len(values), *self.values.shape[1:])
