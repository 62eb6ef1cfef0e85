"""A record with gaps, as the filling sees it: centred, with each variable at unit size, and some values hidden."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block, not_a_number
from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine, add
from ..engine.team import T
from ..engine.views import WithGaps
from ..linalg.dense import row_squares
from ..linalg.inner_product import InnerProduct
from ..preprocessing.centring import centre_given

_ENOUGH_HIDDEN = 3000
_MOST_SHIFTS = 12
_GOLDEN = 0.381966  # multiples of this fraction of the record never come back to where they started
_STRETCHES = 16  # of consecutive snapshots, of which every fourth has values hidden


class GapCensus(NamedTuple):
    """What one sweep finds of the gaps. A row with no value at all is masked, and is not counted."""

    given: Array  # N: the values in each snapshot
    first_rows: Array  # N: a row that each snapshot has, or n if it has none
    rows: Array  # for each variable: its unmasked rows
    values: Array  # for each variable: its given values
    energies: Array  # for each variable: the sum of its squared anomalies, over the square of its `peaks`
    weights: Array  # for each variable: the sum of its rows' weights

    @property
    def is_empty(self) -> Array:
        """For each snapshot, whether it has no value at all."""
        return np.asarray(self.given == 0)

    @property
    def gaps(self) -> int:
        """The missing values in the snapshots that are not empty."""
        return int((self.rows.sum() - self.given[~self.is_empty]).sum())


class Hiding(NamedTuple):
    """Which given values to hide: those where the row has a gap at a shifted time, so that both look alike."""

    shifts: tuple[int, ...]
    is_chosen: Array  # N: the snapshots in which values are hidden
    is_empty: Array  # N: the snapshots with no value, whose shape is not copied

    def find(self, given: Array) -> Array:
        """Return which entries to hide, for the k x N mask of given ones."""
        gaps = ~given & ~self.is_empty
        shifted = np.zeros_like(given)
        for shift in self.shifts:
            shifted |= np.roll(gaps, shift, axis=1)
        return np.asarray(given & shifted & self.is_chosen)


class RecordRows(NamedTuple):
    """A block of the record. All arrays but the last three are k x N."""

    block: Block  # as it was read, with NaN
    given: Array  # the values to fit, which leaves out the hidden ones
    hidden: Array
    anomalies: Array  # in the rows' units, and zero where no value is given
    means: Array  # k x 1
    units: Array  # k x 1: the size of each row's variable
    weights: Array  # k: each row's say in the fit, which is 1 on average, and 0 for a row with no value


@dataclass(frozen=True)
class Record:
    engine: Engine
    snapshots: Matrix  # n x N, with NaN
    starts: Sequence[int]  # each variable's first row, and then n
    inner: InnerProduct
    census: GapCensus
    units: Array  # for each variable: the root mean square of its anomalies
    hiding: Hiding | None = None

    def variables_of(self, rows: Array) -> Array:
        return _variables_of(rows, self.starts)

    def with_hidden_values(self) -> "Record":
        """Hide some given values, to judge a fit by. A record with few gaps has them copied to several times."""
        count = self.snapshots.shape[1]
        gaps = self.census.gaps
        is_chosen = np.ones(count, bool)
        if gaps > min(4 * _ENOUGH_HIDDEN, self.census.values.sum() / 10):
            is_chosen = np.arange(count) * min(_STRETCHES, count) // count % 4 == 1
        wanted = min(_ENOUGH_HIDDEN, self.census.values.sum() / 20)
        copies = int(np.clip(wanted // max(gaps, 1), 1, _MOST_SHIFTS))
        shifts = tuple(max(1, round(count * (number * _GOLDEN % 1))) for number in range(1, copies + 1))
        return replace(self, hiding=Hiding(shifts, is_chosen, self.census.is_empty))

    def split_given(self, values: Array) -> tuple[Array, Array]:
        """Return the masks of the values to fit and of the hidden ones."""
        given = ~np.isnan(values)
        if self.hiding is None:
            return given, np.zeros_like(given)
        hidden = self.hiding.find(given)
        return given & ~hidden, hidden

    def sweep(
        self,
        label: str,
        visit: Callable[[RecordRows], T],
        merge: Callable[[T, T], T] = add,
        row_bytes: int = 0,
        result_bytes: int = 0,
    ) -> T:
        """Merge `visit` over all rows. `row_bytes` is what it holds for each row, if that is more than the row."""
        census = self.census
        mean_weights = np.where(census.weights > 0, census.weights / np.maximum(census.rows, 1), 1)

        def visit_block(block: Block) -> T:
            given, hidden = self.split_given(block.values)
            anomalies, means = centre_given(block.values, given)
            variables = self.variables_of(block.ids)
            units = self.units[variables, None]
            weights = self.inner.diagonal(block.ids) / mean_weights[variables] * given.any(axis=1)
            return visit(RecordRows(block, given, hidden, anomalies / units, means, units, weights))

        row_bytes = max(row_bytes, 2 * self.snapshots.row_bytes)
        matrices = [WithGaps(self.snapshots)]
        return self.engine.sweep(
            label, matrices, visit_block, merge, extra_row_bytes=row_bytes, result_bytes=result_bytes
        )


def open_record(engine: Engine, snapshots: Matrix, starts: Sequence[int], inner: InnerProduct) -> Record:
    """Count the gaps, and measure the variables, in two sweeps."""
    peaks = _find_peaks(engine, snapshots, starts)
    rows = snapshots.shape[0]
    variable_count = len(starts) - 1

    def visit(block: Block) -> GapCensus:
        given = ~np.isnan(block.values)
        variables = _variables_of(block.ids, starts)
        anomalies = centre_given(block.values / peaks[variables, None], given).values
        is_present = np.asarray(given.any(axis=1))

        def by_variable(values: Array) -> Array:
            return np.bincount(variables, values, variable_count)

        return GapCensus(
            given=given.sum(axis=0),
            first_rows=np.where(given.any(axis=0), block.start + given.argmax(axis=0), rows),
            rows=by_variable(is_present),
            values=by_variable(given.sum(axis=1)),
            energies=by_variable(row_squares(anomalies)),
            weights=by_variable(inner.diagonal(block.ids) * is_present),
        )

    census = GapCensus(*engine.sweep("Finding gaps", [WithGaps(snapshots)], visit, _merge_censuses))
    sizes = np.sqrt(census.energies / np.maximum(census.values, 1))
    units = peaks * np.where(sizes > 1e-15, sizes, 1)  # what is smaller is the rounding of a constant
    return Record(engine, snapshots, starts, inner, census, units)


def _merge_censuses(first: GapCensus, second: GapCensus) -> GapCensus:
    first = GapCensus(*first)  # one from another rank is a plain tuple
    second = GapCensus(*second)
    first_rows = np.minimum(first.first_rows, second.first_rows)
    return GapCensus(*add(first, second))._replace(first_rows=first_rows)


def _find_peaks(engine: Engine, snapshots: Matrix, starts: Sequence[int]) -> Array:
    """Find each variable's largest size, or 1 if that is zero, to keep squares in range. Refuse infinity."""

    def visit(block: Block) -> Array:
        sizes = np.fmax.reduce(np.abs(block.values), axis=1, initial=0)
        if np.isinf(sizes).any():
            row, column = np.argwhere(np.isinf(block.values))[0]
            raise not_a_number(snapshots, block.start + row, column, np.inf)
        peaks = np.zeros(len(starts) - 1)
        np.maximum.at(peaks, _variables_of(block.ids, starts), sizes)
        return peaks

    largest: Array = engine.sweep("Scaling", [WithGaps(snapshots)], visit, np.maximum)
    return np.where(largest > 0, largest, 1.0)


def _variables_of(rows: Array, starts: Sequence[int]) -> Array:
    return np.asarray(np.searchsorted(starts, rows, "right") - 1)
