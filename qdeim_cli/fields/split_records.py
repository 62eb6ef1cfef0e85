"""Tell when gaps come from a dimension that splits the record, as ERA5's `expver` does.

A *layer* is one index of such a dimension. Each snapshot has its values in one layer, and is missing in the others.
"""

import math

import numpy as np

from ..engine.matrix import Array, Matrix
from ..linalg.dense import spread
from .layout import Layout, Variable

_MOST_LAYERS = 8
_SAMPLED_SITES = 64


def explain_split_record(matrix: Matrix, layout: Layout) -> str | None:
    """Name the dimension that splits the record, with the remedy. Return None if there is none.

    This reads some rows, so it is for a run that has already met a gap.
    """
    if layout.rows != matrix.shape[0]:
        return None
    for variable, start in zip(layout.variables, layout.starts, strict=False):
        for axis, name in enumerate(variable.dimensions):
            may_split = variable.named and len(variable.shape) > 1 and 1 < variable.shape[axis] <= _MOST_LAYERS
            if may_split and _splits_record(matrix, start + _sample_layers(variable, axis)):
                return (
                    f"{matrix.name}: the dimension '{name}' splits the record: a snapshot has values at one index of "
                    f"it, and gaps at the others. Merge them first, as with xarray.open_dataset(FILE)"
                    f".max('{name}', keep_attrs=True).to_netcdf(MERGED)"
                )
    return None


def _sample_layers(variable: Variable, axis: int) -> Array:
    """Return the variable's own rows at some sites, as layers x sites."""
    layers = variable.shape[axis]
    stride = math.prod(variable.shape[axis + 1 :])
    outer, inner = np.divmod(spread(variable.size // layers, _SAMPLED_SITES), stride)
    return np.asarray((outer * layers + np.arange(layers)[:, None]) * stride + inner)


def _splits_record(matrix: Matrix, rows: Array) -> bool:
    """Tell whether several layers have values, but most snapshots have them in one alone."""
    is_filled = np.array([~np.isnan(matrix.take(layer)).all(axis=0) for layer in rows])  # layers x snapshots
    used_layers = is_filled.any(axis=1).sum()
    in_one_layer = is_filled.sum(axis=0) == 1
    is_never_empty = is_filled.mean(axis=1).max() == 1  # then the other layers merely have gaps
    return bool(used_layers > 1 and in_one_layer.mean() > 0.5 and not is_never_empty)
