"""The places where a sensor could stand, with what it would read, its noise and its cost.

A sensor reads c rows of the basis: one, or all those of a site.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix
from ..engine.rows import RowMask
from ..engine.sweep import Engine
from ..engine.views import View
from ..linalg.dense import row_squares
from ..linalg.inner_product import InnerProduct
from .network import Network
from .shortlist import Shortlist

_LEADING_MODES = 8


@dataclass(frozen=True)
class Sensors:
    """A list of k sensors."""

    ids: Array
    values: Array  # k x c x m
    noise: Array  # k x c, in units of the first coefficient's deviation
    costs: Array
    positions: Array  # k x d

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Array | slice | list[int]) -> "Sensors":
        return Sensors(self.ids[which], self.values[which], self.noise[which], self.costs[which], self.positions[which])

    def __add__(self, other: "Sensors") -> "Sensors":
        return Sensors(
            np.concatenate([self.ids, other.ids]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.noise, other.noise]),
            np.concatenate([self.costs, other.costs]),
            np.concatenate([self.positions, other.positions]),
        )

    def variances(self, deviations: Array) -> Array:
        """Estimate the k x c prior variances of the readings, from the leading modes."""
        leading = self.values[:, :, :_LEADING_MODES] * deviations[:_LEADING_MODES]
        return row_squares(leading.reshape(-1, leading.shape[2])).reshape(self.noise.shape)

    def apart_from(self, other: "Sensors", spacing: float) -> Array:
        """Tell whether each of these could stand beside each of the others, k x k'."""
        if not spacing:
            return np.asarray(self.ids[:, None] != other.ids)
        axes = zip(self.positions.T, other.positions.T, strict=True)
        squared_distances = sum((mine[:, None] - theirs) ** 2 for mine, theirs in axes)
        return np.asarray(squared_distances >= spacing**2 * (1 - 1e-12))


class _BySite(View):
    """A site's rows side by side. Those that are masked count as zero."""

    def __init__(self, source: Matrix, site_rows: Callable[[Array], Array]) -> None:
        width = site_rows(np.zeros(1, np.int64)).shape[1]
        plain_storage = type(source.storage)()
        super().__init__(source, (source.shape[0] // width, source.shape[1] * width), plain_storage)
        self._site_rows = site_rows

    def read(self, rows: slice, columns: slice) -> Array:
        return self.take(np.arange(rows.start, rows.stop))[:, columns]

    def take(self, rows: Array) -> Array:
        values = np.stack([self.source.take(own) for own in self._site_rows(rows).T], axis=1)
        is_masked = np.isnan(values).all(axis=2, keepdims=True)
        return np.where(is_masked, 0, values).reshape(len(rows), self.shape[1])


class Candidates:
    """The rows of W^(1/2) U, or its sites. Noise is weighted alike, so that the estimate is that of the plain rows."""

    def __init__(
        self, engine: Engine, basis: Matrix, inner: InnerProduct, excluded: RowMask | None, network: Network
    ) -> None:
        self.engine = engine
        self.network = network
        self._inner = inner
        self._excluded = excluded
        self.matrix = _BySite(basis, network.site_rows) if network.site_rows else basis  # a row for each candidate
        self.modes = basis.shape[1]
        self.width = self.matrix.shape[1] // self.modes  # c
        self.least_noise = 0.0

    def rows_of(self, ids: Array) -> Array:
        """Return the k x c rows of the basis that k sensors read."""
        return self.network.site_rows(ids) if self.network.site_rows else ids[:, None]

    def load(self, ids: Array, least_noise: float | None = None) -> Sensors:
        """Read these sensors on every rank. `least_noise` stands in for the attribute of that name."""
        values, _ = self.engine.gather(self.matrix, ids)
        return self._describe(ids, values, self.least_noise if least_noise is None else least_noise)

    def usable(self, sensors: Sensors) -> Array:
        """Tell which sensors read something, are not excluded, and have a noise level, a cost and a place."""
        is_usable = np.isfinite(sensors.noise.sum(axis=1) + sensors.costs + sensors.positions.sum(axis=1))
        if self._excluded:
            is_usable &= ~self._excluded.contains(self.rows_of(sensors.ids)).any(axis=1)
        return np.asarray(is_usable & sensors.values.any(axis=(1, 2)))

    def find_best(self, label: str, score: Callable[[Sensors], Array], count: int, cases: int = 1) -> Array:
        """Sweep for the `count` usable sensors of highest positive score, and for the best one in each case.

        `score` gives a number for each of k sensors, or up to `cases` x k. Return the sensors' ascending numbers.
        """
        shortlist = Shortlist(count, 1, np.dtype(np.int8))  # only the numbers matter

        def visit(block: Block) -> tuple[Array, Array]:
            sensors = self._describe(block.ids, block.values, self.least_noise)
            scores = np.where(self.usable(sensors), np.atleast_2d(score(sensors)), 0)
            shortlist.offer(sensors.ids, scores.max(axis=0), np.empty((len(sensors), 1), np.int8))
            return scores.max(axis=1), sensors.ids[scores.argmax(axis=1)]

        extra_bytes = 2 * cases * self.width**2 * self.matrix.dtype.itemsize
        scores, leaders = self.engine.sweep(label, [self.matrix], visit, _merge_leaders, extra_row_bytes=extra_bytes)
        return np.union1d(shortlist.collect(self.engine.team).ids, leaders[scores > 0])

    def _describe(self, ids: Array, values: Array, least_noise: float) -> Sensors:
        """Look up the noise, costs and positions for these rows of `matrix`. A site costs as its dearest row does."""
        network = self.network
        rows = self.rows_of(ids)
        values = values.reshape(len(ids), self.width, self.modes)
        noise = _look_up(network.noise, rows) / network.deviations[0]
        if network.noise:
            noise = noise * self._inner.take_roots(rows.ravel()).reshape(rows.shape)
        if np.isnan(noise).any():  # a row that reads nothing needs no noise level
            noise = np.where(values.any(axis=2), noise, 0)
        costs = np.fmax.reduce(_look_up(network.costs, rows), axis=1)
        positions = network.positions(rows[:, 0]) if network.positions else np.empty((len(ids), 0))
        return Sensors(ids, values, np.maximum(noise, least_noise), costs, positions)


def _look_up(column: Matrix | None, rows: Array) -> Array:
    """Return an n x 1 matrix's entries at k x c rows, or zeros if there is no matrix."""
    if not column:
        return np.zeros(rows.shape, int)
    return np.column_stack([column.take(own)[:, 0].real for own in rows.T])


def _merge_leaders(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    """Merge two pairs of each case's best score and the sensor that has it. The first wins a tie."""
    first_scores, first_ids = first
    second_scores, second_ids = second
    return np.maximum(first_scores, second_scores), np.where(second_scores > first_scores, second_ids, first_ids)
