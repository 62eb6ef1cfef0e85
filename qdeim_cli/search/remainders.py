"""The exact copy of a basis of many modes. It holds what the rows chosen so far leave of each usable row."""

import threading
import weakref
from dataclasses import dataclass

import numpy as np

from ..engine.blocks import Block
from ..engine.linalg import row_squares
from ..engine.matrix import Array, Matrix, length, split
from ..engine.rawfile import Scratch
from ..engine.resources import MIB
from ..engine.rows import RowMask, among
from ..engine.staging import has_scratch_room
from ..engine.sweep import Engine, concatenate
from .rule import Reduction

FEWEST_MODES = 32
_MOST_ROWS_PER_MODE = 256  # taller bases are faster on the packed copy
_MOST_ROWS_PER_MODE_ON_DISK = 32  # each round rewrites the copy
_PANEL_BYTES, _FEWEST_PANEL_ROWS = MIB, 256
_TASK_BYTES = 4 * MIB


def suits_remainders(engine: Engine, basis: Matrix) -> bool:
    """Tell whether the basis has so many modes for its rows that this copy beats the packed one, and has room."""
    rows, modes = basis.shape
    if modes < FEWEST_MODES or rows > _MOST_ROWS_PER_MODE * modes:
        return False
    size = length(engine.slab(basis)) * basis.row_bytes
    suits = _fits_in_memory(engine, size)
    if not suits and rows <= _MOST_ROWS_PER_MODE_ON_DISK * modes:
        suits = has_scratch_room(size)
    return bool(engine.team.combine(suits, min))


def _fits_in_memory(engine: Engine, size: int) -> bool:
    return engine.held_bytes + size <= engine.memory // 3


@dataclass
class _Panel:
    """Some rows, stored without gaps from entry `offset` of the copy on. They stay there as they shrink."""

    offset: int
    ids: Array
    squares: Array


class Remainders:
    """This rank's rows, in memory if they fit a third of the budget, else in scratch space.

    Each has `width` entries. What the methods return is about the rows of all ranks, in ascending order.
    """

    def __init__(self, engine: Engine, basis: Matrix, excluded: RowMask | None) -> None:
        self.engine, self._excluded, self.dtype = engine, excluded, basis.dtype
        self.count, self.width = basis.shape  # the count includes rows that are not usable
        self._slab = engine.slab(basis)
        self._panels: list[_Panel] = []
        self._lock = threading.Lock()
        self._held: Array | None = None
        if _fits_in_memory(engine, length(self._slab) * basis.row_bytes):
            self._held = np.empty(length(self._slab) * self.width, self.dtype)
        else:
            self._scratch = Scratch()
            weakref.finalize(self, self._scratch.close)

    def add(self, block: Block) -> float:
        """Keep a block's usable rows, from any thread, and return their largest squared norm."""
        ids, values = block.ids, block.values
        squares = row_squares(values)
        usable = squares > 0
        if not usable.all():  # the square of a tiny row may vanish
            usable = np.asarray(values.any(axis=1))
        if self._excluded:
            usable &= ~self._excluded.contains(ids)
        if not usable.all():
            ids, values, squares = ids[usable], values[usable], squares[usable]
        most_rows = max(_FEWEST_PANEL_ROWS, _PANEL_BYTES // (self.width * self.dtype.itemsize))
        panel_count = len(ids) // most_rows + 1
        for part in split(slice(0, len(ids)), len(ids) // panel_count + 1):
            panel = _Panel((block.start - self._slab.start + part.start) * self.width, ids[part], squares[part])
            self._write(panel, values[part])
            with self._lock:
                self._panels.append(panel)
        return float(squares.max(initial=0))

    def squares(self) -> tuple[Array, Array]:
        """Return the row numbers, and the squared norms of their remainders."""
        return self._joined([(panel.ids, panel.squares) for panel in self._in_order()], np.empty(0))

    def leading(self, count: int) -> tuple[Array, Array]:
        """Return the row numbers, and the first `count` entries of their remainders."""
        parts = [(panel.ids, self._leading_entries(panel, count)) for panel in self._in_order()]
        return self._joined(parts, np.empty((0, count), self.dtype))

    def _leading_entries(self, panel: _Panel, count: int) -> Array:
        entries = self._read(panel)[:, :count]
        return entries.copy() if self._held is None else entries  # a view would keep all that was read

    def take(self, ids: Array) -> Array:
        """Return the remainders of these ascending rows."""
        panels = self._in_order()
        starts = np.searchsorted(ids, [panel.ids[0] for panel in panels])
        stops = np.searchsorted(ids, [panel.ids[-1] for panel in panels], side="right")
        parts = []
        for panel, start, stop in zip(panels, starts, stops, strict=True):
            if start < stop:
                parts.append((ids[start:stop], self._read(panel, np.searchsorted(panel.ids, ids[start:stop]))))
        return self._joined(parts, np.empty((0, self.width), self.dtype))[1]

    def reduce(self, reduction: Reduction, width: int, chosen: Array) -> None:
        """Drop the `chosen` rows, and replace each other remainder by its reduction, which has `width` entries."""

        def work(panels: list[_Panel]) -> None:
            for panel in panels:
                values = self._read(panel)
                left = ~among(panel.ids, chosen)
                values = reduction(values)
                if not left.all():
                    panel.ids, values = panel.ids[left], values[left]
                panel.squares = row_squares(values)
                self._write(panel, values)

        panel_bytes = max((len(panel.ids) for panel in self._panels), default=1) * self.width * self.dtype.itemsize
        per_task = max(1, min(_TASK_BYTES // panel_bytes, len(self._panels) // (2 * self.engine.threads)))
        tasks = [self._panels[part] for part in split(slice(0, len(self._panels)), per_task)]
        for _ in self.engine.map(work, tasks, 4 * panel_bytes):
            pass
        self._panels = [panel for panel in self._panels if len(panel.ids)]
        self.count -= len(chosen)
        self.width = width

    def _in_order(self) -> list[_Panel]:
        return sorted(self._panels, key=lambda panel: panel.offset)

    def _joined(self, parts: list[tuple[Array, Array]], nothing: Array) -> tuple[Array, Array]:
        """Join pairs of row numbers and values, over all ranks. `nothing` is the values of a rank without rows."""
        ids = np.concatenate([np.empty(0, np.int64), *(part[0] for part in parts)])
        values = np.concatenate([nothing, *(part[1] for part in parts)])
        return self.engine.team.combine((ids, values), concatenate)

    def _read(self, panel: _Panel, places: Array | None = None) -> Array:
        """Return a panel's remainders, or those at the given places in it."""
        count = len(panel.ids)
        if self._held is not None:
            values = self._held[panel.offset : panel.offset + count * self.width].reshape(count, self.width)
            return values if places is None else values[places]
        stored = self._scratch.array(panel.offset * self.dtype.itemsize, (count, self.width), self.dtype)
        return stored.take(np.arange(count) if places is None else places, self.width)

    def _write(self, panel: _Panel, values: Array) -> None:
        if self._held is not None:
            self._held[panel.offset : panel.offset + values.size].reshape(values.shape)[...] = values
        elif values.size:
            self._scratch.write(panel.offset * self.dtype.itemsize, values)
