"""Propose, then verify: the exact greedy sequence in a few sweeps.

A method is run on a working set of promising rows. One sweep then checks all its steps against all rows, settles
those up to the first that another row wins, and collects a better working set. The working set is searched in
the same way, with a pool small enough to walk through directly.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import islice

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Dense, Matrix
from ..engine.rows import Picker, RowMask, Rows, Shortlist, among
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import scaled
from ..errors import QdeimError
from ..geometry import Geometry, measure
from ..linalg import row_squares, spread
from .contenders import Contenders, contenders, merge_contenders, winners
from .greedy import Greedy, Judge, Screen

_WORKING_ROWS = 65536
_WORKING_BYTES = 64 << 20
_POOL_ROWS = 3072
_SAMPLE_SHARE = 4  # a quarter of each set is spread evenly, so that no region goes unseen


class _Level(ABC):
    """Rows to search, and the smaller set on which proposals are made."""

    engine: Engine
    matrix: Matrix
    peak: float
    sample: Rows
    shortlist: Shortlist

    @abstractmethod
    def ids(self, block: Block) -> Array: ...

    @abstractmethod
    def fetch(self, ids: Array) -> Rows: ...

    @abstractmethod
    def propose(self, rule: Greedy, working: Rows, taken: Array, count: int) -> Rows: ...

    def usable(self, block: Block, scores: Array) -> Array:
        return scores

    def settle(self, rule: Greedy, working: Rows, taken: Array, count: int) -> Rows:
        """The next `count` rows of the greedy sequence, or fewer if the rows run out."""
        settled = working[:0]
        while len(settled) < count:
            steps = min(count - len(settled), rule.lookahead)
            proposal = self.propose(rule, working, taken, steps)
            if not len(proposal):
                break
            best = self._verify(rule.judge(proposal.values), rule.floor, proposal, taken)
            beaten = np.flatnonzero(best != proposal.ids)
            rivals = self.fetch(best[beaten])
            certain = proposal[: beaten[0]] + rivals[:1] if len(beaten) else proposal
            settled += certain
            if len(settled) < count:
                rule, taken = rule.after(certain.values), np.concatenate([taken, certain.ids])
                del working
                working = Rows.joined([rivals, proposal, self.shortlist.collect(self.engine.team), self.sample])
        return settled

    def expect(self, score: Screen) -> None:
        """Empty the shortlist, and let the sample say which scores are too low to make it."""
        place = int(1.3 * self.shortlist.size * len(self.sample) / self.matrix.shape[0]) + 16
        scores = score(self.sample.values) if place < len(self.sample) else np.zeros(place + 1)
        self.shortlist.reset(0.999 * float(np.partition(scores, -place)[-place]))

    def _verify(self, judge: Judge, floor: float, proposal: Rows, taken: Array) -> Array:
        """Each step's true winner, given the proposed rows before it. Refills the shortlist."""
        bars = np.maximum(judge.gains(proposal.values).diagonal(), floor)
        screen = judge.screen(bars, self.peak)
        self.expect(screen)
        all_tie = bars.min() <= floor

        def visit(block: Block) -> Contenders | None:
            scores = screen(block.values)
            scores = self.usable(block, np.maximum(scores, 1) if all_tie else scores)
            ids = self.ids(block)
            self.shortlist.offer(ids, scores, block.values)
            close = np.flatnonzero(~(scores < 1 - 1e-9))
            if len(close):
                close = close[~among(ids[close], taken) & block.values[close].any(axis=1)]
            if not len(close):
                return None
            close = close[np.argsort(ids[close], kind="stable")]
            gains = np.maximum(judge.gains(block.values[close]), floor)
            for place in np.flatnonzero(among(ids[close], proposal.ids)):
                gains[np.argmax(proposal.ids == ids[close[place]]) + 1 :, place] = -1
            return contenders(gains, ids[close], bars)

        width = len(proposal) * self.matrix.dtype.itemsize
        found = self.engine.sweep("Verifying", [self.matrix], visit, merge_contenders, extra_row_bytes=width)
        return winners(found, proposal.ids)


class _WorkingSet(_Level):
    """Rows in memory, the most promising first. A row may appear twice."""

    def __init__(self, engine: Engine, rows: Rows, peak: float, pool_rows: int) -> None:
        self.engine, self.peak, self._rows = engine.alone(), peak, rows
        self.matrix = Dense(rows.values)
        self.matrix.known_finite = True
        self.sample = rows[spread(len(rows), pool_rows // _SAMPLE_SHARE)]
        self.shortlist = Shortlist(pool_rows - len(self.sample), self.matrix.shape[1], self.matrix.dtype)

    def ids(self, block: Block) -> Array:
        return self._rows.ids[block.rows]

    def fetch(self, ids: Array) -> Rows:
        found = self._rows[among(self._rows.ids, ids)].distinct()
        return found[np.searchsorted(found.ids, ids)]

    def propose(self, rule: Greedy, working: Rows, taken: Array, count: int) -> Rows:
        return walk(rule, working.without(taken), count)


def walk(rule: Greedy, pool: Rows, count: int) -> Rows:
    pool = pool.distinct().nonzero()
    return pool[list(islice(rule.walk(pool.values), count))]


class Search(_Level):
    """A basis, surveyed once: its geometry, and a first working set of its longest rows.

    `matrix` is the basis times `geometry.scale`, and all rows that a search returns are scaled alike.
    """

    def __init__(self, engine: Engine, basis: Matrix, excluded: RowMask | None, points: int) -> None:
        self.engine, self._excluded = engine, excluded
        self.matrix = stage(engine, basis)
        rows, modes = basis.shape
        size = min(_WORKING_ROWS, _WORKING_BYTES // basis.row_bytes, engine.memory // (14 * (basis.row_bytes + 32)))
        size = min(max(size, 3 * points), rows)
        engine.require(6 * size * basis.row_bytes, f"{basis.name}: selecting {points} rows")
        self.holds_all = size == rows
        self.pool_rows = max(min(_POOL_ROWS, size), 3 * points)
        self._sample_ids = spread(rows, 0 if self.holds_all else size // _SAMPLE_SHARE)
        self.shortlist = Shortlist(size - len(self._sample_ids), modes, basis.dtype)
        self.geometry = self.own_geometry = self._survey()
        if self.geometry.scale != 1:
            self.matrix = scaled(self.matrix, self.geometry.scale)
            self.own_geometry = self._survey()

    def _survey(self) -> Geometry:
        picker = Picker(self._sample_ids, self.matrix.shape[1], self.matrix.dtype)
        self.shortlist.reset()

        def watch(block: Block, squares: Array) -> None:
            picker.offer(block)
            scores = np.where(squares > 0, np.maximum(squares, 1e-37), 0)  # the list ranks in single precision
            self.shortlist.offer(block.ids, self.usable(block, scores), block.values)

        geometry = measure(self.engine, self.matrix, watch)
        longest = self.shortlist.collect(self.engine.team)
        sample = picker.collect(self.engine.team)
        self.sample = sample[~self._excluded.contains(sample.ids)] if self._excluded else sample
        self.longest = Rows.joined([longest, self.sample])
        self.peak = 1.001 * float(np.sqrt(row_squares(longest.values[:1]).sum()))
        return geometry

    def ids(self, block: Block) -> Array:
        return block.ids

    def fetch(self, ids: Array) -> Rows:
        return Rows(ids, self.engine.gather(self.matrix, ids)[0])

    def usable(self, block: Block, scores: Array) -> Array:
        return np.where(self._excluded.contains(block.ids), 0, scores) if self._excluded else scores

    def propose(self, rule: Greedy, working: Rows, taken: Array, count: int) -> Rows:
        if len(working) <= 2 * self.pool_rows:
            found = walk(rule, working.without(taken), count)
        else:
            level = _WorkingSet(self.engine, working, self.peak, self.pool_rows)
            found = level.settle(rule, working[: level.shortlist.size] + level.sample, taken, count)
        if len(found):
            return found
        return walk(rule, self.longest[: len(taken) + count].without(taken), count)

    def extend(self, chosen: Rows, rule: Greedy, count: int) -> Rows:
        """`chosen`, followed by the next `count` picks of a rule that already knows of it."""
        wanted = len(chosen) + count
        while len(chosen) < wanted:
            search = self.propose if self.holds_all else self.settle
            found = search(rule, self.longest, chosen.ids, wanted - len(chosen))
            if not len(found):
                raise too_few_rows(self.matrix, wanted, len(chosen))
            chosen += found
            if len(chosen) < wanted:
                rule = rule.after(found.values)
        return chosen

    def best_rows(self, label: str, score: Callable[[Array, Array], Array]) -> Rows:
        """The usable rows of highest `score(ids, values)`, best first."""
        self.expect(lambda values: score(self.sample.ids, values))

        def visit(block: Block) -> None:
            self.shortlist.offer(block.ids, self.usable(block, score(block.ids, block.values)), block.values)

        if self.holds_all:
            self.shortlist.offer(self.longest.ids, score(self.longest.ids, self.longest.values), self.longest.values)
            return self.shortlist.collect(self.engine.alone().team)
        self.engine.sweep(label, [self.matrix], visit)
        return self.shortlist.collect(self.engine.team)


def too_few_rows(basis: Matrix, wanted: int, usable: int) -> QdeimError:
    return QdeimError(
        f"{basis.name}: {wanted} points were asked for, but only {usable} rows are neither zero, masked nor excluded"
    )
