"""Opens what `pod` is fitted to: snapshots, sparse matrices and earlier models, with their offset and weights."""

import os
import string
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine.staging import stage
from ..errors import QdeimError, UsageError
from ..fields.columns import read_column
from ..fields.inputs import Opened, Source, open_sources
from ..fields.layout import Layout
from ..fields.nodes import place_for_region, with_coordinates
from ..fields.snapshots import Field, Reading, field_of
from ..fields.weights import read_weights
from ..linalg.inner_product import InnerProduct
from ..model.cycles import read_labels
from ..model.fitting import Training
from ..model.merging import merge
from ..model.model import Model
from ..model.nonzeros import nonzeros_field
from ..model.stored import is_model, read_model
from ..preprocessing.offset import NO_OFFSET, Offset
from ..preprocessing.standardizing import measure_variables, standardize, warn_of_unlike_sizes
from .options import Sources
from .pod_filling import FilledOutput, FillReport, fill_field
from .session import Session
from .unused import given_flags, warn_of_unused

_FEW_INPUTS = 32


class PodSources(NamedTuple):
    """The inputs that the user named, and how to read them."""

    snapshots: Sources
    update: Source | None
    nonzeros: bool
    reading: Reading
    coordinates: Source | None = None


class Preprocessing(NamedTuple):
    """The user's choice of offset and inner product."""

    center: bool
    mean: Source | None
    weights: Source | None
    standardize: str | None
    cycle: str | None = None
    filled: FilledOutput = FilledOutput()


class PodInput(NamedTuple):
    training: Training
    filling: FillReport = FillReport()


class _SortedInputs(NamedTuple):
    models: list[Model]
    others: list[Opened]


class _NewSnapshots(NamedTuple):
    field: Field
    attributes: dict[str, Any]  # those that they give to a model


def open_training(run: Session, sources: PodSources, preprocessing: Preprocessing) -> PodInput:
    """Open the matrix that `pod` decomposes.

    Without models among the sources, that is the snapshots. With models, it is the new snapshots beside each model's
    modes times its singular values.
    """
    opened = _open_training(run, sources, preprocessing)
    training = opened.training
    if training.sizes is not None:
        names = [variable.name for variable in training.layout.variables]
        remedy = "make a new model with --standardize variable" if training.is_merged else "add --standardize variable"
        run.warn(training.anomalies.name, warn_of_unlike_sizes(names, training.sizes, remedy))
    return opened


def _open_training(run: Session, sources: PodSources, preprocessing: Preprocessing) -> PodInput:
    models, others = _sort_inputs(run, sources)
    if models and preprocessing.cycle:
        raise UsageError("--cycle needs all the snapshots, and a model no longer has them; run pod on those")
    if not others:
        sources.reading.refuse_where()
        if sources.reading.slice or sources.reading.gaps:
            raise UsageError("--slice and --gaps pick among snapshots, and a model no longer has them")
        idle = given_flags(sources.reading, nonzeros=sources.nonzeros and not models[0].matrix_shape)
        warn_of_unused(run, idle, "on models, which are merged whole")
        models = _place_models(run, models, sources)
        inner = read_weights(run.files, preprocessing.weights, models[0].layout, allow_mass_matrix=True)
        return PodInput(_grow_models(run, models, None, inner, preprocessing))

    field, attributes = _open_snapshots(others, sources, like=models[0] if models else None)
    if sources.coordinates is not None:
        models = _place_models(run, models, sources)
        placed = models[0].layout if models else _place_sites(run, field.layout, sources)
        field = replace(field, layout=placed.with_series_of(field.layout))
    run.engine.slab(field.matrix)  # the ranks' shares follow its chunks, and not those of the mean or the weights
    inner = read_weights(run.files, preprocessing.weights, field.layout, allow_mass_matrix=True)
    filling = FillReport()
    if sources.reading.gaps == "fill":
        weighing = models[0].inner if models and not inner.is_weighted else inner
        field, filling = fill_field(run, field, weighing, preprocessing.filled, joins_models=bool(models))

    if models:
        training = _grow_models(run, models, field, inner, preprocessing)
    else:
        if preprocessing.standardize:
            attributes["standardized"] = preprocessing.standardize
        training = replace(_train_afresh(run, field, inner, preprocessing), attributes=attributes)
    return PodInput(replace(training, dropped=field.dropped), filling)


def _place_sites(run: Session, layout: Layout, sources: PodSources) -> Layout:
    """Give the sites the positions of --coordinates, if there are any."""
    if sources.coordinates is None:
        return layout
    if sources.nonzeros:
        raise UsageError("--coordinates places sites, and with --nonzeros the rows are entries of a matrix")
    return with_coordinates(run.files, sources.coordinates, layout)


def _place_models(run: Session, models: list[Model], sources: PodSources) -> list[Model]:
    return [replace(model, layout=_place_sites(run, model.layout, sources)) for model in models]


def _sort_inputs(run: Session, sources: PodSources) -> _SortedInputs:
    """Tell the models among the inputs from the snapshots."""
    models = [] if sources.update is None else open_sources(run.files, sources.update, "model")
    for opened in models:
        if not is_model(opened):
            raise QdeimError(f"{opened.address}: --update needs a model; write one with: qdeim pod ... -o model.nc")
    others = []
    inputs = open_sources(run.files, sources.snapshots, "snapshots")
    suffixes = _find_model_suffixes(inputs)
    for opened in inputs:
        may_be_model = opened.container.format == "array" or _suffix_of(opened) in suffixes
        if may_be_model and _stands_for_model(opened, sources.reading.names):
            models.append(opened)
        else:
            others.append(opened)
    return _SortedInputs([read_model(opened) for opened in models], others)


def _suffix_of(opened: Opened) -> str:
    """Return an input's suffix, without the number that may count the steps of a series."""
    return os.path.splitext(opened.address.path)[1].lower().rstrip(string.digits)


def _find_model_suffixes(inputs: list[Opened]) -> set[str]:
    """Find the suffixes of the inputs that may be models, which can be renamed, compressed or piped.

    Asking each of thousands of files would double the time to open them, so the ends of a long series speak for it.
    """
    by_suffix: dict[str, list[Opened]] = {}
    for opened in inputs:
        by_suffix.setdefault(_suffix_of(opened), []).append(opened)
    suffixes = {".nc"}
    for suffix, series in by_suffix.items():
        if len(series) <= _FEW_INPUTS or is_model(series[0]) or is_model(series[-1]):
            suffixes.add(suffix)
    return suffixes


def _stands_for_model(opened: Opened, variables: list[str]) -> bool:
    """Tell whether an input is a model. Its own arrays, picked by their names, are taken as snapshots."""
    if not is_model(opened):
        return False
    return not variables or not all(opened.container.find(name) for name in variables)


def _open_snapshots(inputs: list[Opened], sources: PodSources, like: Model | None) -> _NewSnapshots:
    """Open the snapshots, in the order of the model that they are to join, if any."""
    if like and sources.nonzeros and not like.matrix_shape:
        raise QdeimError(f"{like.basis.name}: was not made with --nonzeros, so it cannot take sparse matrices")
    if sources.nonzeros or (like and like.matrix_shape):
        field, shape = nonzeros_field(inputs, sources.reading, like)
        return _NewSnapshots(field, {"matrix_shape": np.array(shape, np.int32)})
    if like:
        return _NewSnapshots(field_of(inputs, sources.reading, like.layout), {})
    placer = None
    if sources.coordinates is not None:
        placer = partial(place_for_region, inputs[0].container.files, sources.coordinates, sources.reading.where)
    return _NewSnapshots(field_of(inputs, sources.reading, warn_of_axis=True, placer=placer), {})


def _open_offset(run: Session, source: Source | None, layout: Layout) -> Offset:
    if source is None:
        return NO_OFFSET
    return Offset(read_column(run.files, source, "mean", layout))


def _grow_models(
    run: Session, models: list[Model], new: Field | None, inner: InnerProduct, preprocessing: Preprocessing
) -> Training:
    first = models[0]
    if preprocessing.standardize:
        raise UsageError("a model keeps its weights as it grows, standardized or not; drop --standardize")
    if preprocessing.center and not first.is_centred:
        raise QdeimError(f"{first.basis.name}: is not centred, and cannot become so without its snapshots")
    offset = _open_offset(run, preprocessing.mean, first.layout)
    return merge(run.engine, models, new.matrix if new else None, offset, inner)


def _train_afresh(run: Session, field: Field, inner: InnerProduct, preprocessing: Preprocessing) -> Training:
    layout = field.layout
    cycle = preprocessing.cycle
    center = preprocessing.center and not cycle  # a cycle's means leave nothing to centre
    has_several_variables = len(layout.variables) > 1
    snapshots = field.matrix
    if preprocessing.standardize or has_several_variables:  # then they are swept before the POD too
        snapshots = stage(run.engine, snapshots)

    if cycle:
        from ..preprocessing.cycle import fit_cycle, measure_means

        labels = read_labels(layout, cycle, snapshots.name, f"--cycle {cycle}")
        snapshots, offset = fit_cycle(run.engine, snapshots, cycle, labels)
    else:
        offset = _open_offset(run, preprocessing.mean, layout)
    anomalies = offset.anomalies(snapshots)
    sizes = None
    if preprocessing.standardize:
        inner, warnings = standardize(run.engine, anomalies, layout.starts, inner, center, preprocessing.standardize)
        run.warn(anomalies.name, *warnings)
    elif has_several_variables and not inner.couples_rows:
        sizes = measure_variables(run.engine, anomalies, layout.starts, inner, center)
    mean_norm = measure_means(run.engine, offset.means, inner) if cycle and offset.means else 0.0
    return Training(anomalies, layout, anomalies.shape[1], center, offset, inner, sizes=sizes, mean_norm=mean_norm)
