"""Where a result of n rows goes: to a plain array, to a dataset that keeps its layout, or back to a Python caller."""

from typing import Any

from ..engine.staging import Sink
from ..fields.layout import Layout
from ..formats.arrays.memory import Contents
from ..formats.output.target import Target
from ..results.dataset import Dataset, Quantity


def column_sink(target: Target | None, layout: Layout, quantity: Quantity) -> Sink | None:
    """For a mean or for weights, in a file of their own."""
    if target and target.is_dataset:
        return Dataset(layout, {"title": f"The{quantity.suffix.replace('_', ' ')} of a POD"}).create(
            target, [quantity]
        )[0]
    return target.create((layout.rows,), quantity.dtype) if target else None


def as_xarray(contents: Contents | str | None) -> Any:
    if contents is None:
        raise ValueError("this result went to a file that is not NetCDF, so it has no layout")
    if isinstance(contents, Contents):
        return contents.to_xarray()
    import xarray

    return xarray.open_dataset(contents, engine="h5netcdf")
