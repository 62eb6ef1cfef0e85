"""Models in files: opening one or a bare basis, and describing one for writing. docs/model.md has the format."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..engine.matrix import Array, Matrix
from ..engine.staging import stage
from ..engine.views import leading_columns
from ..errors import QdeimError, require_positive
from ..fields.axes import as_matrix
from ..fields.columns import read_column
from ..fields.dates import label_dates
from ..fields.inputs import Named, Opened, Source, open_sources
from ..fields.joining import ROWS, joined
from ..fields.layout import Layout, Region, Variable, variable_of
from ..fields.series import find_series
from ..fields.snapshots import Reading, field_of
from ..fields.weights import read_weights
from ..formats.cf import attribute, named_in
from ..formats.entry import Entry, reading, text_of, whole
from ..formats.files import Files
from ..linalg.inner_product import IDENTITY, RowWeights
from ..preprocessing.offset import CYCLES, Cycle, Offset
from ..results.dataset import DESCRIBING, OWN_DIMENSIONS, described_as, name_variables
from .cycles import find_phases, refuse_cycle
from .model import History, Model

FORMAT = 1
FORMAT_WITH_CYCLE = 2  # a reader of format 1 would take its means for one
_SOURCE_PREFIX = "source_"  # before the attributes of a variable, on its modes
_REMEMBERED = (
    "name",
    "source",
    "named",
    "matlab",
    "snapshot_axes",
)  # of each variable, in the attribute qdeim_variables
_FLAGS_OF_PART = {"mean": "center|save-mean|mean", "weights": "weights"}


def is_model(opened: Opened) -> bool:
    with reading(str(opened.address)):
        return not opened.address.name and "qdeim_format" in opened.container.attributes()


def open_model(files: Files, source: Source, rank: int | None = None, role: str = "basis") -> Model:
    """Open a model or a bare basis, cut to its first `rank` modes. `role` names it in messages."""
    require_positive("--rank", rank)
    inputs = open_sources(files, source, role, plain=True)
    if len(inputs) == 1 and is_model(inputs[0]):
        model = read_model(inputs[0])
    else:
        model = _read_bare_basis(inputs)

    name = model.basis.name
    rows, modes = model.basis.shape
    rank = rank or modes
    if rank > modes:
        raise QdeimError(f"{name}: --rank {rank} is too high; the {role} has {modes} columns")
    if rank > rows:
        raise QdeimError(
            f"{name}: {rank} columns of only {rows} rows are rank-deficient; "
            f"a {role} has a row per unknown, so it may need transposing"
        )
    return replace(model, basis=leading_columns(model.basis, rank))


def with_mean(files: Files, model: Model, source: Source | None, flag: str = "--mean") -> Model:
    """Give the model the user's mean in place of its own. Warn if it needs one and gets none."""
    if source is not None:
        refuse_cycle(model, f"{flag} cannot take their place")
        offset = Offset(read_column(files, source, "mean", model.layout))
        return replace(model, offset=offset, history=None, why_no_history=f"{flag} replaces the model's own mean")
    if "mean" in model.omitted and not model.is_bare:
        raise QdeimError(
            f"{model.basis.name}: was made with a mean, but no longer holds it (NAME_mean); give it with {flag}"
        )
    if "mean" in model.omitted:
        files.warn(f"{model.basis.name}: the basis was made from centred snapshots, but {flag} is not given")
    return model


def with_weights(
    files: Files, model: Model, source: Source | None, flag: str = "--weights", allow_mass_matrix: bool = False
) -> Model:
    """Give the model the user's weights in place of its own. Warn if it needs some and gets none."""
    if source is not None:
        inner = read_weights(files, source, model.layout, allow_mass_matrix)
        return replace(model, inner=inner, history=None, why_no_history=f"{flag} replaces the model's own weights")
    if "weights" in model.omitted and not model.inner.is_weighted:
        files.warn(f"{model.basis.name}: the basis was made with weights, but {flag} is not given")
    return model


def _read_bare_basis(inputs: list[Opened]) -> Model:
    found = field_of(inputs, Reading())
    flags = _recorded_flags(found.layout.variables[0].attributes)
    omitted = tuple(part for part, pattern in _FLAGS_OF_PART.items() if re.search(rf"--({pattern})\b", flags))
    return Model(found.matrix, Layout.bare(found.matrix.shape[0]), omitted=omitted)


def _recorded_flags(attributes: Any) -> str:
    """Return the flags with which `pod` made a bare basis. Older files record only their command line."""
    command = text_of(attributes.get("command", ""))
    if "made_with" in attributes:
        return f"{text_of(attributes['made_with'])} {command}"
    return command if command.startswith("qdeim pod ") else ""


def read_model(opened: Opened) -> Model:
    """Open a file for which `is_model` holds."""
    path = str(opened.address)
    attributes = opened.container.attributes()
    version = text_of(attributes["qdeim_format"])
    if version.removesuffix(".0") not in (str(FORMAT), str(FORMAT_WITH_CYCLE)):
        raise QdeimError(
            f"{path}: is a model of format {version}, and this qdeim reads only formats {FORMAT} and "
            f"{FORMAT_WITH_CYCLE}; upgrade qdeim"
        )
    with reading(path):
        records = json.loads(text_of(attributes["qdeim_variables"]))
        names = name_variables([record["name"] for record in records])
        modes = [opened.arrays(f"{name}_modes")[0] for name in names]
        layout = Layout(tuple(map(_read_variable, modes, records)))
        basis = joined([as_matrix(name, entry, (entry.dimensions.index("mode"),)) for name, entry in modes], ROWS)
        _, sigma_entry = opened.arrays("singular_values")[0]
        sigma = whole(sigma_entry).astype(float).ravel()
        if len(sigma) != basis.shape[1] or not (sigma > 0).all() or not np.ravel(attributes["snapshots"])[0] > 0:
            raise ValueError("its singular values do not fit its modes")
    basis.name = path

    if version.startswith(str(FORMAT_WITH_CYCLE)):
        offset = _read_cycle(opened, names, text_of(attributes.get("cycle", "")))
    else:
        offset = Offset(_read_part(opened, names, "mean"))
    weights = _read_part(opened, names, "weights")
    inner = IDENTITY if weights is None else RowWeights(weights)
    model = Model(basis, layout, offset, inner, sigma, attributes)
    return _add_history(opened, names, replace(model, omitted=_find_omitted(model)))


def _read_cycle(opened: Opened, variables: list[str], unit: str) -> Offset:
    """Open the n x P means of a model with a cycle. They serve no snapshots until `at_dates` names some."""
    path = str(opened.address)
    if unit not in CYCLES:
        raise QdeimError(f"{path}: is a model of format 2, but of no cycle that this qdeim knows; upgrade qdeim")
    parts = []
    for variable in variables:
        found = opened.container.find(f"{variable}_mean")
        own = opened.arrays(f"{variable}_modes")[0].entry.dimensions
        dimensions = found[0].dimensions if found else ()
        added = [name for name in dimensions if name not in own]
        if len(added) != 1 or not opened.container.find(added[0]):
            raise QdeimError(f"{path}: was made with --cycle, but no longer holds {variable}_mean for each {unit}")
        parts.append(as_matrix(*opened.arrays(f"{variable}_mean")[0], (dimensions.index(added[0]),)))
    with reading(path):
        labels = whole(opened.arrays(added[0])[0].entry).astype(int)
    means = stage(opened.container.files.engine, joined(parts, ROWS))
    return Offset(means, np.empty(0, int), Cycle(unit, labels))


def _add_history(opened: Opened, variables: list[str], model: Model) -> Model:
    """Give a model what it needs to be validated, or the reason why it does not have that."""
    if "mass_matrix" in model.attributes:
        return replace(model, why_no_history="this model was made with a mass matrix")
    found = opened.container.find("coefficients")
    if not found:
        return replace(model, why_no_history="an updated or merged model has no coefficients")
    if found[0].shape != (model.basis.shape[1], model.snapshots):
        return replace(model, why_no_history="this model's coefficients do not fit its modes and snapshots")
    residuals = _read_part(opened, variables, "residual")
    if residuals is None:
        return model

    def read_coefficients() -> Array:
        matrix = as_matrix(model.basis.name, found[0], (1,))
        return matrix.read_rows(slice(0, matrix.shape[0]))

    cycle = model.offset.cycle
    labels = None
    if cycle:
        times = find_series(opened.arrays("coefficients")[0].entry, (1,))
        labels = label_dates(times, cycle.unit) if times else None
        if labels is None or not np.isin(labels, cycle.labels).all():
            return replace(model, why_no_history="the dates of this model's coefficients do not fit its cycle")

    def read_phases() -> Array | None:
        if cycle and labels is not None:
            return find_phases(cycle, labels, model.basis.name)
        return np.zeros(model.snapshots, int) if model.is_centred else None

    return replace(model, history=History(model.basis, residuals, read_coefficients, read_phases))


def _find_omitted(model: Model) -> tuple[str, ...]:
    """List the parts that a stored model was made with and does not hold: a mass matrix, or what was cut out since."""
    written = text_of(model.attributes.get("qdeim_parts", "")).split()
    omitted = []
    if model.offset.means is None and (model.is_centred or "mean" in written):
        omitted.append("mean")
    if not model.inner.is_weighted and ("mass_matrix" in model.attributes or "weights" in written):
        omitted.append("weights")
    return tuple(omitted)


def _read_part(opened: Opened, variables: list[str], part: str) -> Matrix | None:
    """Open the n x 1 column that the arrays V_`part` make up, if the model has them."""
    names = [f"{variable}_{part}" for variable in variables]
    if not any(opened.container.find(name) for name in names):
        return None
    columns = [as_matrix(*opened.arrays(name)[0], ()) for name in names]
    return stage(opened.container.files.engine, joined(columns, ROWS))


def _read_variable(modes: Named, record: dict[str, Any]) -> Variable:
    """Restore a variable from the array of its modes, and its record in the attribute qdeim_variables."""
    _, entry = modes
    attributes: dict[str, Any] = {}
    for key in entry.attributes:
        if key.startswith(_SOURCE_PREFIX):
            attributes[key.removeprefix(_SOURCE_PREFIX)] = attribute(entry, key)
    for key in ("grid_mapping", "cell_measures"):
        if key in entry.attributes:
            attributes[key] = entry.attributes[key]
    remembered = {key: record[key] for key in _REMEMBERED}
    if remembered["snapshot_axes"] is not None:
        remembered["snapshot_axes"] = tuple(remembered["snapshot_axes"])
    if "region" in record:
        remembered["region"] = Region(**record["region"])
    variable = variable_of(entry, (entry.dimensions.index("mode"),), "")
    variable = replace(variable, attributes=attributes, **remembered)
    if OWN_DIMENSIONS not in entry.attributes:
        return variable
    dimensions = tuple(json.loads(attribute(entry, OWN_DIMENSIONS)))
    own_names = dict(zip(variable.dimensions, dimensions, strict=True))
    return replace(variable, dimensions=dimensions, companions=partial(_restore_axes, variable.companions, own_names))


def _restore_axes(companions: Callable[[], list[Entry]], own_names: Mapping[str, str]) -> list[Entry]:
    """Give back their own names to the dimensions that the file had to rename, and to the coordinates named so."""
    return [
        replace(
            entry,
            name=own_names.get(entry.name, entry.name),
            dimensions=tuple(own_names.get(name, name) for name in entry.dimensions),
        )
        for entry in companions()
    ]


def describe_format(layout: Layout, snapshots: int, cycle: Cycle | None = None) -> dict[str, Any]:
    """Return the attributes that make a NetCDF file a model."""
    records = [{key: getattr(variable, key) for key in _REMEMBERED} for variable in layout.variables]
    for record, variable in zip(records, layout.variables, strict=True):
        if variable.region:
            record["region"] = variable.region._asdict()
    count = np.int32(snapshots) if snapshots < 2**31 else float(snapshots)  # CF has no longer integers
    attributes = {"qdeim_format": np.int32(FORMAT), "qdeim_variables": json.dumps(records), "snapshots": count}
    if cycle:
        attributes |= {"qdeim_format": np.int32(FORMAT_WITH_CYCLE), "cycle": cycle.unit}
    return attributes


def describe_modes(variable: Variable) -> dict[str, str]:
    """Return the attributes of a variable's modes, which remember the variable's own."""
    keys = [*DESCRIBING, "cell_methods"]
    present = {entry.name for entry in variable.companions()}
    if not present.intersection(named_in(variable, "cell_measures")):  # they are in another file
        keys.append("cell_measures")
    own = {_SOURCE_PREFIX + key: text_of(variable.attributes[key]) for key in keys if key in variable.attributes}
    return described_as("modes of {}", units="1")(variable) | own
