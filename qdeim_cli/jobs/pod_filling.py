"""The step of `pod --gaps fill`: from snapshots with gaps to whole ones, which --filled also writes."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..engine.matrix import single
from ..engine.orders import ByRows
from ..engine.staging import copy_to_every_rank
from ..fields.neighbours import find_neighbours
from ..fields.series import PickedSnapshots, picked_series
from ..fields.snapshots import Field
from ..filling.fill import FillSinks, fill_gaps
from ..formats.output.target import Target
from ..linalg.inner_product import InnerProduct
from ..results.maps import describe_filled
from ..results.result import open_result
from .session import Session


class FilledOutput(NamedTuple):
    """The values of --filled and --dtype."""

    target: Target | None = None
    in_single: bool = False


class FillReport(NamedTuple):
    """What the filling did. Without --gaps fill, it did nothing."""

    values: int = 0
    errors: dict[str, float | None] | None = None  # for each variable, the root-mean-square error on hidden values

    @property
    def rmse(self) -> float | None:
        """The error of the only variable. Several have no common unit."""
        errors = list((self.errors or {}).values())
        return errors[0] if len(errors) == 1 else None


class FilledField(NamedTuple):
    field: Field
    report: FillReport


def fill_field(
    run: Session, field: Field, inner: InnerProduct, output: FilledOutput, joins_models: bool
) -> FilledField:
    """Fill the gaps, and leave out the snapshots that had no value at all."""
    layout = field.layout
    rows, count = field.matrix.shape
    dtype = single(float) if output.in_single else np.dtype(float)
    sinks = open_result(describe_filled(layout, ByRows(run.engine, count), dtype), output.target)
    filling = fill_gaps(
        run.engine,
        field.matrix,
        layout.starts,
        inner,
        partial(find_neighbours, layout),
        FillSinks(sinks.get("fields"), sinks.get("deviations")),
    )
    matrix = filling.snapshots
    if rows < count or inner.couples_rows or joins_models:  # then a rank may read other rows than its own
        matrix = copy_to_every_rank(run.engine, matrix)

    kept = np.flatnonzero(~filling.is_empty)
    dropped = count - len(kept)
    if dropped:
        run.warn(matrix.name, f"left out {dropped:,} of {count:,} snapshots, which have no value at all")
        matrix = PickedSnapshots(matrix, kept)
        layout = replace(layout, series=partial(picked_series, layout.series, kept))
    errors = {variable.name: error for variable, error in zip(layout.variables, filling.errors, strict=True)}
    return FilledField(replace(field, matrix=matrix, layout=layout, dropped=dropped), FillReport(filling.count, errors))
