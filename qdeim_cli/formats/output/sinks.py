"""Where the rows of a result go. Every format reserves plain bytes, so any thread on any rank can write any row."""

import errno
import io
import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ...engine.blocks import BLOCKS_PER_TASK
from ...engine.matrix import Array, shifted, split
from ...engine.rawfile import write_at
from ...engine.staging import Sink
from ...errors import QdeimError
from .atomic import flush, start_flush

_WRITEBACK_BYTES = 16 << 20
_LONG_WRITE_BYTES = 1 << 20
_TRANSPOSED_ROWS = 256  # at a time, which stay within the cache
_LONGEST_CAUSE = 200  # characters
_RWF_DONTCACHE = 0x80  # since Linux 6.14


class Placement(NamedTuple):
    """Rows in C order from `offset` on. With `file_rows`, they are cut into files named path + number + suffix.

    With `column_rows`, the matrix has that many rows and is stored column by column.
    """

    path: str
    offset: int = 0
    file_rows: int = 0
    suffix: str = ""
    column_rows: int = 0


@contextmanager
def writing(name: str) -> Iterator[None]:
    """Report a failure under the output's name, not its draft's."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, RuntimeError) as error:  # h5py raises both
        code = getattr(error, "errno", None)
        cause = os.strerror(code) if code else " ".join(str(error).split())[:_LONGEST_CAUSE]
        raise QdeimError(f"{name}: cannot write: {cause}. Any older output is unchanged") from error


@contextmanager
def _refusing_overflow(name: str) -> Iterator[None]:
    """Raise an error where rounding to single precision would silently turn a huge value into an infinite one."""
    try:
        with np.errstate(over="raise"):
            yield
    except FloatingPointError:
        raise QdeimError(f"{name}: a value is too large for single precision; use --dtype double") from None


class FileSink(ABC):
    """Writes the rows of one array to its draft.

    A `durable` sink starts rows on their way to the disk as they come, so that `finish` has little to wait for.
    """

    def __init__(self, name: str, placement: Placement, dtype: np.dtype, durable: bool) -> None:
        self._name = name
        self._placement = placement
        self._dtype = dtype
        self._durable = durable

    def write(self, start: int, values: Array) -> None:
        """Write `values` as the rows from `start` on."""
        with writing(self._name), _refusing_overflow(self._name):
            self._write(start, np.asarray(values, self._dtype))

    def finish(self) -> None:
        """Close the sink. A durable one first waits until its rows are on the disk."""
        with writing(self._name):
            if self._durable:
                self._flush()
            self.close()

    @abstractmethod
    def _write(self, start: int, values: Array) -> None: ...

    @abstractmethod
    def _flush(self) -> None: ...

    @abstractmethod
    def close(self) -> None: ...


class _OneFile(FileSink):
    """A sink for one file, which stays open: on a cluster each open asks a server, and NFS flushes at each close."""

    def __init__(self, name: str, placement: Placement, dtype: np.dtype, durable: bool) -> None:
        super().__init__(name, placement, dtype, durable)
        with writing(name):
            self._file = io.FileIO(placement.path, "r+")

    def _write(self, start: int, values: Array) -> None:
        offset = self._placement.offset + start * values[:1].nbytes
        write_at(self._file.fileno(), offset, values)
        boundary = (offset + values.nbytes) // _WRITEBACK_BYTES * _WRITEBACK_BYTES
        if self._durable and boundary > offset:
            first = max(0, offset - 2 * _WRITEBACK_BYTES)  # back far enough for rows that other threads wrote late
            start_flush(self._file.fileno(), first, boundary - first)

    def _flush(self) -> None:
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


class _Uncached(_OneFile):
    """A sink for a large result that no later command will read. Its pages are dropped once they are on the disk.

    So a few pages serve over and over, and the inputs stay in the page cache.
    """

    _is_supported = sys.platform == "linux"

    def _write(self, start: int, values: Array) -> None:
        if not self._is_supported or values.nbytes < _LONG_WRITE_BYTES:
            super()._write(start, values)
            return
        offset = self._placement.offset + start * values[:1].nbytes
        data = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        written = 0
        try:
            written = os.pwritev(self._file.fileno(), [data.data], offset, _RWF_DONTCACHE)
        except NotImplementedError:
            self._is_supported = False
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS):
                raise
            self._is_supported = False
        write_at(self._file.fileno(), offset + written, data[written:])


class Batch(NamedTuple):
    """Rows on their way to a sink, transposed. The first `filled` of them have come."""

    sink: "_ByColumn"
    start: int
    columns: Array  # (columns, rows that there is room for)
    filled: int = 0

    def takes(self, sink: "_ByColumn", start: int, count: int) -> bool:
        """Tell whether these rows follow the batch's own, and fit."""
        follows = sink is self.sink and start == self.start + self.filled
        return follows and self.filled + count <= self.columns.shape[1]


class _ByColumn(_OneFile):
    """A sink for a matrix that is stored column by column.

    Each column takes a write of its own, and short writes are slow. So each thread gathers a task's blocks first.
    A dataset's sinks share the `batches`, one for each thread, so that memory does not grow with the variables.
    """

    def __init__(
        self, name: str, placement: Placement, dtype: np.dtype, durable: bool, batches: dict[int, Batch]
    ) -> None:
        super().__init__(name, placement, dtype, durable)
        self._batches = batches
        self._unflushed = 0  # bytes

    def _write(self, start: int, values: Array) -> None:
        """Add the rows to this thread's batch. Write a batch when it is full, or when the rows do not continue it."""
        thread = threading.get_ident()
        batch = self._batches.pop(thread, None)
        if batch and not batch.takes(self, start, len(values)):
            batch.sink._write_batch(batch)
            batch = None
        if batch is None:
            capacity_rows = min(BLOCKS_PER_TASK * len(values), self._placement.column_rows - start)
            batch = Batch(self, start, np.empty((values.shape[1], capacity_rows), values.dtype))
        for span in split(slice(0, len(values)), _TRANSPOSED_ROWS):
            batch.columns[:, shifted(span, batch.filled)] = values[span].T
        batch = batch._replace(filled=batch.filled + len(values))
        if batch.filled == batch.columns.shape[1]:
            self._write_batch(batch)
        else:
            self._batches[thread] = batch

    def finish(self) -> None:
        with writing(self._name):
            while self._batches:  # all sinks are still open when the first one finishes
                _, batch = self._batches.popitem()
                batch.sink._write_batch(batch)
        super().finish()

    def _write_batch(self, batch: Batch) -> None:
        columns = batch.columns[:, : batch.filled]
        descriptor = self._file.fileno()
        height = self._placement.column_rows
        offset = self._placement.offset + batch.start * columns.itemsize
        column_bytes = height * columns.itemsize
        if batch.filled == height:  # whole columns adjoin in the file
            write_at(descriptor, offset, columns)
        else:
            for number, column in enumerate(columns):
                write_at(descriptor, offset + number * column_bytes, column)
        self._unflushed += columns.nbytes
        if self._unflushed > 8 * _WRITEBACK_BYTES:  # seldom, so that each column has a long run to write
            self._unflushed = 0
            start_flush(descriptor, self._placement.offset, len(columns) * column_bytes)


class _FilePerChunk(FileSink):
    """A sink for rows that are cut into numbered files, as Zarr has them."""

    def __init__(self, name: str, placement: Placement, dtype: np.dtype, durable: bool) -> None:
        super().__init__(name, placement, dtype, durable)
        self._touched: set[str] = set()

    def _write(self, start: int, values: Array) -> None:
        placement = self._placement
        file_rows = placement.file_rows
        row_bytes = values[:1].nbytes
        for span in split(slice(start, start + len(values)), file_rows):
            number, within = divmod(span.start, file_rows)
            file = f"{placement.path}{number}{placement.suffix}"
            self._touched.add(file)
            descriptor = os.open(file, os.O_WRONLY | os.O_CREAT, 0o666)
            try:
                os.ftruncate(descriptor, file_rows * row_bytes)
                write_at(descriptor, placement.offset + within * row_bytes, values[shifted(span, -start)])
                if self._durable and span.stop % file_rows == 0:
                    start_flush(descriptor, 0, file_rows * row_bytes)
            finally:
                os.close(descriptor)

    def _flush(self) -> None:
        for file in self._touched:
            flush(file)

    def close(self) -> None:
        self._touched.clear()


def file_sink(
    name: str, placement: Placement, dtype: np.dtype, durable: bool, batches: dict[int, Batch], cached: bool = True
) -> FileSink:
    """Open the kind of sink that the placement calls for."""
    if placement.column_rows:
        return _ByColumn(name, placement, dtype, durable, batches)
    if placement.file_rows:
        return _FilePerChunk(name, placement, dtype, durable)
    if durable and not cached:
        return _Uncached(name, placement, dtype, durable)
    return _OneFile(name, placement, dtype, durable)


class ArraySink:
    """A sink that keeps the result in memory, for callers in Python."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.values = np.empty(shape, dtype)

    def write(self, start: int, values: Array) -> None:
        with _refusing_overflow("the result"):
            self.values[start : start + len(values)] = values.reshape(len(values), *self.values.shape[1:])


class Sinks:
    """A sink that writes to several others. It is false if there are none."""

    def __init__(self, *sinks: Sink | None) -> None:
        self._sinks = [sink for sink in sinks if sink]

    def __bool__(self) -> bool:
        return bool(self._sinks)

    def write(self, start: int, values: Array) -> None:
        for sink in self._sinks:
            sink.write(start, values)
