"""What `project` makes of the rebuilt snapshots: their files, and their errors in the user's terms."""

import math
import os
from dataclasses import dataclass, replace

import numpy as np

from ..approximation.fit import Measurement
from ..engine.matrix import Array
from ..engine.orders import BySnapshots, Order
from ..engine.resources import MIB
from ..engine.staging import Sink
from ..fields.layout import Layout
from ..formats.arrays.memory import Contents
from ..formats.output.sinks import ArraySink
from ..formats.output.target import Target
from ..results.dataset import DESCRIBING, Dataset, Quantity, described_as
from .session import Session

_CACHED_BYTES = 64 * MIB


@dataclass(frozen=True)
class HeldMap:
    """An n x N quantity that is returned in memory."""

    quantity: Quantity
    sink: ArraySink

    @property
    def values(self) -> Array:
        return self.sink.values.T if self.quantity.transposed else self.sink.values


@dataclass(frozen=True)
class Maps:
    """Where the n x N fields and their standard deviations go, if anywhere."""

    fields: Sink | None = None
    deviations: Sink | None = None
    path: str | None = None  # of a .nc output
    dataset: Dataset | None = None  # for maps in memory
    held: tuple[HeldMap, ...] = ()

    def array(self, suffix: str) -> Array | None:
        """Return the quantity with this suffix, if it is in memory."""
        return next((item.values for item in self.held if item.quantity.suffix == suffix), None)

    def contents(self) -> Contents | str | None:
        """Return what a .nc output would hold, or the path of the one that does."""
        if self.dataset is None:
            return self.path
        return self.dataset.in_memory([(item.quantity, item.values) for item in self.held])


def takes_snapshots(target: Target | None) -> bool:
    """Tell whether the fields can be written snapshot by snapshot. A bare matrix is stored row by row."""
    return target is None or target.is_dataset


def create_maps(
    run: Session, target: Target | None, layout: Layout, order: Order, dtype: np.dtype, uncertain: bool
) -> Maps:
    """Make room for fields that come in this order. If they are `uncertain`, a dataset gets their deviations too."""
    count = order.count
    if target and layout.rows * count * dtype.itemsize > _CACHED_BYTES:
        target = replace(target, cached=False)
    if target and not target.is_dataset:
        return Maps(target.create((layout.rows, count), dtype))
    if not count or not (target or run.host.wants_arrays):
        return Maps()

    dataset = Dataset(layout, {"title": "Fields rebuilt from sensors"})
    fields = Quantity(
        suffix="",
        dtype=dtype,
        attributes=described_as("{}", keep=DESCRIBING),
        dimension=dataset.add_series(count),
        count=count,
        leads=True,
        transposed=isinstance(order, BySnapshots),
    )
    quantities = [fields]
    if uncertain:
        description = described_as("posterior standard deviation of {}", keep=["units"])
        quantities.append(replace(fields, suffix="_std", dtype=np.finfo(dtype).dtype, attributes=description))
    if target:
        sinks = dataset.create(target, quantities)
        return Maps(sinks[0], sinks[1] if uncertain else None, path=os.path.abspath(target.address.path))
    held = tuple(_hold(quantity, layout.rows) for quantity in quantities)
    return Maps(held[0].sink, held[1].sink if uncertain else None, dataset=dataset, held=held)


def _hold(quantity: Quantity, rows: int) -> HeldMap:
    shape = (quantity.count, rows) if quantity.transposed else (rows, quantity.count)
    return HeldMap(quantity, ArraySink(shape, quantity.dtype))


@dataclass(frozen=True)
class Errors:
    """`ProjectResult` describes these. Without snapshots there are none."""

    rmse: float | None = None
    anomaly_error: float | None = None
    variables: dict[str, dict[str, float | None]] | None = None


def summarize_errors(measured: Measurement, layout: Layout) -> Errors:
    """Turn the sums of squares into the errors of each variable, and of all together."""
    variables = {}
    for place, variable in enumerate(layout.variables):
        own = _errors_of(measured, slice(place, place + 1))
        variables[variable.name] = {"rmse": own.rmse, "anomaly_error": own.anomaly_error}
    overall = _errors_of(measured, slice(None))
    rmse = overall.rmse if len(variables) == 1 else None  # several variables share no unit
    return Errors(rmse, overall.anomaly_error, variables)


def _errors_of(measured: Measurement, variables: slice) -> Errors:
    squares = measured.squares
    values = measured.present_rows[variables].sum() * squares.plain.shape[1]
    anomalies = squares.anomalies[variables].sum()
    return Errors(
        rmse=math.sqrt(squares.plain[variables].sum() / values) / measured.scale if values else None,
        anomaly_error=math.sqrt(squares.errors[variables].sum() / anomalies) if anomalies else None,
    )


def error_histories(measured: Measurement) -> Array:
    """Return the root-mean-square errors, variables x N."""
    rows = np.maximum(measured.present_rows, 1)[:, None]
    return np.asarray(np.sqrt(measured.squares.plain / rows) / measured.scale)
