"""The posterior standard deviation of fields that were rebuilt by the noise-aware estimate."""

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, length
from ..engine.orders import Order, Patch, Sums
from ..engine.staging import Sink
from ..linalg.dense import row_squares
from .estimate import Estimate

_INTERPOLATED = -1
_REMEMBERED_COLUMNS = 32


def write_deviations(order: Order, basis: Matrix, solution: Estimate, sink: Sink) -> None:
    """Write the n x N deviations. They are zero for a snapshot that was interpolated, and NaN in masked rows."""
    group_of = np.full(order.count, _INTERPOLATED)
    for group, (columns, _) in enumerate(solution.groups):
        group_of[columns] = group
    remembered: dict[tuple[int, int], Array] = {}  # a sweep by snapshots meets the same rows and groups again

    def column_of(block: Block, group: int) -> Array:
        column = remembered.get((block.start, group))
        if column is None:
            root = np.empty((basis.shape[1], 0)) if group == _INTERPOLATED else solution.groups[group][1]
            column = _row_norms(block, root)
            if len(remembered) < _REMEMBERED_COLUMNS:
                remembered[block.start, group] = column
        return column

    def visit(patch: Patch) -> Sums:
        (block,) = patch.narrow
        assert block
        groups = group_of[patch.columns]
        values = order.empty((len(block.values), length(patch.columns)), np.dtype(float))
        for group in np.unique(groups).tolist():
            values[:, groups == group] = column_of(block, group)[:, None]
        order.write(sink, block.start, patch.columns, values)
        return Sums()

    order.sweep("Uncertainty", [basis], None, visit)


def _row_norms(block: Block, root: Array) -> Array:
    """Return the norm of each row of U L, without letting its square overflow."""
    unit = np.abs(root).max(initial=0) or 1.0
    norms = unit * np.sqrt(row_squares(block.values @ (root / unit)))
    if block.masked is not None:
        norms[block.masked] = np.nan
    return np.asarray(norms)
