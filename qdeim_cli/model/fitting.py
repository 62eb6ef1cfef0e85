"""Fitting a model to snapshots. It needs an engine, but no file and no session."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..decomposition.modes import ModeSinks, write_modes
from ..decomposition.pod import Decomposition, Origin, decompose
from ..decomposition.routes import Request
from ..engine.matrix import Array, Dense, Matrix, single
from ..engine.staging import Sink, copy_column
from ..engine.sweep import Engine
from ..fields.layout import Layout
from ..formats.entry import Entry, held
from ..formats.output.writer import Reserved
from ..linalg.dense import EPS
from ..linalg.inner_product import IDENTITY, InnerProduct
from ..preprocessing.offset import NO_OFFSET, Offset
from ..results.dataset import Quantity, described_as
from ..results.result import SNAPSHOTS, HeldResult, Result
from .cycles import describe_cycle
from .masks import explaining_masks
from .model import Model
from .stored import describe_format, describe_modes


@dataclass(frozen=True)
class Training:
    """What a model is fitted to."""

    anomalies: Matrix  # `offset` has been taken from them already
    layout: Layout
    count: int  # of the snapshots that its columns stand for
    center: bool = False  # their own mean is still to be found and subtracted
    offset: Offset = NO_OFFSET
    inner: InnerProduct = IDENTITY
    attributes: Mapping[str, Any] = field(default_factory=dict)  # for the model
    sizes: Array | None = None  # of the variables, if there are several and they were not standardized
    origin: Origin | None = None  # if some columns stand for the snapshots of earlier models
    parts: Sequence[Matrix] = ()  # then the new snapshots and those models' modes, which must mask the same rows
    lost: float = 0.0  # what those models had discarded
    dropped: int = 0  # snapshots that were left out for their gaps
    mean_norm: float = 0.0  # of a cycle's means, whose rounding the anomalies still carry

    @property
    def is_merged(self) -> bool:
        """Whether models are among its sources, so that there are no coefficients."""
        return self.origin is not None

    @property
    def cycle_axis(self) -> Entry | None:
        """The coordinate of the means, if there is a cycle."""
        return describe_cycle(self.offset.cycle, self.layout) if self.offset.cycle else None

    @property
    def has_mean(self) -> bool:
        return self.center or self.offset.means is not None


@dataclass(frozen=True)
class FittedModel:
    """A model whose modes are computed as they are written. Its parts are basis, mean, weights, residuals and
    coefficients.
    """

    engine: Engine
    training: Training
    pod: Decomposition

    @property
    def discarded(self) -> float:
        return math.hypot(self.training.lost, self.pod.discarded)

    def describe(self, in_single: bool = False) -> Result:
        """Describe the model as a result. With `in_single`, its modes and mean are in single precision."""
        training = self.training
        rank = self.pod.rank
        known = [
            held("mode", np.arange(rank, dtype=np.int32), ("mode",), {"long_name": "mode number"}),
            held("singular_values", self.pod.singular_values[:rank], ("mode",), {"long_name": "singular values"}),
        ]
        if training.cycle_axis:
            known.append(training.cycle_axis)
        result = Result(training.layout, self._list_attributes(), self._list_quantities(in_single), known=known)
        if training.is_merged:
            return result
        coefficients = Reserved(
            name="coefficients",
            dimensions=("mode", SNAPSHOTS),
            shape=(rank, training.count),
            dtype=self.pod.dtype,
            attributes={"long_name": "coefficients of the modes"},
            column_rows=training.count,
        )
        return replace(result, snapshots=training.count, tables={"coefficients": coefficients})

    def _list_attributes(self) -> dict[str, Any]:
        training = self.training
        cycle = training.offset.cycle
        attributes = {"title": "POD model", **describe_format(training.layout, training.count, cycle)}
        attributes.update(training.attributes)
        attributes["discarded"] = self.discarded
        attributes["centered"] = np.int32(training.center or cycle is not None or attributes.get("centered", 0))
        if training.anomalies.precision > EPS:
            attributes["input_precision"] = training.anomalies.precision
        if training.sizes is not None:
            attributes["variable_sizes"] = training.sizes
        attributes["qdeim_parts"] = " ".join(self._list_quantities(in_single=False))
        return attributes | training.inner.describe()

    def _list_quantities(self, in_single: bool) -> dict[str, Quantity]:
        training = self.training

        def stored(dtype: np.dtype) -> np.dtype:
            return single(dtype) if in_single else dtype

        quantities = {"basis": Quantity("_modes", stored(self.pod.dtype), describe_modes, "mode", self.pod.rank)}
        if training.has_mean:
            description = described_as("mean of {}", keep=["units"])
            quantities["mean"] = Quantity("_mean", stored(training.anomalies.dtype), description)
        axis = training.cycle_axis
        if axis:
            quantities["mean"] = replace(quantities["mean"], dimension=axis.name, count=axis.size)
        if training.inner.column:
            quantities["weights"] = Quantity("_weights", np.dtype(float), described_as("weights of {}"))
        if self.pod.spectrum.census.energies:
            description = described_as("root mean square of what the modes miss of {}", keep=["units"])
            quantities["residuals"] = Quantity("_residual", np.dtype(float), description)
        return quantities

    def write(self, sinks: Mapping[str, Sink], fill: float = math.nan) -> float | None:
        """Stream each part to the sink of its name, with `fill` in the basis's masked rows.

        Return the randomized method's residual.
        """
        mode_sinks = ModeSinks(sinks.get("basis"), sinks.get("coefficients"), fill, sinks.get("residuals"))
        residual = write_modes(self.pod, mode_sinks)
        columns = {"mean": self.pod.mean or self.training.offset.means, "weights": self.training.inner.column}
        for name, column in columns.items():
            if column and name in sinks:
                copy_column(self.engine, column, sinks[name])
        return residual

    def hold(self) -> Model:
        """Compute the modes into memory, and return a model that is ready for use."""
        result = self.describe()
        parts = HeldResult(result, [name for name in ("basis", "mean") if name in result.quantities], self.engine.team)
        self.write(parts.sinks)
        name = self.training.anomalies.name
        basis = parts.array("basis")
        mean = parts.array("mean")
        assert basis is not None
        offset = self.training.offset
        if mean is not None:
            offset = replace(offset, means=Dense(mean.reshape(len(basis), -1), name))
        return Model(
            basis=Dense(basis, name),
            layout=self.training.layout,
            offset=offset,
            inner=self.training.inner,
            singular_values=self.pod.singular_values[: self.pod.rank],
            attributes=result.attributes,
        )


def fit_model(engine: Engine, training: Training, request: Request) -> FittedModel:
    """Find the singular values and the rank."""
    request = replace(request, truncation=replace(request.truncation, lost=training.lost))
    if training.is_merged or training.inner.couples_rows:  # such a model cannot be validated
        request = replace(request, measures_rows=False)
    origin = training.origin
    if training.offset.cycle:
        origin = Origin(training.count, training.mean_norm, EPS)
    with explaining_masks(training.parts):
        pod = decompose(engine, training.anomalies, request, training.center, training.inner, origin)
    return FittedModel(engine, training, pod)
