"""What `pod` decomposes: snapshots, sparse matrices and models, with their offset and weights."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Sparse
from ..engine.staging import stage
from ..engine.views import Offset
from ..errors import QdeimError, UsageError
from ..fields.columns import read_column
from ..fields.inputs import Opened, Source, open_sources
from ..fields.nonzeros import nonzeros_field
from ..fields.snapshots import Field, Reading, field_of
from ..fields.weights import warning_about_sizes, read_weights, standardized, variable_sizes
from ..model.merging import Snapshots, merged
from ..model.model import Model, is_model, stored_model
from .options import Sources
from .session import Session


class Terms(NamedTuple):
    """The user's choice of offset and inner product."""

    center: bool
    mean: Source | None
    weights: Source | None
    standardize: str | None


def prepared(
    run: Session, snapshots: Sources, update: Source | None, nonzeros: bool, reading: Reading, terms: Terms
) -> tuple[Snapshots, int]:
    """And the number of snapshots that were left out for their gaps."""
    models, inputs = _models_and_others(run, update, snapshots, reading)
    new, attributes = _new_snapshots(inputs, reading, nonzeros, models[0] if models else None)
    if new and not models:
        return replace(_fresh(run, new, terms), attributes=attributes), new.dropped
    return _grown(run, models, new, terms), new.dropped if new else 0


def _models_and_others(
    run: Session, update: Source | None, snapshots: Sources, reading: Reading
) -> tuple[list[Model], list[Opened]]:
    """An array of a model, picked by its name, is taken as snapshots."""
    old = [] if update is None else open_sources(run.files, update, "model")
    if others := [opened for opened in old if not is_model(opened)]:
        raise QdeimError(f"{others[0].address}: --update needs a model; write one with: qdeim pod ... -o model.nc")
    for opened in open_sources(run.files, snapshots, "snapshots"):
        # Asking each of thousands of other files would double the time to open them.
        may_be = opened.address.path.lower().endswith(".nc") or opened.container.format == "array"
        found = may_be and is_model(opened) and not (reading.names and all(map(opened.container.find, reading.names)))
        (old if found else others).append(opened)
    return list(map(stored_model, old)), others


def _new_snapshots(
    inputs: list[Opened], reading: Reading, nonzeros: bool, like: Model | None
) -> tuple[Field | None, dict[str, Any]]:
    """And the attributes that they give to a model."""
    if not inputs:
        if reading.slice or reading.gaps:
            raise UsageError("--slice and --gaps pick among snapshots, and a model no longer has them")
        return None, {}
    if nonzeros and like and "matrix_shape" not in like.attributes:
        raise QdeimError(f"{like.basis.name}: was not made with --nonzeros, so it cannot take sparse matrices")
    if nonzeros or (like and "matrix_shape" in like.attributes):
        field, shape = nonzeros_field(inputs, reading, like)
        return field, {"matrix_shape": np.array(shape, np.int32)}
    return field_of(inputs, reading, like.layout if like else None, warn_of_axis=not like), {}


def _grown(run: Session, models: list[Model], new: Field | None, terms: Terms) -> Snapshots:
    center, mean, weights, standardize = terms
    first = models[0]
    if standardize:
        raise UsageError("a model keeps its weights as it grows, standardized or not; drop --standardize")
    if center and not first.number("centered"):
        raise QdeimError(f"{first.basis.name}: is not centred, and cannot become so without its snapshots")
    offset = None if mean is None else read_column(run.files, mean, "mean", first.layout)
    metric = read_weights(run.files, weights, first.layout, allow_mass_matrix=True)
    return merged(run.engine, models, new.matrix if new else None, offset, metric)


def _fresh(run: Session, field: Field, terms: Terms) -> Snapshots:
    center, mean, weights, standardize = terms
    matrix, layout = field.matrix, field.layout
    if standardize or len(layout.variables) > 1:
        matrix = stage(run.engine, matrix)
    run.engine.slab(matrix)  # the ranks' shares follow its chunks, and not those of the mean or the weights
    offset = None if mean is None else read_column(run.files, mean, "mean", layout)
    metric = read_weights(run.files, weights, layout, allow_mass_matrix=True)
    matrix = Offset(matrix, offset) if offset else matrix
    if isinstance(metric, Sparse):
        if standardize:
            raise QdeimError(f"{metric.name}: --standardize needs weights that are a vector, not a mass matrix")
    elif standardize:
        metric = standardized(run.engine, matrix, layout, metric, center, standardize)
    elif len(layout.variables) > 1:
        run.warn(matrix.name, warning_about_sizes(layout, variable_sizes(run.engine, matrix, layout, metric, center)))
    return Snapshots(matrix, layout, matrix.shape[1], center, offset, metric)
