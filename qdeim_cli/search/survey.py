"""A basis after its first read, and the ways to find promising rows in it."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block, checked
from ..engine.matrix import Array, Dense, Matrix, split
from ..engine.rows import RowMask, Rows
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import scaled
from ..linalg.dense import blockwise, spread
from ..linalg.geometry import Geometry, measure
from .contenders import Contenders, merge_contenders
from .kernel import chosen_path
from .packed_copy import PackedCopy
from .remainders import Remainders, suits_remainders
from .screen_compiled import CompiledScreen
from .screen_numpy import NumpyScreen
from .screens import Program, Screen, ids_of, squares_of
from .shortlist import Picker, Shortlist, ranking_keys

Score = Callable[[Array, Array], Array]  # of row numbers and their values: one per row, or steps x rows
Judge = Callable[[Array, Array], Contenders | None]  # of ascending rivals and their scores at each step

RIVAL = 1 - 1e-9  # the score from which a row may win or tie
_WHOLE_ROWS, _WHOLE_BYTES = 65536, 64 << 20  # a basis up to this size is held whole
_WORKING_ROWS, _WORKING_BYTES = 32768, 32 << 20
_SAMPLE_SHARE = 4  # a quarter of the working set is spread evenly, so that no region goes unseen
_JUDGED_BYTES = 1 << 20
_CROWDED = 0.2  # where a larger share of the rows are rivals, low precision does not pay


class Copies(NamedTuple):
    """The copies that the first read should keep. Where the exact one does not suit, the packed one stands in."""

    packed: bool
    exact: bool

    @property
    def only_exact(self) -> bool:
        return self.exact and not self.packed


def chosen_screen() -> Screen:
    path = chosen_path()
    return NumpyScreen() if path == "numpy" else CompiledScreen(path)


def _longest_and_spread(ids: Array, squares: Array, modes: int) -> Array:
    """Return the ascending numbers of the longest rows, one for each mode, and of twice as many evenly spread ones."""
    longest = np.argsort(-ranking_keys(ids, squares))[:modes]
    return np.asarray(ids[np.union1d(longest, spread(len(ids), 2 * modes))])


class Survey:
    """A basis read once: its geometry, an even `sample` of its usable rows, and the `copies` that were asked for.

    `matrix` is the basis times `geometry.scale`, and has `own_geometry`. All rows that come from here are scaled alike.
    """

    def __init__(self, engine: Engine, basis: Matrix, excluded: RowMask | None, points: int, copies: Copies) -> None:
        self.engine, self._excluded, self.screen = engine, excluded, chosen_screen()
        self.matrix = stage(engine, basis)
        self.suits_remainders = suits_remainders(engine, self.matrix)
        rows, row_bytes = basis.shape[0], basis.row_bytes
        affordable = engine.memory // (6 * (row_bytes + 32))
        whole, size = (
            min(max(min(most_rows, most_bytes // row_bytes, affordable), 4 * points), rows)
            for most_rows, most_bytes in ((_WHOLE_ROWS, _WHOLE_BYTES), (_WORKING_ROWS, _WORKING_BYTES))
        )
        if copies.exact and not self.suits_remainders:
            copies = Copies(packed=True, exact=False)
        if not copies.only_exact:
            engine.require(5 * whole * row_bytes, f"{basis.name}: selecting {points} rows")
        self.holds_all = whole == rows  # then the sample is every usable row
        self._sample_ids = spread(rows, rows if self.holds_all else size // _SAMPLE_SHARE)
        self._squares: tuple[Array, Array] | None = None  # the usable rows and their squared norms
        self.list_size = size - size // _SAMPLE_SHARE
        self.geometry = self.own_geometry = self._read(copies)
        if self.geometry.scale != 1:
            self.matrix = scaled(self.matrix, self.geometry.scale)
            self.own_geometry = self._read(copies)

    def _read(self, copies: Copies) -> Geometry:
        """Measure the basis while making the copies. A search on the exact one alone needs no sample."""
        engine, matrix = self.engine, self.matrix
        self._copy = PackedCopy(engine, self.screen, matrix, self._excluded, copies.packed)
        self._remainders: Remainders | None = None  # lets go of an earlier one first
        if copies.exact:
            self._remainders = Remainders(engine, matrix, self._excluded)
        sample_ids = self._sample_ids[:0] if copies.only_exact else self._sample_ids
        picker = Picker(sample_ids, matrix.shape[1], matrix.dtype)
        peaks = [0.0]

        def watch(block: Block) -> None:
            picker.offer(block)
            if self._remainders:
                peaks.append(self._remainders.add(block))
            if not copies.only_exact:
                peaks.append(float(squares_of(self._copy.add(block)).max()))
            if len(peaks) > 1000:
                peaks[:500] = [max(peaks[:500])]

        held_gram = None
        is_real = matrix.dtype.kind == "f"  # or else the product would copy the copy
        if self._remainders and is_real and engine.team.combine(self._remainders.is_held, min):
            held_gram = self._remainders.gram
        geometry = measure(engine, matrix, watch, held_gram)
        self.peak = 1.001 * engine.team.combine(max(peaks), max)  # a bound on the usable rows' squared norms
        sample = picker.collect(engine.team, engine.slab(matrix)).nonzero()
        self.sample = sample[~self._excluded.contains(sample.ids)] if self._excluded else sample
        return geometry

    def remainders(self) -> Remainders:
        """Hand over the exact copy, which a search uses up. If the first read left none, another makes it."""
        copy, self._remainders = self._remainders, None
        if copy is None:
            copy = Remainders(self.engine, self.matrix, self._excluded)
            self.engine.sweep("Copying", [self.matrix], copy.add, max)
        copy.drop(np.empty(0, np.int64))
        self._squares = copy.squares()
        return copy

    def promising_remainders(self) -> tuple[Array, Remainders]:
        """Return the numbers of a few usable rows for each mode, and an exact copy of those, which counts from 0."""
        if self._squares is None:
            self.remainders()
        assert self._squares is not None
        ids = _longest_and_spread(*self._squares, self.matrix.shape[1])
        rows, alone = Dense(self.fetch(ids).values), self.engine.alone()
        copy = Remainders(alone, rows, None)
        alone.sweep("Copying", [rows], copy.add, max)
        return ids, copy

    @cached_property
    def packed_sample(self) -> Array:
        return self.screen.packed_rows(self.sample.ids, self.sample.values)

    @cached_property
    def sample_tiles(self) -> Array:
        return self.screen.tiled(self.packed_sample)

    def fetch(self, ids: Array) -> Rows:
        return Rows(ids, self.engine.gather(self.matrix, ids)[0])

    def _floor(self, sampled: Array, count: int, stride: int = 1) -> float:
        """By the scores of every `stride`-th sampled row, one that a little more than `count` of all rows exceed."""
        place = int(1.15 * count * len(self._sample_ids) / stride / self.matrix.shape[0]) + 16
        return 0.9999 * float(np.partition(sampled, -place)[-place]) if place < len(sampled) else 0.0

    def _sampled(self, score: Score, rows: Rows, width: int) -> Array:
        def highest(places: Array) -> Array:
            return np.asarray(np.atleast_2d(score(rows.ids[places], rows.values[places])).max(axis=0))

        return blockwise(highest, np.arange(len(rows)), width)

    def exact_sweep(
        self, label: str, score: Score, count: int, width: int, judge: Judge | None = None
    ) -> tuple[Rows, Contenders | None]:
        """Read all rows, and list the `count` of highest positive score. `width`: numbers per row that it computes."""
        matrix = self.matrix
        floor = self._floor(self._sampled(score, self.sample[::4], width), count, 4)
        best = Shortlist(count, matrix.shape[1], matrix.dtype, floor)

        def visit(block: Block) -> Contenders | None:
            ids = block.ids
            each = np.atleast_2d(score(ids, block.values))
            scores = each.max(axis=0)
            if self._excluded:
                scores[self._excluded.contains(ids)] = 0
            best.offer(ids, scores, block.values)
            rivals = np.flatnonzero(scores >= RIVAL)
            if not (judge and len(rivals)):
                return None
            return judge(ids[rivals], each if len(rivals) == len(ids) else each[:, rivals])

        extra = width * matrix.dtype.itemsize
        found = self.engine.sweep(label, [matrix], visit, merge_contenders, extra_row_bytes=extra)
        return best.best(self.engine.team), found

    def packed_sweep(
        self, label: str, program: Program, count: int, recheck: tuple[Score, Judge] | None = None, sure: bool = False
    ) -> tuple[Array, Contenders | None] | None:
        """The same on the packed copy; the best rows come packed. Only rivals are read again, to be rechecked.

        The sample says which scores are too low to bother with, unless the list must be `sure` to fill. If it shows
        too many rivals, no sweep is made.
        """
        screen, width = self.screen, len(program.directions)
        sampled = blockwise(lambda tiles: screen.scores(tiles, program), self.sample_tiles, width // 8 + 1)
        if recheck and np.count_nonzero(sampled >= RIVAL) > _CROWDED * len(self._sample_ids):
            return None
        floor = 0.0 if sure else self._floor(sampled, count)
        best = Shortlist(count, self.packed_sample.shape[1], np.dtype(np.int32), floor)
        step = max(1, min(_JUDGED_BYTES, self.engine.memory // 64) // max(self.matrix.row_bytes, 8 * width))

        def visit(tiles: Array) -> Contenders | None:
            scores, rows = screen.above(tiles, program, min(best.floor, 0.999) if recheck else best.floor)
            best.offer(ids := ids_of(rows), scores, rows)
            if recheck is None:
                return None
            (score, judge), rivals, found = recheck, np.sort(ids[scores >= RIVAL]), None
            for part in (rivals[span] for span in split(slice(0, len(rivals)), step)):
                values = checked(self.matrix, part, self.matrix.take(part))[0]
                found = merge_contenders(found, judge(part, score(part, values)))
            return found

        found = self._copy.sweep(label, visit, merge_contenders, width)
        return best.collect(self.engine.team).values, found

    def best_rows(self, label: str, score: Score, count: int, width: int = 1) -> Rows:
        """Up to `count` usable rows of highest positive score, best first."""
        if not self.holds_all:
            return self.exact_sweep(label, score, min(count, self.list_size), width)[0]
        scores = self._sampled(score, self.sample, width)
        order = np.argsort(-ranking_keys(self.sample.ids, scores))[:count]
        return self.sample[order[scores[order] > 0]]
