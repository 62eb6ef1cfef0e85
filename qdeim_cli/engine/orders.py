"""The two orders in which to sweep n x N snapshots, or fields like them, beside narrow matrices of n rows.

One visit serves both. It is given a *patch*: some rows of all snapshots, or all rows of some snapshots.
The second kind is a *panel*.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .blocks import Block, checked, not_a_number
from .matrix import Array, Matrix, double, length, shifted, split, whole_units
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
        matrices = _present(*narrow, snapshots)
        basis = matrices[0]

        def visit_rows(*blocks: Block) -> tuple[Any, ...]:
            given = iter(blocks)
            narrow_blocks = [None if matrix is None else _in_double(next(given)) for matrix in narrow]
            snapshot_block = None if snapshots is None else next(given)
            return visit(Patch(slice(0, self.count), narrow_blocks, snapshot_block))

        row_bytes = self.count * basis.dtype.itemsize
        result_bytes = 0 if snapshots is None else basis.shape[1] * row_bytes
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
        panels = None if snapshots is None else _PanelReader(snapshots)

        def visit_panel(columns: slice) -> list[Sums]:
            block = panels.read(columns) if panels else None
            return [visit(Patch(columns, held, block))]

        share = engine.team.share(self.count, unit=self.width)
        worker_bytes = _COPIES_PER_PANEL * self.width * _column_bytes(_present(*narrow, snapshots))
        found = engine.fold(label, split(share, self.width), length(share), visit_panel, _extend, worker_bytes)
        engine.passes += 1
        own = _side_by_side(*found) if found else None
        return Sums(*engine.team.combine(own, _side_by_side))

    def empty(self, shape: tuple[int, int], dtype: np.dtype) -> Array:
        return np.empty(shape, dtype, "F")

    def write(self, sink: Sink, start: int, columns: slice, values: Array) -> None:
        sink.write(columns.start, values.T)


def cheapest_order(engine: Engine, basis: Matrix, snapshots: Matrix | None, count: int) -> Order:
    """Choose the order for work whose output, if it has one, is stored snapshot by snapshot."""
    by_rows = ByRows(engine, count)
    if _is_cheap_by_rows(snapshots, count):
        return by_rows
    rows, modes = basis.shape
    basis_fits = rows * basis.row_bytes <= engine.memory // 6
    if modes > count or not basis_fits:
        return by_rows

    column_bytes = _column_bytes(_present(basis, snapshots))
    affordable = engine.memory // (2 * _WORKERS_IN_BUDGET * _COPIES_PER_PANEL * column_bytes)
    widest = min(affordable, count // (_LEAST_PANELS * engine.team.size))
    chunk = 1
    if snapshots is not None and snapshots.storage.costly:
        chunk = snapshots.storage.chunk_columns  # no chunk may be decoded twice
    if widest < max(_LEAST_WIDTH, chunk):
        return by_rows
    width = min(widest, max(_GOOD_WIDTH, _PANEL_BYTES // column_bytes))
    return BySnapshots(engine, count, whole_units(width, chunk))


def _is_cheap_by_rows(snapshots: Matrix | None, count: int) -> bool:
    """Tell whether a sweep by rows reads the snapshots in long runs, or without them writes its output so."""
    if snapshots is None:
        return count <= _FEW_SNAPSHOTS
    if snapshots.storage.costly:
        return False
    return count <= _FEW_SNAPSHOTS or not snapshots.storage.by_column


def _present(*matrices: Matrix | None) -> list[Matrix]:
    return [matrix for matrix in matrices if matrix is not None]


def _column_bytes(matrices: Sequence[Matrix]) -> int:
    """Count the bytes of one column in the widest of these matrices' types."""
    return matrices[0].shape[0] * max(matrix.dtype.itemsize for matrix in matrices)


def _extend(done: list[Sums] | None, more: list[Sums] | None) -> list[Sums]:
    """Join lists in place, since copying would take time quadratic in the number of panels."""
    done = done or []
    done.extend(more or [])
    return done


def _side_by_side(*parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """Join the `Sums` of consecutive snapshots. Those from other ranks arrive as plain tuples."""
    sums = [Sums(*part) for part in parts]
    alike = zip(*(part.by_snapshot for part in sums), strict=True)
    by_snapshot = tuple(np.concatenate(arrays, axis=-1) for arrays in alike)
    return Sums(by_snapshot, sums[0].common)


def _in_double(block: Block) -> Block:
    return replace(block, values=block.values.astype(double(block.values.dtype), copy=False))


def _whole_block(matrix: Matrix) -> Block:
    """Read and check all rows of a narrow matrix."""
    rows = matrix.shape[0]
    values, masked = checked(matrix, range(rows), matrix.read_rows(slice(0, rows)))
    return Block(0, values, masked)


class _PanelReader:
    """Reads whole snapshots. A row is masked only if all of them miss it, so each must miss what the first does."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        first_snapshot = matrix.read(slice(0, matrix.shape[0]), slice(0, 1))
        self.masked = np.isnan(first_snapshot[:, 0])

    def read(self, columns: slice) -> Block:
        rows = self.matrix.shape[0]
        panel = _Panel(self.matrix, columns)
        values, masked = checked(panel, range(rows), self.matrix.read_stored(slice(0, rows), columns))
        differing = self.masked if masked is None else self.masked != masked
        if differing.any():
            row = int(differing.argmax())
            column_with_gap = 0 if self.masked[row] else columns.start
            raise not_a_number(self.matrix, row, column_with_gap, np.nan)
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
