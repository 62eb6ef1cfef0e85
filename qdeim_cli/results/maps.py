"""The result of rebuilding snapshots: the fields, and perhaps their standard deviations."""

from dataclasses import replace

import numpy as np

from ..engine.orders import BySnapshots, Order
from ..fields.layout import Layout
from .dataset import DESCRIBING, Quantity, described_as
from .result import SNAPSHOTS, Result


def describe_maps(layout: Layout, order: Order, dtype: np.dtype, is_uncertain: bool) -> Result:
    """Describe the n x N "fields" that a sweep in this order writes, and if they are uncertain their "deviations"."""
    fields = Quantity(
        suffix="",
        dtype=dtype,
        attributes=described_as("{}", keep=DESCRIBING),
        dimension=SNAPSHOTS,
        count=order.count,
        leads=True,
        transposed=isinstance(order, BySnapshots),
        keeps_cell_methods=True,
    )
    quantities = {"fields": fields}
    if is_uncertain:
        description = described_as("posterior standard deviation of {}", keep=["units"])
        quantities["deviations"] = replace(
            fields, suffix="_std", dtype=np.finfo(dtype).dtype, attributes=description, keeps_cell_methods=False
        )
    return Result(layout, {"title": "Fields rebuilt from sensors"}, quantities, snapshots=order.count)


def describe_filled(layout: Layout, order: Order, dtype: np.dtype) -> Result:
    """Describe snapshots whose gaps are filled as "fields", and the "deviations" of their values."""
    maps = describe_maps(layout, order, dtype, is_uncertain=True)
    description = described_as("standard deviation of the filled values of {}", keep=["units"])
    quantities = {**maps.quantities, "deviations": replace(maps.quantities["deviations"], attributes=description)}
    return replace(maps, attributes={"title": "Snapshots with their gaps filled"}, quantities=quantities)
