"""The standard deviation of rebuilt fields."""

from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, length
from ..engine.orders import Order, Patch, Sums
from ..engine.staging import Sink
from ..engine.sweep import Engine
from ..linalg.dense import row_squares
from .estimate import Estimate

_REMEMBERED_COLUMNS = 32


class UncertaintyGroup(NamedTuple):
    """Snapshots that have the same sensors, and so the same deviations."""

    columns: Array
    root: Array  # m x r: of the covariance of the error in their coefficients
    exact_rows: Array = np.empty(0, int)  # where the fields equal their readings


class Floors(NamedTuple):
    """The least deviation in each run of rows."""

    starts: Array
    values: Array


class Uncertainty(NamedTuple):
    groups: list[UncertaintyGroup]
    residuals: Matrix | None = None  # n x 1: the deviation of what the modes miss
    floors: Floors | None = None


def posterior_uncertainty(solution: Estimate, modes: int) -> Uncertainty:
    """Take the estimate's own word for its errors. They are zero for a snapshot that was interpolated."""
    groups = [UncertaintyGroup(columns, root) for columns, root in solution.groups]
    is_interpolated = np.ones(solution.coefficients.shape[1], bool)
    for group in groups:
        is_interpolated[group.columns] = False
    return Uncertainty([*groups, UncertaintyGroup(np.flatnonzero(is_interpolated), np.empty((modes, 0)))])


def write_deviations(order: Order, basis: Matrix, uncertainty: Uncertainty, sink: Sink) -> None:
    """Write the n x N deviations, with NaN in masked rows."""
    group_of = np.empty(order.count, int)
    for number, group in enumerate(uncertainty.groups):
        group_of[group.columns] = number
    remembered: dict[tuple[int, int], Array] = {}  # a sweep by snapshots meets the same rows and groups again

    def column_of(modes: Block, residuals: Block | None, number: int) -> Array:
        column = remembered.get((modes.start, number))
        if column is None:
            column = _find_deviations(modes, residuals, uncertainty.groups[number], uncertainty.floors)
            if len(remembered) < _REMEMBERED_COLUMNS:
                remembered[modes.start, number] = column
        return column

    def visit(patch: Patch) -> Sums:
        modes, residuals = patch.narrow
        assert modes
        groups = group_of[patch.columns]
        values = order.empty((len(modes.values), length(patch.columns)), np.dtype(float))
        for number in np.unique(groups).tolist():
            values[:, groups == number] = column_of(modes, residuals, number)[:, None]
        order.write(sink, modes.start, patch.columns, values)
        return Sums()

    order.sweep("Uncertainty", [basis, uncertainty.residuals], None, visit)


def find_floors(engine: Engine, basis: Matrix, uncertainty: Uncertainty, starts: Array, snapshots: int) -> Floors:
    """Find the least deviation for each variable, whose rows begin at `starts`.

    A row that never changed in N snapshots, such as a cell under ice, may still change in the next. So it is taken to
    err as its variable's average row does in one snapshot of N.
    """

    def visit(modes: Block, residuals: Block) -> Array:
        deviations = _find_deviations(modes, residuals, uncertainty.groups[0], None)
        is_present = ~np.isnan(deviations)
        variables = _find_runs(starts, modes)[is_present]
        sums = np.bincount(variables, deviations[is_present], len(starts))
        return np.array([sums, np.bincount(variables, minlength=len(starts))], float)

    assert uncertainty.residuals is not None
    sums, counts = engine.sweep("Uncertainty", [basis, uncertainty.residuals], visit)
    return Floors(starts, sums / np.maximum(counts, 1) / np.sqrt(snapshots))


def _find_runs(starts: Array, block: Block) -> Array:
    """Tell for each row of the block in which run it lies."""
    return np.searchsorted(starts, np.arange(block.start, block.rows.stop), side="right") - 1


def _find_deviations(modes: Block, residuals: Block | None, group: UncertaintyGroup, floors: Floors | None) -> Array:
    """Return the norm of each row of U L, with the residual's deviation, and let no square overflow."""
    unit = np.abs(group.root).max(initial=0) or 1.0
    deviations = unit * np.sqrt(row_squares(modes.values @ (group.root / unit)))
    if residuals is not None:
        deviations = np.hypot(deviations, residuals.values[:, 0])
    if floors is not None:
        deviations = np.maximum(deviations, floors.values[_find_runs(floors.starts, modes)])
    exact = group.exact_rows[(group.exact_rows >= modes.start) & (group.exact_rows < modes.rows.stop)]
    deviations[exact - modes.start] = 0
    if modes.masked is not None:
        deviations[modes.masked] = np.nan
    return np.asarray(deviations)
