"""The places where a sensor could stand, with what it would read, its noise and its cost."""

from collections.abc import Callable
from dataclasses import dataclass, fields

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


@dataclass(frozen=True)
class Sensors:
    """k of them. `values` is k x c x m, and `noise` is k x c, in units of the first coefficient's deviation."""

    ids: Array
    values: Array
    noise: Array
    costs: Array
    positions: Array

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, which: Array | slice | list[int]) -> "Sensors":
        return Sensors(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: "Sensors") -> "Sensors":
        return Sensors(
            *(np.concatenate([getattr(part, field.name) for part in (self, other)]) for field in fields(self))
        )

    def variances(self, deviations: Array) -> Array:
        """About the prior variance of each reading, from the leading modes."""
        leading = self.values[:, :, :8] * deviations[:8]
        return row_squares(leading.reshape(-1, leading.shape[2])).reshape(self.noise.shape)

    def apart_from(self, other: "Sensors", spacing: float) -> Array:
        """Whether each of these could stand beside each of the others, k x k'."""
        if not spacing:
            return np.asarray(self.ids[:, None] != other.ids)
        squares = sum(
            (mine[:, None] - theirs) ** 2 for mine, theirs in zip(self.positions.T, other.positions.T, strict=True)
        )
        return np.asarray(squares >= spacing**2 * (1 - 1e-12))


class _BySite(View):
    """A site's rows side by side. Those that are masked count as zero."""

    def __init__(self, source: Matrix, site_rows: Callable[[Array], Array]) -> None:
        width = site_rows(np.zeros(1, np.int64)).shape[1]
        super().__init__(source, (source.shape[0] // width, source.shape[1] * width), type(source.storage)())
        self._site_rows = site_rows

    def read(self, rows: slice, columns: slice) -> Array:
        return self.take(np.arange(rows.start, rows.stop))[:, columns]

    def take(self, rows: Array) -> Array:
        values = np.stack([self.source.take(own) for own in self._site_rows(rows).T], axis=1)
        return np.where(np.isnan(values).all(axis=2, keepdims=True), 0, values).reshape(len(rows), self.shape[1])


class Candidates:
    """The rows of W^(1/2) U, or its sites. Noise is weighted alike, so that the estimate is that of the plain rows."""

    def __init__(self, engine: Engine, basis: Matrix, inner: InnerProduct, excluded: RowMask | None, network: Network):
        self.engine, self.network, self.modes = engine, network, basis.shape[1]
        self._inner, self._excluded = inner, excluded
        self.matrix = _BySite(basis, network.site_rows) if network.site_rows else basis
        self.width = self.matrix.shape[1] // self.modes
        self.least_noise = 0.0

    def rows_of(self, ids: Array) -> Array:
        """k x c."""
        return self.network.site_rows(ids) if self.network.site_rows else ids[:, None]

    def load(self, ids: Array, least_noise: float | None = None) -> Sensors:
        return self._described(ids, self.engine.gather(self.matrix, ids)[0], least_noise)

    def _described(self, ids: Array, values: Array, least_noise: float | None = None) -> Sensors:
        network, rows = self.network, self.rows_of(ids)
        values = values.reshape(len(ids), self.width, self.modes)

        def column(matrix: Matrix | None, default: float) -> Array:
            return (
                np.column_stack([matrix.take(own)[:, 0].real for own in rows.T])
                if matrix
                else np.full(rows.shape, default)
            )

        noise = column(network.noise, 0) / network.deviations[0]
        if network.noise:
            noise = noise * self._inner.take_roots(rows.ravel()).reshape(rows.shape)
        if np.isnan(noise).any():  # a row that reads nothing needs no noise level
            noise = np.where(values.any(axis=2), noise, 0)
        noise = np.maximum(noise, self.least_noise if least_noise is None else least_noise)
        positions = network.positions(rows[:, 0]) if network.positions else np.empty((len(ids), 0))
        return Sensors(ids, values, noise, np.fmax.reduce(column(network.costs, 0), axis=1), positions)

    def usable(self, sensors: Sensors) -> Array:
        """Those that read something, are not excluded, and have a noise level, a cost and a place."""
        known = np.isfinite(sensors.noise.sum(axis=1) + sensors.costs + sensors.positions.sum(axis=1))
        if self._excluded:
            known &= ~self._excluded.contains(self.rows_of(sensors.ids)).any(axis=1)
        return np.asarray(known & sensors.values.any(axis=(1, 2)))

    def best(self, label: str, score: Callable[[Sensors], Array], count: int, lines: int = 1) -> Array:
        """From one sweep: the `count` usable sensors of highest positive score, and the best by each of its `lines`."""
        shortlist = Shortlist(count, 1, np.dtype(np.int8))

        def visit(block: Block) -> tuple[Array, Array]:
            sensors = self._described(block.ids, block.values)
            scores = np.where(self.usable(sensors), np.atleast_2d(score(sensors)), 0)
            shortlist.offer(sensors.ids, scores.max(axis=0), np.empty((len(sensors), 1), np.int8))
            return scores.max(axis=1), sensors.ids[scores.argmax(axis=1)]

        def better(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
            return np.maximum(first[0], second[0]), np.where(second[0] > first[0], second[1], first[1])

        extra = 2 * lines * self.width**2 * self.matrix.dtype.itemsize
        scores, leaders = self.engine.sweep(label, [self.matrix], visit, better, extra_row_bytes=extra)
        return np.union1d(shortlist.collect(self.engine.team).ids, leaders[scores > 0])
