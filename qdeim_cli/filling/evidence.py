"""All that speaks for the value in a gap: the low-rank fit, the neighbours in space and time, and how sure they are."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import concatenate
from ..linalg.dense import row_squares, spread
from .factors import Factors
from .record import Record, RecordRows
from .spreading import Spread

_PRIOR_VALUES = 5  # a row's own variances count as much as the record's once it has this many values
_DRIFT_STEPS = 6
_WITNESSES = 256
_ENOUGH_OVERLAP = 10  # snapshots that two rows must share for one to speak for the other
_ENOUGH_WITNESSES = 3


class Evidence(NamedTuple):
    """Arrays with an entry for each of some gaps, in the units of their rows."""

    fit: Array
    corrections: Array  # a column for each candidate correction to the fit
    fit_variance: Array
    noise: Array  # the variance of the row's residuals
    isolation: Array  # 0 beside given values of the same snapshot, and 1 far from any
    link: Array  # 1, or less where the row has hardly been seen together with the snapshot's given rows
    row_variance: Array


@dataclass(frozen=True)
class Sources:
    """What the evidence comes from."""

    factors: Factors
    spread: Spread
    witnesses: Array  # the masks of a few rows, as zeros and ones, which stand for all rows in judging the links

    def weigh(self, rows: RecordRows, wanted: Array) -> Evidence:
        """Collect the evidence for the entries where the k x N mask `wanted` is True."""
        fit, fit_variance = self.factors.predict(rows)
        residuals = self.spread.residuals.read_rows(rows.block.rows)
        isolation = 1 - np.clip(self.spread.support.read_rows(rows.block.rows)[wanted], 0, 1)
        row_of = np.nonzero(wanted)[0]

        counts = rows.given.sum(axis=1) + _PRIOR_VALUES
        squares = ((residuals**2 + fit_variance) * rows.given).sum(axis=1)
        noise = ((squares + _PRIOR_VALUES * self.factors.noise) / counts)[row_of]
        row_variance = ((row_squares(rows.anomalies) + _PRIOR_VALUES) / counts)[row_of]

        here = residuals[wanted]
        adjacent = _average_around(residuals, 1)[wanted]
        drift = _average_around(residuals, _DRIFT_STEPS)[wanted]
        # Where the snapshot says little of its own scores, those of the snapshots beside it say more.
        doubt = fit_variance[wanted] / (fit_variance[wanted] + noise)
        persistence = (_average_around(fit, 1) - fit)[wanted] * doubt
        corrections = [here, here * isolation, adjacent, adjacent * isolation, drift * isolation, persistence]
        return Evidence(
            fit=fit[wanted],
            corrections=np.column_stack(corrections),
            fit_variance=fit_variance[wanted],
            noise=noise,
            isolation=isolation,
            link=self._find_links(rows.given)[wanted],
            row_variance=row_variance,
        )

    def _find_links(self, given: Array) -> Array:
        """Tell for each entry how well its row is tied to the rows that its snapshot has.

        Two groups of rows that never overlap in time can share modes by mere chance, and the fit would not know.
        """
        ties = np.minimum(given.astype(np.float32) @ self.witnesses.T / _ENOUGH_OVERLAP, 1)
        present = self.witnesses.sum(axis=0)
        needed = np.clip(present, 1, _ENOUGH_WITNESSES)
        return np.where(present > 0, np.minimum(ties @ self.witnesses / needed, 1), 1)


def choose_witnesses(record: Record) -> Array:
    """Read the masks of evenly spread rows, and of others for the snapshots that those all miss."""
    rows, count = record.snapshots.shape
    most = int(np.clip(record.engine.memory // (200 * count), 1, _WITNESSES))
    masks = _gather_masks(record, spread(rows, most))
    first_rows = record.census.first_rows[~masks.any(axis=0)]
    others = np.unique(first_rows[first_rows < rows])[:most]
    return np.concatenate([masks, _gather_masks(record, others)]).astype(np.float32)


def _gather_masks(record: Record, ids: Array) -> Array:
    """Give every rank the masks of these ascending rows."""
    slab = record.engine.slab(record.snapshots)
    given, _ = record.split_given(record.snapshots.take(ids[(ids >= slab.start) & (ids < slab.stop)]))
    return record.engine.team.combine((given,), concatenate)[0]


def _average_around(values: Array, steps: int) -> Array:
    """Average, for each entry, those of its row up to `steps` before and after it. It is left out itself."""
    count = values.shape[1]
    sums = np.zeros((len(values), count + 1))
    np.cumsum(values, axis=1, out=sums[:, 1:])
    starts = np.maximum(np.arange(count) - steps, 0)
    stops = np.minimum(np.arange(count) + steps + 1, count)
    return np.asarray((sums[:, stops] - sums[:, starts] - values) / np.maximum(stops - starts - 1, 1))
