"""The packed copy of a basis, made during its first read."""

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
        self._engine, self._screen, self._basis, self._excluded = engine, screen, basis, excluded
        self._reals = basis.row_bytes // 8
        self._tile_bytes = screen.empty(1, self._reals).nbytes
        tiles = int(1.05 * length(engine.slab(basis)) / screen.lanes) + 64  # each block ends with a partial tile
        fits = engine.held_bytes + tiles * self._tile_bytes <= engine.memory // 3
        self._is_kept = keep and (fits or has_scratch_room(tiles * self._tile_bytes))
        self._held = screen.empty(tiles * screen.lanes * (keep and fits), self._reals)
        self._held_count = 0
        self._scratch: Scratch | None = None
        self._lock = threading.Lock()

    def _pack(self, block: Block, tiles: Array | None = None) -> Array:
        tiles = self._screen.empty(len(block.values), self._reals) if tiles is None else tiles
        self._screen.pack(as_reals(block.values), block.start, tiles)
        if self._excluded:
            tile, lane = np.divmod(np.flatnonzero(self._excluded.contains(block.ids)), self._screen.lanes)
            tiles[tile, 0, lane] = 0
        return tiles

    def add(self, block: Block) -> Array:
        """Keep a block, from any thread, and return its tiles."""
        if not self._is_kept:
            return self._pack(block)
        count = -(-len(block.values) // self._screen.lanes)
        with self._lock:
            place, fits = self._held_count, self._held_count + count <= len(self._held)
            self._held_count += count * fits
        tiles = self._pack(block, self._held[place : place + count] if fits else None)
        try:
            if not fits:
                self._spool(tiles)
        except (OSError, QdeimError):  # a quota or a full disk
            self._is_kept = False
        return tiles

    def _spool(self, tiles: Array) -> None:
        with self._lock:
            if self._scratch is None:
                self._scratch = Scratch()
                weakref.finalize(self, self._scratch.close)
            offset = self._scratch.reserve(tiles.nbytes)
        self._scratch.write(offset, tiles)

    def sweep(self, label: str, visit: Callable[[Array], T | None], merge: Callable[[T, T], T], width: int) -> T:
        """Merge `visit(tiles)` over all rows, in any order. `width` is the numbers per row that a visit may compute."""
        engine, lanes, join = self._engine, self._screen.lanes, skipping_none(merge)
        if not engine.team.combine(self._is_kept, min):
            return engine.sweep(
                label, [self._basis], lambda block: visit(self._pack(block)), join, extra_row_bytes=4 * width
            )  # type: ignore[return-value]
        tile_bytes = self._tile_bytes if lanes > 1 else max(self._tile_bytes, 4 * width)
        size = max(1, min(_TASK_BYTES, engine.memory // 32) // tile_bytes)
        piece = size if lanes > 1 else min(size, max(256, _NUMPY_PIECE_BYTES // tile_bytes))
        spooled = self._scratch.size // self._tile_bytes if self._scratch else 0

        def work(span: slice) -> T | None:
            total = None
            for part in split(span, piece):
                total = join(total, visit(self._tiles(part)))
            return total

        held = self._held_count
        spans = [*split(slice(0, held), size), *split(slice(held, held + spooled), size)]
        return engine.team.combine(engine.fold(label, spans, held + spooled, work, join, 4 * size * tile_bytes), merge)

    def _tiles(self, span: slice) -> Array:
        if self._scratch is None or span.stop <= self._held_count:
            return self._held[span]
        shape = (length(span), *self._held.shape[1:])
        offset = (span.start - self._held_count) * self._tile_bytes
        return self._scratch.array(offset, shape, np.int32)(tuple(slice(0, extent) for extent in shape))
