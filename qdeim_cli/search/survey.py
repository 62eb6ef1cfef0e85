"""The survey: the first read of a basis, which measures it, samples it and copies it.

A row is *usable* if it is neither zero, masked nor excluded. The *packed copy* holds the rows in low precision
(`packed_copy.py`), and the *exact copy* in double precision (`remainders.py`).
"""

import threading
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Dense, Matrix
from ..engine.rows import RowMask, Rows
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import scaled
from ..linalg.dense import spread
from ..linalg.geometry import Geometry, measure
from .kernel import chosen_path
from .packed_copy import PackedCopy
from .remainders import Remainders, suits_remainders
from .screen_compiled import CompiledScreen
from .screen_numpy import NumpyScreen
from .screens import Screen, squares_of
from .shortlist import RowCopier, ranking_keys

_WHOLE_ROWS = 65536  # a basis up to this size is held whole
_WHOLE_BYTES = 64 << 20
_WORKING_ROWS = 32768
_WORKING_BYTES = 32 << 20
_SAMPLE_SHARE = 4  # a quarter of the working set is spread evenly, so that no region goes unseen


class Copies(NamedTuple):
    """The copies that the first read should keep. Where the exact one does not suit, the packed one stands in."""

    packed: bool
    exact: bool

    @property
    def only_exact(self) -> bool:
        return self.exact and not self.packed


class PartialCopy(NamedTuple):
    """An exact copy of a few rows. Its row i is row `ids[i]` of the basis."""

    ids: Array
    remainders: Remainders


class Survey:
    """A basis read once: its geometry, an even `sample` of its usable rows, and the `copies` that were asked for.

    `matrix` is the basis times `geometry.scale`, and has `own_geometry`. All rows that come from here are scaled alike.
    """

    def __init__(self, engine: Engine, basis: Matrix, excluded: RowMask | None, points: int, copies: Copies) -> None:
        self.engine = engine
        self.excluded = excluded
        self.screen = chosen_screen()
        self.matrix = stage(engine, basis)
        self.suits_remainders = suits_remainders(engine, self.matrix)
        if copies.exact and not self.suits_remainders:
            copies = Copies(packed=True, exact=False)

        rows = basis.shape[0]
        most_held = _count_held_rows(engine, basis, points, _WHOLE_ROWS, _WHOLE_BYTES)
        working_rows = _count_held_rows(engine, basis, points, _WORKING_ROWS, _WORKING_BYTES)
        if not copies.only_exact:
            engine.require(5 * most_held * basis.row_bytes, f"{basis.name}: selecting {points} rows")
        self.holds_all = most_held == rows  # then the sample is every usable row
        self.list_size = working_rows - working_rows // _SAMPLE_SHARE  # the rest of a working set, beside the sample
        self._sample_ids = spread(rows, rows if self.holds_all else working_rows // _SAMPLE_SHARE)
        self.sampled_count = len(self._sample_ids)  # usable or not
        self._squares: tuple[Array, Array] | None = None  # the usable rows and their squared norms
        self._lock = threading.Lock()

        self.geometry = self._read(copies)
        self.own_geometry = self.geometry
        if self.geometry.scale != 1:
            self.matrix = scaled(self.matrix, self.geometry.scale)
            self.own_geometry = self._read(copies)

    def _read(self, copies: Copies) -> Geometry:
        """Measure the basis while making the copies. A search on the exact one alone needs no sample."""
        engine, matrix = self.engine, self.matrix
        self.packed_copy = PackedCopy(engine, self.screen, matrix, self.excluded, copies.packed)
        self._remainders: Remainders | None = None  # lets go of an earlier one first
        if copies.exact:
            self._remainders = Remainders(engine, matrix, self.excluded)
        sample_ids = self._sample_ids[:0] if copies.only_exact else self._sample_ids
        sampler = RowCopier(sample_ids, matrix.shape[1], matrix.dtype)
        self._largest_square = 0.0

        held_gram = None
        is_real = matrix.dtype.kind == "f"  # or else the product would copy the copy
        if self._remainders and is_real and engine.team.combine(self._remainders.is_held, min):
            held_gram = self._remainders.gram
        geometry = measure(engine, matrix, partial(self._keep_block, sampler, copies), held_gram)

        self.peak = 1.001 * engine.team.combine(self._largest_square, max)  # a bound on the usable rows' squared norms
        self.sample = sampler.collect(engine.team, engine.slab(matrix)).nonzero()
        if self.excluded:
            self.sample = self.sample[~self.excluded.contains(self.sample.ids)]
        return geometry

    @np.errstate(over="ignore", invalid="ignore")  # a basis whose squares overflow is scaled, and read again
    def _keep_block(self, sampler: RowCopier, copies: Copies, block: Block) -> None:
        """Give a block to the sample and to the copies, from any thread."""
        sampler.offer(block)
        largest = 0.0
        if self._remainders:
            largest = max(largest, self._remainders.add(block))
        if not copies.only_exact:
            tiles = self.packed_copy.add(block)
            largest = max(largest, float(squares_of(tiles).max()))
        with self._lock:
            self._largest_square = max(self._largest_square, largest)

    def take_remainders(self) -> Remainders:
        """Hand over the exact copy, which a search uses up. If the first read left none, another makes it."""
        copy = self._remainders
        self._remainders = None
        if copy is None:
            copy = _copy_exactly(self.engine, self.matrix, self.excluded)
        copy.drop(np.empty(0, np.int64))  # the rows that are not usable leave
        self._squares = copy.squares()
        return copy

    def copy_promising_rows(self) -> PartialCopy:
        """Make an exact copy of the longest usable rows, one for each mode, and of twice as many evenly spread ones."""
        if self._squares is None:
            self.take_remainders()
        assert self._squares is not None
        usable, squares = self._squares
        modes = self.matrix.shape[1]
        longest = np.argsort(-ranking_keys(usable, squares))[:modes]
        ids = usable[np.union1d(longest, spread(len(usable), 2 * modes))]
        return PartialCopy(ids, _copy_exactly(self.engine.alone(), Dense(self.fetch(ids).values), excluded=None))

    @cached_property
    def packed_sample(self) -> Array:
        return self.screen.packed_rows(self.sample.ids, self.sample.values)

    @cached_property
    def sample_tiles(self) -> Array:
        return self.screen.tiled(self.packed_sample)

    def fetch(self, ids: Array) -> Rows:
        """Read a few rows in double precision, on every rank."""
        values, _ = self.engine.gather(self.matrix, ids)
        return Rows(ids, values)


def chosen_screen() -> Screen:
    """Return the screen for this processor, or the one that QDEIM_KERNEL names."""
    path = chosen_path()
    return NumpyScreen() if path == "numpy" else CompiledScreen(path)


def _count_held_rows(engine: Engine, basis: Matrix, points: int, most_rows: int, most_bytes: int) -> int:
    """Count the rows that fit these limits and a sixth of the budget, but at least four for each point."""
    affordable = engine.memory // (6 * (basis.row_bytes + 32))
    allowed = min(most_rows, most_bytes // basis.row_bytes, affordable)
    return min(max(allowed, 4 * points), basis.shape[0])


def _copy_exactly(engine: Engine, matrix: Matrix, excluded: RowMask | None) -> Remainders:
    copy = Remainders(engine, matrix, excluded)
    engine.sweep("Copying", [matrix], copy.add, max)
    return copy
