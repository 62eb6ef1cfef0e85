"""The two orders in which to sweep n x N snapshots, or fields like them, beside narrow matrices of n rows.

One visit serves both. It is given some rows of all snapshots, or all rows of some snapshots.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .blocks import Block, checked, not_a_number
from .matrix import Array, Matrix, double, length, shifted, split
from .resources import MIB
from .staging import Sink, stage
from .sweep import Engine
from .views import View

_PANEL_BYTES = 4 * MIB
_GOOD_WIDTH = 48  # snapshots at a time, so that a product's arithmetic outweighs its pass over the basis
_LEAST_WIDTH = 8
_LEAST_PANELS = 4  # for each rank
_COPIES_PER_PANEL = 4
_WORKERS_IN_BUDGET = 2
_FEW_SNAPSHOTS = 256  # up to here, a sweep by rows reads long runs of each snapshot


class Sums(NamedTuple):
    """What a visit adds up over its rows."""

    by_snapshot: tuple[Array, ...] = ()  # the last axis counts the visit's snapshots
    common: tuple[Any, ...] = ()  # the same for all snapshots


@dataclass(frozen=True)
class Patch:
    """What a visit is given: some snapshots, and the same rows of each narrow matrix."""

    columns: slice
    narrow: Sequence[Block | None]
    snapshots: Block | None  # perhaps in single precision


Visit = Callable[[Patch], Sums]


@dataclass(frozen=True)
class Order(ABC):
    """A way through `count` snapshots."""

    engine: Engine
    count: int

    @abstractmethod
    def prepare(self, snapshots: Matrix) -> Matrix:
        """Return the snapshots in a form that is cheap to sweep in this order."""

    @abstractmethod
    def sweep(self, label: str, narrow: Sequence[Matrix | None], snapshots: Matrix | None, visit: Visit) -> Sums:
        """Visit every patch, and give each rank the sums over all rows. The first narrow matrix is the basis."""

    @abstractmethod
    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> Array:
        """Make room for a patch, laid out as it is written."""

    @abstractmethod
    def write(self, sink: Sink, start: int, columns: slice, values: Array) -> None:
        """Write a patch whose first row is `start`."""


class ByRows(Order):
    """The engine's usual sweep."""

    def prepare(self, snapshots: Matrix) -> Matrix:
        return stage(self.engine, snapshots)

    def sweep(self, label: str, narrow: Sequence[Matrix | None], snapshots: Matrix | None, visit: Visit) -> Sums:
        wanted = [*narrow, snapshots]
        matrices = [matrix for matrix in wanted if matrix is not None]

        def visit_rows(*blocks: Block) -> tuple[Any, ...]:
            given = iter(blocks)
            *narrow_blocks, data = (None if matrix is None else next(given) for matrix in wanted)
            in_double = [block and _in_double(block) for block in narrow_blocks]
            return tuple(visit(Patch(slice(0, self.count), in_double, data)))

        row_bytes = self.count * matrices[0].dtype.itemsize
        result_bytes = 0 if snapshots is None else matrices[0].shape[1] * row_bytes
        sums = self.engine.sweep(
            label, matrices, visit_rows, extra_row_bytes=row_bytes, result_bytes=result_bytes, stored=True
        )
        return Sums(*sums)

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> Array:
        return np.empty(shape, dtype, "C")

    def write(self, sink: Sink, start: int, columns: slice, values: Array) -> None:
        sink.write(start, values)


@dataclass(frozen=True)
class BySnapshots(Order):
    """Panels of `width` whole snapshots, which the ranks share out. Each rank holds the narrow matrices whole.

    Its sinks take the transpose, N x n.
    """

    width: int

    def prepare(self, snapshots: Matrix) -> Matrix:
        return snapshots

    def sweep(self, label: str, narrow: Sequence[Matrix | None], snapshots: Matrix | None, visit: Visit) -> Sums:
        engine = self.engine
        held = [None if matrix is None else _whole_block(matrix) for matrix in narrow]
        panels = None if snapshots is None else _Panels.of(snapshots)

        def visit_panel(columns: slice) -> list[Sums]:
            return [visit(Patch(columns, held, panels.read(columns) if panels else None))]

        def extend(done: list[Sums] | None, more: list[Sums] | None) -> list[Sums]:
            done = done or []
            done.extend(more or [])
            return done

        share = self._share()
        column_bytes = _column_bytes([matrix for matrix in (*narrow, snapshots) if matrix is not None])
        worker_bytes = _COPIES_PER_PANEL * self.width * column_bytes
        found = engine.fold(label, split(share, self.width), length(share), visit_panel, extend, worker_bytes)
        engine.passes += 1
        own = _side_by_side(*found) if found else None
        return Sums(*engine.team.combine(own, _side_by_side))

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> Array:
        return np.empty(shape, dtype, "F")

    def write(self, sink: Sink, start: int, columns: slice, values: Array) -> None:
        sink.write(columns.start, values.T)

    def _share(self) -> slice:
        """Return this rank's snapshots."""
        team = self.engine.team
        panels = -(-self.count // self.width)
        start, stop = (self.width * (panels * rank // team.size) for rank in (team.rank, team.rank + 1))
        return slice(start, min(stop, self.count))


def cheapest_order(engine: Engine, basis: Matrix, snapshots: Matrix | None, count: int) -> Order:
    """Choose the order for work whose output, if it has one, is stored snapshot by snapshot."""
    by_rows = ByRows(engine, count)
    storage = None if snapshots is None else snapshots.storage
    is_costly = storage is not None and storage.costly
    if not is_costly and (count <= _FEW_SNAPSHOTS or (storage is not None and not storage.by_column)):
        return by_rows
    rows, modes = basis.shape
    if modes > count or rows * basis.row_bytes > engine.memory // 6:
        return by_rows

    column_bytes = _column_bytes([basis] if snapshots is None else [basis, snapshots])
    affordable = engine.memory // (2 * _WORKERS_IN_BUDGET * _COPIES_PER_PANEL * column_bytes)
    widest = min(affordable, count // (_LEAST_PANELS * engine.team.size))
    chunk = 1 if storage is None or not is_costly else storage.chunk_columns  # no chunk may be decoded twice
    if widest < max(_LEAST_WIDTH, chunk):
        return by_rows
    width = min(widest, max(_GOOD_WIDTH, _PANEL_BYTES // column_bytes))
    return BySnapshots(engine, count, chunk * max(1, width // chunk))


def _column_bytes(matrices: Sequence[Matrix]) -> int:
    return matrices[0].shape[0] * max(matrix.dtype.itemsize for matrix in matrices)


def _side_by_side(*parts: Any) -> tuple[Any, ...]:
    """Join the `Sums` of consecutive snapshots."""
    by_snapshot = zip(*(part[0] for part in parts), strict=True)
    return tuple(np.concatenate(arrays, axis=-1) for arrays in by_snapshot), parts[0][1]


def _in_double(block: Block) -> Block:
    return replace(block, values=block.values.astype(double(block.values.dtype), copy=False))


def _whole_block(matrix: Matrix) -> Block:
    rows = matrix.shape[0]
    return Block(0, *checked(matrix, range(rows), matrix.read_rows(slice(0, rows))))


@dataclass(frozen=True)
class _Panels:
    """Reads whole snapshots. A row is masked only if all of them miss it, so each must miss what the first does."""

    matrix: Matrix
    masked: Array

    @classmethod
    def of(cls, matrix: Matrix) -> "_Panels":
        first = matrix.read(slice(0, matrix.shape[0]), slice(0, 1))
        return cls(matrix, np.isnan(first[:, 0]))

    def read(self, columns: slice) -> Block:
        rows = self.matrix.shape[0]
        panel = _Panel(self.matrix, columns)
        values, masked = checked(panel, range(rows), self.matrix.read_stored(slice(0, rows), columns))
        differing = self.masked if masked is None else self.masked != masked
        if differing.any():
            row = int(differing.argmax())
            raise not_a_number(self.matrix, row, 0 if self.masked[row] else columns.start, np.nan)
        return Block(0, values, masked)


class _Panel(View):
    """Some consecutive columns, which keep their numbers in messages."""

    def __init__(self, source: Matrix, columns: slice) -> None:
        super().__init__(source, (source.shape[0], length(columns)))
        self._first = columns.start

    def read(self, rows: slice, columns: slice) -> Array:
        return self.source.read(rows, shifted(columns, self._first))

    def locate(self, row: int, column: int) -> str:
        return self.source.locate(row, self._first + column)
