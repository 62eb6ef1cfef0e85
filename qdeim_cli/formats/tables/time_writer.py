"""Writes a *time table*: text with a line for each time, and a column for each row of the snapshots.

The values first go to a raw draft, in any order and from any rank. Arrow spells them when the run has finished.
"""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute

from ...engine.matrix import Array, split
from ...engine.rawfile import RawArray, packed_strides
from ..entry import Entry, whole
from ..output.sinks import Placement
from ..output.writer import RawDraft, Reserved, Writer

_VALUES_READ = 1 << 20  # at a time
_VALUES_SPELT = 1 << 16
_POOL = pyarrow.system_memory_pool()  # the default one holds on to tens of megabytes


class TimeTableWriter(Writer):
    """Writes each value with the fewest digits that give it back exactly, and leaves a missing one empty."""

    @property
    def _separator(self) -> str:
        return "\t" if self.suffix == ".tsv" else ","

    def define(
        self, entries: Sequence[Entry], reserved: Sequence[Reserved], attributes: Mapping[str, Any]
    ) -> list[Placement]:
        """Write the header, and make room for N x n values, or for their transpose if they have `column_rows`.

        The entries hold text: the N times, under the name that heads them, and the n headings.
        """
        times, headings = entries
        (values,) = reserved
        self._times = whole(times)
        self._write_header(times.name, headings)

        # Rows are transposed as they are written or as they are read, whichever has the longer runs.
        lines, columns = values.shape
        self._is_transposed = bool(values.column_rows) and columns <= lines
        shape = (columns, lines) if self._is_transposed else (lines, columns)
        self._raw = RawDraft(self.drafts.folder / "values", shape, values.dtype)
        if self._is_transposed:
            return [self._raw.placement]
        return [self._raw.placement._replace(column_rows=values.column_rows)]

    def _write_header(self, first: str, headings: Entry) -> None:
        read = headings.load()
        with open(self.draft, "wb") as stream:
            stream.write(self._join([first]) if first else b"")
            for span in split(slice(0, headings.size), _VALUES_SPELT):
                stream.write(self._join(["", *read((span,))]))
            stream.write(b"\n")

    def _join(self, fields: Iterable[str]) -> bytes:
        """Join fields of text, with quotes where they need them."""
        line = io.StringIO()
        csv.writer(line, delimiter=self._separator).writerow(fields)
        return line.getvalue().removesuffix("\r\n").encode(errors="replace")

    def finish(self) -> None:
        width = self._raw.shape[0 if self._is_transposed else 1]
        separator = self._separator.encode()
        with open(self.draft, "ab") as stream:
            for lines, columns, values in self._read_tiles(width):
                starts = [b""] * len(values)
                if columns.start == 0:
                    starts = [self._spell_time(time) for time in self._times[lines]]
                end = b"\n" if columns.stop == width else b""
                for start, numbers in zip(starts, _spell_lines(values, separator), strict=True):
                    stream.write(b"".join((start, separator, numbers, end)))

    def _spell_time(self, time: str) -> bytes:
        needs_quotes = self._separator in time or '"' in time or not time.isprintable()
        return self._join([time]) if needs_quotes else time.encode()

    def _read_tiles(self, width: int) -> Iterator[tuple[slice, slice, Array]]:
        """Yield lines, columns and their values in the table's order: some whole lines, or a piece of a long one."""
        raw = self._raw
        with open(raw.path, "rb") as stream:
            descriptor = stream.fileno()
            strides = packed_strides(raw.shape, raw.dtype)
            read = RawArray(str(raw.path), lambda: nullcontext(descriptor), raw.placement.offset, raw.dtype, strides)
            for lines in split(slice(0, len(self._times)), max(1, _VALUES_READ // width)):
                for columns in split(slice(0, width), _VALUES_READ):
                    yield lines, columns, read((columns, lines)).T if self._is_transposed else read((lines, columns))


def _spell_lines(values: Array, separator: bytes) -> Iterator[bytes]:
    """Spell each row of a real matrix."""
    width = values.shape[1]
    # Arrays are made from buffers, since `pyarrow.array` would import pandas.
    bounds = pyarrow.py_buffer(np.array([0, len(separator)], np.int32))
    joint = pyarrow.Array.from_buffers(pyarrow.binary(), 1, [None, bounds, pyarrow.py_buffer(separator)])[0]
    for rows in split(slice(0, len(values)), max(1, _VALUES_SPELT // width)):
        fields = _spell_numbers(values[rows].ravel())
        starts = np.arange(0, len(fields) + 1, width, dtype=np.int32)
        offsets = pyarrow.Array.from_buffers(pyarrow.int32(), len(starts), [None, pyarrow.py_buffer(starts)])
        lines = pyarrow.ListArray.from_arrays(offsets, fields)
        yield from pyarrow.compute.binary_join(lines, joint, memory_pool=_POOL).to_pylist()


def _spell_numbers(values: Array) -> Any:
    """Spell a contiguous vector as an Arrow array of bytes, which are empty for NaN."""
    is_given = np.packbits(~np.isnan(values), bitorder="little")
    buffers = [pyarrow.py_buffer(is_given), pyarrow.py_buffer(values)]
    numbers = pyarrow.Array.from_buffers(pyarrow.from_numpy_dtype(values.dtype), len(values), buffers)
    _, offsets, characters = numbers.cast(pyarrow.string(), memory_pool=_POOL).buffers()
    return pyarrow.Array.from_buffers(pyarrow.binary(), len(values), [None, offsets, characters])
