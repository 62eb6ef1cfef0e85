"""Models in files: opening one or a bare basis, and describing one for writing. docs/model.md has the format."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.matrix import Matrix
from ..engine.staging import stage
from ..engine.views import leading_columns
from ..errors import QdeimError, require_positive
from ..fields.axes import as_matrix
from ..fields.columns import netcdf_name, read_column
from ..fields.inputs import Named, Opened, Source, open_sources
from ..fields.joining import ROWS, joined
from ..fields.layout import Layout, Variable, variable_of
from ..fields.snapshots import Reading, field_of
from ..fields.weights import read_weights
from ..formats.cf import attribute
from ..formats.entry import reading, text_of, whole
from ..formats.files import Files
from ..linalg.inner_product import IDENTITY, RowWeights
from ..preprocessing.offset import Offset
from ..results.dataset import DESCRIBING, described_as
from .model import Model

FORMAT = 1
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
        return replace(model, offset=Offset(read_column(files, source, "mean", model.layout)))
    if "mean" in model.omitted:
        files.warn(f"{model.basis.name}: the basis was made from centred snapshots, but {flag} is not given")
    return model


def with_weights(
    files: Files, model: Model, source: Source | None, flag: str = "--weights", allow_mass_matrix: bool = False
) -> Model:
    """Give the model the user's weights in place of its own. Warn if it needs some and gets none."""
    if source is not None:
        return replace(model, inner=read_weights(files, source, model.layout, allow_mass_matrix))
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
    if version not in (str(FORMAT), f"{FORMAT}.0"):
        raise QdeimError(
            f"{path}: is a model of format {version}, and this qdeim reads only format {FORMAT}; upgrade qdeim"
        )
    with reading(path):
        records = json.loads(text_of(attributes["qdeim_variables"]))
        modes = [opened.arrays(f"{netcdf_name(record['name'])}_modes")[0] for record in records]
        layout = Layout(tuple(map(_read_variable, modes, records)))
        basis = joined([as_matrix(name, entry, (entry.dimensions.index("mode"),)) for name, entry in modes], ROWS)
        _, sigma_entry = opened.arrays("singular_values")[0]
        sigma = whole(sigma_entry).astype(float).ravel()
        if len(sigma) != basis.shape[1] or not (sigma > 0).all() or not np.ravel(attributes["snapshots"])[0] > 0:
            raise ValueError("its singular values do not fit its modes")
    basis.name = path

    offset = Offset(_read_part(opened, layout, "mean"))
    weights = _read_part(opened, layout, "weights")
    inner = IDENTITY if weights is None else RowWeights(weights)
    omitted = ("weights",) if "mass_matrix" in attributes else ()
    return Model(basis, layout, offset, inner, sigma, attributes, omitted)


def _read_part(opened: Opened, layout: Layout, part: str) -> Matrix | None:
    """Open the n x 1 column that the arrays V_`part` make up, if the model has them."""
    names = [f"{netcdf_name(variable.name)}_{part}" for variable in layout.variables]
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
    variable = variable_of(entry, (entry.dimensions.index("mode"),), "")
    return replace(variable, attributes=attributes, **remembered)


def describe_format(layout: Layout, snapshots: int) -> dict[str, Any]:
    """Return the attributes that make a NetCDF file a model."""
    records = [{key: getattr(variable, key) for key in _REMEMBERED} for variable in layout.variables]
    count = np.int32(snapshots) if snapshots < 2**31 else float(snapshots)  # CF has no longer integers
    return {"qdeim_format": np.int32(FORMAT), "qdeim_variables": json.dumps(records), "snapshots": count}


def describe_modes(variable: Variable) -> dict[str, str]:
    """Return the attributes of a variable's modes, which remember the variable's own."""
    own = {_SOURCE_PREFIX + key: text_of(variable.attributes[key]) for key in DESCRIBING if key in variable.attributes}
    return described_as("modes of {}", units="1")(variable) | own
