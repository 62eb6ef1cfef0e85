"""Room for a matrix that is filled once and then read: in memory while the budget lasts, else in scratch space."""

import mmap
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .matrix import Array, Matrix, Storage, length, shifted, split
from .sweep import Engine
from .views import Rearranged

_HUGE_PAGES_FROM = 32 << 20


def fits_in_memory(engine: Engine, size: int) -> bool:
    """Tell whether a copy of `size` bytes fits the third of the budget that copies share."""
    return engine.held_bytes + size <= engine.memory // 3


def has_scratch_room(size: int) -> bool:
    """Tell whether `size` bytes would leave at least as much free in TMPDIR."""
    try:
        return 2 * size < shutil.disk_usage(tempfile.gettempdir()).free
    except OSError:  # no folder can be written to
        return False


class _Room:
    """A two-dimensional array in C order, in memory if it fits and else in the scratch file.

    Its rows are called *lines*, since in a `PanelStore` they hold parts of columns.
    """

    def __init__(self, engine: Engine, shape: tuple[int, int], dtype: np.dtype) -> None:
        self._width = shape[1]
        self._values: Array | None = None
        size = shape[0] * shape[1] * dtype.itemsize
        if fits_in_memory(engine, size):
            self._values = _allocate(shape, dtype)
            engine.held_bytes += size
            weakref.finalize(self, _release, engine, size)
        else:
            self._scratch = engine.scratch
            self._raw = self._scratch.array(self._scratch.reserve(size), shape, dtype)

    def read(self, lines: slice, within: slice) -> Array:
        if self._values is None:
            return self._raw((lines, within))
        return self._values[lines, within]

    def take(self, lines: Array) -> Array:
        if self._values is None:
            return self._raw.take(lines, self._width)
        return self._values[lines]

    def write(self, line: int, first: int, values: Array) -> None:
        """Put a two-dimensional array at this line, from the place `first` within it."""
        if self._values is not None:
            self._values[line : line + len(values), first : first + values.shape[1]] = values
            return
        values = values.astype(self._raw.dtype, copy=False)
        line_bytes, item_bytes = self._raw.strides
        offset = self._raw.offset + line * line_bytes + first * item_bytes
        if values.shape[1] == self._width:
            self._scratch.write(offset, values)
            return
        for number, run in enumerate(values):
            self._scratch.write(offset + number * line_bytes, run)


def _allocate(shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Make an empty array. A large one asks for huge pages, which the system supplies several times faster."""
    size = shape[0] * shape[1] * dtype.itemsize
    if size < _HUGE_PAGES_FROM or not hasattr(mmap, "MADV_HUGEPAGE"):
        return np.empty(shape, dtype)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with suppress(OSError):  # a system without them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


def _release(engine: Engine, size: int) -> None:
    engine.held_bytes -= size


class Store(Matrix):
    """This rank's slab of a matrix as high as `like`, held row by row in the type `dtype`."""

    def __init__(self, engine: Engine, like: Matrix, columns: int, dtype: np.dtype) -> None:
        super().__init__(like.name, (like.shape[0], columns), dtype)
        self.stored_dtype = dtype
        self.slab = engine.slab(like)
        self._room = _Room(engine, self._room_shape(), dtype)

    def _room_shape(self) -> tuple[int, int]:
        return length(self.slab), self.shape[1]

    def read(self, rows: slice, columns: slice) -> Array:
        return self.read_stored(rows, columns).astype(self.dtype, copy=False)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        return self._room.read(shifted(rows, -self.slab.start), columns)

    def take(self, rows: Array) -> Array:
        return self._room.take(rows - self.slab.start).astype(self.dtype, copy=False)

    def write(self, start: int, values: Array, first_column: int = 0) -> None:
        self._room.write(start - self.slab.start, first_column, values)


class _PanelPart(NamedTuple):
    """Some rows that lie in one panel."""

    rows: slice
    first_line: int  # the line of the room that holds the panel's first column
    within: slice  # the rows' places in each of the panel's lines


class PanelStore(Store):
    """A store cut into *panels* of `height` rows, each of which is held column by column.

    A source that is stored by column fills it without a transpose, and a sweep still reads each panel in one piece.
    """

    def __init__(self, engine: Engine, like: Matrix, height: int) -> None:
        self._height = height
        super().__init__(engine, like, like.shape[1], like.stored_dtype)
        self.storage = Storage(chunk_rows=height)

    def _room_shape(self) -> tuple[int, int]:
        panels = sum(1 for _ in split(self.slab, self._height))
        return panels * self.shape[1], self._height

    def _parts(self, rows: slice) -> Iterator[_PanelPart]:
        """Cut a span of rows at the edges of the panels."""
        first_panel = self.slab.start // self._height
        for part in split(rows, self._height):
            panel = part.start // self._height
            first_line = (panel - first_panel) * self.shape[1]
            yield _PanelPart(part, first_line, shifted(part, -panel * self._height))

    def read_stored(self, rows: slice, columns: slice) -> Array:
        pieces = [self._room.read(shifted(columns, part.first_line), part.within) for part in self._parts(rows)]
        if not pieces:
            return np.empty((0, length(columns)), self.stored_dtype)
        if len(pieces) == 1:
            return pieces[0].T
        return np.concatenate(pieces, axis=1).T

    def take(self, rows: Array) -> Array:
        return Matrix.take(self, rows)  # a row is not a line here, so the shortcut of `Store` does not apply

    def write(self, start: int, values: Array, first_column: int = 0) -> None:
        for part in self._parts(slice(start, start + len(values))):
            own = values[shifted(part.rows, -start)]
            self._room.write(part.first_line + first_column, part.within.start, own.T)


class Staged(Rearranged):
    """Reads this rank's rows from a store, and any others from their source."""

    def __init__(self, source: Matrix, store: Store) -> None:
        super().__init__(source, storage=store.storage)
        self.store = store

    def read_stored(self, rows: slice, columns: slice) -> Array:
        slab = self.store.slab
        if slab.start <= rows.start and rows.stop <= slab.stop:
            return self.store.read_stored(rows, columns)
        return self.source.read_stored(rows, columns)

    def take(self, rows: Array) -> Array:
        slab = self.store.slab
        if ((rows >= slab.start) & (rows < slab.stop)).all():
            return self.store.take(rows)
        return super().take(rows)
