"""The exact copy of a basis of many modes.

It holds each usable row's *remainder*: what the rows chosen so far leave of it.
"""

import weakref

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, length, shifted, split
from ..engine.rawfile import Scratch
from ..engine.resources import MIB
from ..engine.rows import RowMask
from ..engine.store import has_scratch_room
from ..engine.sweep import Engine, add, concatenate
from ..linalg.dense import adjoint, row_squares
from .rule import Reduction

_FEWEST_MODES = 20
_MOST_ROWS = 65536  # bases that exceed both this and the next are faster on the packed copy
_MOST_ROWS_PER_MODE = 256
_MOST_ROWS_PER_MODE_ON_DISK = 32  # each round rewrites the copy
_PANEL_BYTES = MIB  # a panel is the rows that are reduced at a time
_FEWEST_PANEL_ROWS = 256
_TASKS_PER_THREAD = 8


def suits_remainders(engine: Engine, basis: Matrix) -> bool:
    """Tell whether the basis has so many modes for its rows that this copy beats the packed one, and has room."""
    rows, modes = basis.shape
    if modes < _FEWEST_MODES or rows > max(_MOST_ROWS, _MOST_ROWS_PER_MODE * modes):
        return False
    size = length(engine.slab(basis)) * basis.row_bytes
    suits = _fits_in_memory(engine, size)
    if not suits and rows <= _MOST_ROWS_PER_MODE_ON_DISK * modes:
        suits = has_scratch_room(size)
    return bool(engine.team.combine(suits, min))


def _fits_in_memory(engine: Engine, size: int) -> bool:
    return engine.held_bytes + size <= engine.memory // 3


class Remainders:
    """This rank's rows, in memory if they fit a third of the budget, else in scratch space.

    Each row is reduced in place: its last `width` entries are its remainder, and the others are spent. Rows that leave
    are overwritten by those at the end. What the methods return is about the rows of all ranks.
    """

    def __init__(self, engine: Engine, basis: Matrix, excluded: RowMask | None) -> None:
        self.engine = engine
        self.dtype = basis.dtype
        self._excluded = excluded
        self.count, self.modes = basis.shape  # the count includes rows that are not usable
        self.width = self.modes
        self._slab = engine.slab(basis)
        self._row_bytes = basis.row_bytes
        rows = length(self._slab)
        self._ids = np.arange(self._slab.start, self._slab.stop)  # the row at each place
        self._places = np.arange(rows)  # the place of each row
        self._squares = np.empty(rows)
        self._unusable: list[Array] = []
        self._held: Array | None = None
        if _fits_in_memory(engine, rows * basis.row_bytes):
            self._held = np.empty((rows, self.modes), self.dtype)
        else:
            self._scratch = Scratch()
            self._stored = self._scratch.array(0, (rows, self.modes), self.dtype)
            weakref.finalize(self, self._scratch.close)

    def add(self, block: Block) -> float:
        """Keep a block, from any thread, and return the largest squared norm of its usable rows."""
        places = shifted(block.rows, -self._slab.start)
        self._write(places.start, block.values)
        squares = row_squares(block.values)
        self._squares[places] = squares
        usable = squares > 0
        if not usable.all():  # the square of a tiny row may vanish
            usable = np.asarray(block.values.any(axis=1))
        if self._excluded:
            usable &= ~self._excluded.contains(block.ids)
        self._unusable.append(block.ids[~usable])
        return float(squares[usable].max(initial=0))

    @property
    def is_held(self) -> bool:
        return self._held is not None

    def gram(self) -> Array:
        """Return U*U, from a copy that is held in memory and has not changed. It needs no matrix for each block."""
        assert self._held is not None
        with self.engine.dense_work(self.modes):
            return self.engine.team.combine(adjoint(self._held) @ self._held, add)

    def drop(self, ids: Array) -> None:
        """Let these rows leave, and any that are not usable."""
        self.count -= len(ids)
        leaving = np.concatenate([ids[self._is_own(ids)], *self._unusable]) - self._slab.start
        self._unusable = []
        stays = np.ones(len(self._ids), bool)
        stays[self._places[leaving]] = False
        left = np.count_nonzero(stays)
        holes = np.flatnonzero(~stays[:left])
        fillers = left + np.flatnonzero(stays[left:])
        for part in split(slice(0, len(holes)), _FEWEST_PANEL_ROWS):
            self._put(holes[part], self._take(fillers[part], slice(None)))
        self._places[self._ids[fillers] - self._slab.start] = holes
        self._ids[holes] = self._ids[fillers]
        self._squares[holes] = self._squares[fillers]
        self._ids = self._ids[:left]
        self._squares = self._squares[:left]

    def squares(self) -> tuple[Array, Array]:
        """Return the ascending row numbers, and the squared norms of their remainders."""
        order = np.argsort(self._ids, kind="stable")
        return self.engine.team.combine((self._ids[order], self._squares[order]), concatenate)

    def leading(self, count: int) -> tuple[Array, Array]:
        """Return the ascending row numbers, and the first `count` entries of their remainders."""
        order = np.argsort(self._ids, kind="stable")
        spent = self.modes - self.width
        entries = self._take(order, slice(spent, spent + count))
        return self.engine.team.combine((self._ids[order], entries), concatenate)

    def take(self, ids: Array, with_spent: bool = False) -> Array:
        """Return the remainders of these ascending rows, or all their entries."""
        places = self._places[ids[self._is_own(ids)] - self._slab.start]
        first = 0 if with_spent else self.modes - self.width
        own = self._take(places, slice(first, None))
        return self.engine.team.combine(own, lambda lower, higher: np.concatenate([lower, higher]))

    def reduce(self, reduction: Reduction, count: int) -> None:
        """Apply a reduction to all remainders, which spends their first `count` entries."""
        spent = self.modes - self.width
        panel_rows = max(_FEWEST_PANEL_ROWS, _PANEL_BYTES // (self.width * self.dtype.itemsize))
        if self._held is None:
            panel_rows = min(panel_rows, self._affordable_rows)

        def work(task: slice) -> None:
            for panel in split(task, panel_rows):
                values = self._stored((panel, slice(0, self.modes))) if self._held is None else self._held[panel]
                reduction(values[:, spent:])
                remainders = values[:, spent + count :]
                self._squares[panel] = np.vecdot(remainders, remainders).real
                if self._held is None:
                    self._write(panel.start, values)

        panels_per_task = max(1, len(self._ids) // (panel_rows * _TASKS_PER_THREAD * self.engine.threads))
        tasks = split(slice(0, len(self._ids)), panel_rows * panels_per_task)
        worker_bytes = 2 * min(panel_rows, self._affordable_rows) * self._row_bytes
        for _ in self.engine.map(work, tasks, worker_bytes):
            pass
        self.width -= count

    @property
    def _affordable_rows(self) -> int:
        return max(1, self.engine.memory // (16 * self._row_bytes))

    def _is_own(self, ids: Array) -> Array:
        return (ids >= self._slab.start) & (ids < self._slab.stop)

    def _take(self, places: Array, columns: slice) -> Array:
        if self._held is not None:
            return self._held[places, columns]
        values = np.empty((len(places), len(range(self.modes)[columns])), self.dtype)
        for part in split(slice(0, len(places)), self._affordable_rows):
            values[part] = self._stored.take(places[part], self.modes)[:, columns]
        return values

    def _put(self, places: Array, values: Array) -> None:
        if self._held is not None:
            self._held[places] = values
            return
        for place, row in zip(places.tolist(), values, strict=True):
            self._write(place, row[None])

    def _write(self, start: int, values: Array) -> None:
        if self._held is not None:
            self._held[start : start + len(values)] = values
        else:
            self._scratch.write(start * self._row_bytes, values)
