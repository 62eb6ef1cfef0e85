"""The snapshots as a tall matrix. This is the one place where POD has them centred, masked and weighted.

The long side is the one that is swept: the rows of a tall snapshot matrix, or the snapshots of a wide one.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..engine.blocks import Block, not_a_number
from ..engine.matrix import Array, Dense, Matrix, double
from ..engine.staging import stage, stage_for_many_sweeps
from ..engine.store import Store
from ..engine.sweep import Engine, may_overflow
from ..engine.team import T
from ..engine.views import Rearranged, Transposed
from ..errors import QdeimError
from ..linalg.dense import column_squares, row_squares, spread, squared
from ..linalg.inner_product import InnerProduct
from ..linalg.weighting import NO_ROOT, Root
from ..preprocessing.centring import MeanSnapshot, centre_rows, share_of_correction
from .plan import SHORT_SIDE
from .tall import Census, Cut, Part, Prepared, Tall, in_precision

_SNAPSHOTS_IN_FIRST_MEAN = 16


def open_side(engine: Engine, snapshots: Matrix, center: bool, inner: InnerProduct, measures_rows: bool) -> Tall:
    """Make the n x N snapshots ready for sweeps along their longer side.

    With `measures_rows`, the census has the rows' energies.
    """
    rows, count = snapshots.shape
    copy = stage if min(rows, count) <= SHORT_SIDE else stage_for_many_sweeps
    if rows >= count or inner.root_bytes() > engine.memory:
        return RowSide(engine, copy(engine, snapshots), inner, center=center, measures_rows=measures_rows)

    transposed = copy(engine, Transposed(snapshots))
    present = ~np.isnan(transposed.read_rows(slice(0, 1))[0])
    if not present.any():
        raise QdeimError(f"{snapshots.locate(0, 0)} and all other rows of that snapshot are missing")
    matrix = transposed if present.all() else _PresentColumns(transposed, present)
    side = SnapshotSide(engine, matrix, present=present, measures_rows=measures_rows)
    if center:
        side = replace(side, mean=_find_mean(side))
    return replace(side, root=inner.root(present), root_dtype=inner.dtype)


@dataclass(frozen=True)
class RowSide(Tall):
    """A is X - mean, and W is its inner product. The engine masks rows, and each block finds its own means."""

    center: bool = False
    measures_rows: bool = False

    @property
    def is_centred(self) -> bool:
        return self.center

    def prepare(self, values: Array, dtype: np.dtype) -> Prepared:
        source = values
        values = self._scaled(source, dtype)
        if not self.center:
            return Prepared(in_precision(values, dtype))
        centred = centre_rows(values, in_place=values is not source, repeatably=self.inner.couples_rows)
        return Prepared(in_precision(centred.values, dtype), centred.means)

    def constrain(self, vectors: Array) -> Array:
        if self.center:  # centring in single precision leaves a trace of the constant vector
            return centre_rows(vectors.T).values.T
        return vectors

    def sample(self, count: int) -> Array:
        weights = self.inner.diagonal(spread(self.matrix.shape[0], count))
        return np.asarray(super().sample(count) * np.sqrt(weights)[:, None])

    def sweep_with_census(
        self, label: str, visit: Callable[[Part], T], cut: Cut, start: T | None = None
    ) -> tuple[T, Census]:
        mean = Store(self.engine, self.matrix, 1, self.matrix.dtype) if self.center else None
        energies = Store(self.engine, self.matrix, 1, np.dtype(float)) if self.measures_rows else None

        @may_overflow
        def visit_and_count(part: Part) -> tuple[T, int, float]:
            block = part.block
            mean_energy = 0.0
            if mean is not None and part.means is not None:
                mean.write(block.start, fill_masked(block, part.means / self.scale, np.nan))
                mean_energy = _weigh_means(part.means[:, 0], self.inner.diagonal(block.ids))
            if energies is not None:
                energies.write(block.start, fill_masked(block, row_squares(part.values)[:, None], np.nan))
            return visit(part), block.masked_count, mean_energy

        zeros = None if start is None else (start, 0, 0.0)
        result, masked_rows, mean_energy = self.sweep(label, visit_and_count, cut, zeros)
        return result, Census(masked_rows, mean, math.sqrt(abs(mean_energy)), energies)


@dataclass(frozen=True)
class SnapshotSide(Tall):
    """A is the transpose of L* (X - mean) over the unmasked rows of X, where W = L L*."""

    present: Array = field(default_factory=lambda: np.empty(0, bool))  # for each row of X: it is not masked
    mean: MeanSnapshot | None = None
    measures_rows: bool = False
    root: Root = NO_ROOT
    root_dtype: np.dtype = field(default_factory=double)

    @property
    def dtype(self) -> np.dtype:
        return double(self.matrix.dtype, self.root_dtype)

    @property
    def is_centred(self) -> bool:
        return self.mean is not None

    def centre(self, values: Array, dtype: np.dtype) -> Array:
        """Scale and centre some snapshots, which are the rows of `values`."""
        source = values
        values = self._scaled(source, dtype)
        if self.mean is None:
            return values
        return self.mean.scaled(self.scale).centre(values, in_place=values is not source)

    def prepare(self, values: Array, dtype: np.dtype) -> Prepared:
        return Prepared(in_precision(self.root.apply(self.centre(values, dtype)), dtype))

    def _require_complete(self, block: Block) -> None:
        if block.masked is not None:
            raise not_a_number(self.matrix, block.start + int(block.masked.argmax()), 0, np.nan)

    def sweep_with_census(
        self, label: str, visit: Callable[[Part], T], cut: Cut, start: T | None = None
    ) -> tuple[T, Census]:
        census = Census(masked_rows=int((~self.present).sum()))
        if self.mean is not None:
            mean = self.mean.values
            norm = float(np.hypot.reduce(np.abs(self.root.apply(mean)))) * self.scale
            census = replace(census, mean=Dense(self.with_masked_rows(mean[:, None], np.nan)), mean_norm=norm)
        if not self.measures_rows:
            return self.sweep(label, visit, cut, start), census

        @may_overflow
        def visit_and_measure(part: Part) -> tuple[T, Array]:
            anomalies = part.values if self.root is NO_ROOT else self.centre(part.block.values, self.dtype)
            return visit(part), column_squares(anomalies)

        zeros = None if start is None else (start, np.zeros(self.matrix.shape[1]))
        result, energies = self.sweep(label, visit_and_measure, cut, zeros)
        return result, replace(census, energies=Dense(self.with_masked_rows(energies[:, None], np.nan)))

    def with_masked_rows(self, values: Array, fill: float) -> Array:
        """Spread values that are given for the unmasked rows of X over all its rows."""
        whole = np.full((len(self.present), values.shape[1]), fill, values.dtype)
        whole[self.present] = values
        return whole


@may_overflow
def _weigh_means(means: Array, weights: Array) -> float:
    """Sum the weighted squares. Weighting comes first, since tiny weights may be what keeps the squares in range."""
    return float(squared(np.sqrt(abs(weights)) * means).sum())


def fill_masked(block: Block, values: Array, fill: float) -> Array:
    """Put `fill` in those rows of `values` that are masked in the block."""
    if block.masked is None:
        return values
    return np.where(block.masked[:, None], fill, values)


def _find_mean(side: SnapshotSide) -> MeanSnapshot:
    """Find the mean of a few snapshots, and in one sweep the small correction that makes it the mean of all."""
    count = side.matrix.shape[0]
    some = side.sample(_SNAPSHOTS_IN_FIRST_MEAN)
    rough = (some / len(some)).sum(axis=0)
    correction = side.sweep("Mean", lambda part: share_of_correction(part.values, rough, count), Cut(least_rows=1))
    return MeanSnapshot(rough, correction)


class _PresentColumns(Rearranged):
    """The transposed snapshots without the columns that are masked rows. Those must be missing throughout."""

    def __init__(self, source: Matrix, present: Array) -> None:
        super().__init__(source, (source.shape[0], int(present.sum())))
        self._present = np.flatnonzero(present)
        self._masked = np.flatnonzero(~present)

    def read_stored(self, rows: slice, columns: slice) -> Array:
        values = self.source.read_stored(rows, slice(0, self.source.shape[1]))
        if not self.known_sound:
            has_value = ~np.isnan(_take_columns(values, self._masked)).all(axis=0)
            if has_value.any():  # so it was a gap in the first snapshot that passed for a mask
                raise not_a_number(self.source, 0, int(self._masked[has_value.argmax()]), np.nan)
        return _take_columns(values, self._present[columns])

    def locate(self, row: int, column: int) -> str:
        return self.source.locate(row, int(self._present[column]))


def _take_columns(values: Array, columns: Array) -> Array:
    """Pick columns, and keep the array's memory order."""
    if values.strides[0] < values.strides[1]:
        return np.asarray(values.T[columns].T)
    return np.take(values, columns, axis=1)
