"""The packed copy of a basis, made during its first read. `screens.py` defines its tiles."""

import threading
import weakref
from collections.abc import Callable

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, length, split
from ..engine.rawfile import Scratch
from ..engine.resources import MIB
from ..engine.rows import RowMask
from ..engine.store import has_scratch_room
from ..engine.sweep import Engine
from ..engine.team import T, skipping_none
from ..errors import QdeimError
from .screens import Screen, as_reals

_TASK_BYTES = 8 * MIB
_NUMPY_PIECE_BYTES = 2 * MIB  # its temporaries must stay in the cache


class PackedCopy:
    """This rank's rows as tiles, in no order: in memory if they fit a third of the budget, else in scratch space.

    If it is not to be kept, or there is no room for it, each sweep packs the basis afresh.
    """

    def __init__(self, engine: Engine, screen: Screen, basis: Matrix, excluded: RowMask | None, keep: bool) -> None:
        self._engine = engine
        self._screen = screen
        self._basis = basis
        self._excluded = excluded
        self._reals = basis.row_bytes // 8
        self._tile_bytes = screen.empty_tiles(1, self._reals).nbytes

        tiles = int(1.05 * length(engine.slab(basis)) / screen.lanes) + 64  # each block ends with a partial tile
        fits = engine.held_bytes + tiles * self._tile_bytes <= engine.memory // 3
        self._is_kept = keep and (fits or has_scratch_room(tiles * self._tile_bytes))
        held_rows = tiles * screen.lanes if keep and fits else 0
        self._held = screen.empty_tiles(held_rows, self._reals)
        self._held_count = 0
        self._scratch: Scratch | None = None
        self._lock = threading.Lock()

    def add(self, block: Block) -> Array:
        """Keep a block, from any thread, and return its tiles."""
        if not self._is_kept:
            return self._pack(block)
        room = self._reserve_held(self._screen.count_tiles(len(block.values)))
        tiles = self._pack(block, room)
        if room is None:
            try:
                self._write_to_scratch(tiles)
            except (OSError, QdeimError):  # a quota or a full disk
                self._is_kept = False
        return tiles

    def sweep(self, label: str, visit: Callable[[Array], T | None], merge: Callable[[T, T], T], width: int) -> T:
        """Merge `visit(tiles)` over all rows, in any order. `width` is the numbers per row that a visit may compute."""
        engine = self._engine
        join = skipping_none(merge)
        if not engine.team.combine(self._is_kept, min):

            def pack_and_visit(block: Block) -> T | None:
                return visit(self._pack(block))

            merged = engine.sweep(label, [self._basis], pack_and_visit, join, extra_row_bytes=4 * width)
            return merged  # type: ignore[return-value]

        is_numpy = self._screen.lanes == 1
        tile_bytes = max(self._tile_bytes, 4 * width) if is_numpy else self._tile_bytes
        task_tiles = max(1, min(_TASK_BYTES, engine.memory // 32) // tile_bytes)
        piece_tiles = task_tiles
        if is_numpy:
            piece_tiles = min(task_tiles, max(256, _NUMPY_PIECE_BYTES // tile_bytes))

        def work(task: slice) -> T | None:
            total = None
            for piece in split(task, piece_tiles):
                total = join(total, visit(self._read_tiles(piece)))
            return total

        held = self._held_count
        count = held + (self._scratch.size // self._tile_bytes if self._scratch else 0)
        tasks = [*split(slice(0, held), task_tiles), *split(slice(held, count), task_tiles)]
        own = engine.fold(label, tasks, count, work, join, 4 * task_tiles * tile_bytes)
        return engine.team.combine(own, merge)

    def _pack(self, block: Block, tiles: Array | None = None) -> Array:
        """Pack a block into these tiles, or into new ones. Excluded rows get norm 0."""
        if tiles is None:
            tiles = self._screen.empty_tiles(len(block.values), self._reals)
        self._screen.pack(as_reals(block.values), block.start, tiles)
        if self._excluded:
            tile, lane = np.divmod(np.flatnonzero(self._excluded.contains(block.ids)), self._screen.lanes)
            tiles[tile, 0, lane] = 0
        return tiles

    def _reserve_held(self, count: int) -> Array | None:
        """Return the next `count` tiles in memory, or None if so many are not left."""
        with self._lock:
            start = self._held_count
            if start + count > len(self._held):
                return None
            self._held_count += count
        return self._held[start : start + count]

    def _write_to_scratch(self, tiles: Array) -> None:
        with self._lock:
            if self._scratch is None:
                self._scratch = Scratch()
                weakref.finalize(self, self._scratch.close)
            offset = self._scratch.reserve(tiles.nbytes)
        self._scratch.write(offset, tiles)

    def _read_tiles(self, span: slice) -> Array:
        """Return tiles by their places. Those in memory count first, and then those in scratch space."""
        if self._scratch is None or span.stop <= self._held_count:
            return self._held[span]
        shape = (length(span), *self._held.shape[1:])
        offset = (span.start - self._held_count) * self._tile_bytes
        stored = self._scratch.array(offset, shape, np.int32)
        return stored(tuple(slice(0, extent) for extent in shape))
