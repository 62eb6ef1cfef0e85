"""A basis with all that belongs to it. A bare basis is a model with most parts absent. docs/model.md has the format."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..engine.matrix import Array, Matrix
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

FORMAT = 1
SOURCE_PREFIX = "source_"  # before the attributes of a variable, on its modes
_REMEMBERED = ("name", "source", "named", "matlab", "snapshot_axes")


@dataclass(frozen=True)
class Model:
    """`basis` is n x m, and `mean` and `weights` are n x 1. Only a stored model has `singular_values`."""

    basis: Matrix
    layout: Layout
    mean: Matrix | None = None
    weights: Matrix | None = None
    singular_values: Array | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    lacks: tuple[str, ...] = ()  # "mean" and "weights", if it was made with them and does not hold them

    @property
    def is_stored(self) -> bool:
        return self.singular_values is not None

    def number(self, key: str) -> float:
        return float(np.ravel(self.attributes.get(key, 0))[0])

    def deviations(self, purpose: str) -> Array:
        """The standard deviation of each mode's coefficient."""
        if self.singular_values is None:
            raise QdeimError(f"{self.basis.name}: {purpose} needs a model; write one with: qdeim pod ... -o model.nc")
        return np.asarray(self.singular_values[: self.basis.shape[1]] / np.sqrt(self.number("snapshots")))

    def given(self, files: Files, mass_matrix: bool = False, **sources: Source | None) -> "Model":
        """With the user's `mean` and `weights`, of those that the job takes, in place of its own."""
        model = self
        if (mean := sources.get("mean")) is not None:
            model = replace(model, mean=read_column(files, mean, "mean", self.layout))
        if (weights := sources.get("weights")) is not None:
            model = replace(model, weights=read_weights(files, weights, self.layout, mass_matrix))
        for part in self.lacks:
            if part in sources and sources[part] is None:
                made = "from centred snapshots" if part == "mean" else "with weights"
                files.warn(f"{self.basis.name}: the basis was made {made}, but --{part} is not given")
        return model

    def staged(self, files: Files, reread: bool = True) -> "Model":
        return replace(self, basis=stage(files.engine, self.basis, reread))


def is_model(opened: Opened) -> bool:
    with reading(str(opened.address)):
        return not opened.address.name and "qdeim_format" in opened.container.attributes()


def open_model(files: Files, source: Source, rank: int | None = None, role: str = "basis") -> Model:
    require_positive("--rank", rank)
    inputs = open_sources(files, source, role, plain=True)
    model = stored_model(inputs[0]) if len(inputs) == 1 and is_model(inputs[0]) else _bare_model(inputs)
    name, (rows, modes) = model.basis.name, model.basis.shape
    if rank and rank > modes:
        raise QdeimError(f"{name}: --rank {rank} is too high; the {role} has {modes} columns")
    if (rank or modes) > rows:
        raise QdeimError(
            f"{name}: {rank or modes} columns of only {rows} rows are rank-deficient; "
            f"a {role} has a row per unknown, so it may need transposing"
        )
    return replace(model, basis=leading_columns(model.basis, rank or modes))


def _bare_model(inputs: list[Opened]) -> Model:
    found = field_of(inputs, Reading())
    attributes = found.layout.variables[0].attributes
    # The first release recorded only its command line.
    made = f"{text_of(attributes.get('made_with', ''))} {text_of(attributes.get('command', ''))}"
    made = made if "made_with" in attributes or re.match(r" qdeim pod ", made) else ""
    lacks = [
        part
        for part, flags in (("mean", "center|save-mean|mean"), ("weights", "weights"))
        if re.search(rf"--({flags})\b", made)
    ]
    return Model(found.matrix, Layout.bare(found.matrix.shape[0]), lacks=tuple(lacks))


def stored_model(opened: Opened) -> Model:
    path, attributes, engine = str(opened.address), opened.container.attributes(), opened.container.files.engine
    if (version := text_of(attributes["qdeim_format"])) not in (str(FORMAT), f"{FORMAT}.0"):
        raise QdeimError(
            f"{path}: is a model of format {version}, and this qdeim reads only format {FORMAT}; upgrade qdeim"
        )
    with reading(path):
        records = json.loads(text_of(attributes["qdeim_variables"]))
        modes = [opened.arrays(f"{netcdf_name(record['name'])}_modes")[0] for record in records]
        layout = Layout(tuple(map(_variable, modes, records)))
        basis = joined([as_matrix(name, entry, (entry.dimensions.index("mode"),)) for name, entry in modes], ROWS)
        sigma = whole(opened.arrays("singular_values")[0][1]).astype(float).ravel()
        if len(sigma) != basis.shape[1] or not (sigma > 0).all() or not np.ravel(attributes["snapshots"])[0] > 0:
            raise ValueError("its singular values do not fit its modes")
    basis.name = path

    def column(part: str) -> Matrix | None:
        names = [f"{netcdf_name(variable.name)}_{part}" for variable in layout.variables]
        if not any(opened.container.find(name) for name in names):
            return None
        return stage(engine, joined([as_matrix(*opened.arrays(name)[0], ()) for name in names], ROWS))

    lacks = ("weights",) * ("mass_matrix" in attributes)
    return Model(basis, layout, column("mean"), column("weights"), sigma, attributes, lacks)


def _variable(named: Named, record: dict[str, Any]) -> Variable:
    entry = named[1]
    own = {
        key.removeprefix(SOURCE_PREFIX): attribute(entry, key)
        for key in entry.attributes
        if key.startswith(SOURCE_PREFIX)
    }
    links = {key: entry.attributes[key] for key in ("grid_mapping", "cell_measures") if key in entry.attributes}
    record = record | {"snapshot_axes": None if record["snapshot_axes"] is None else tuple(record["snapshot_axes"])}
    variable = variable_of(entry, (entry.dimensions.index("mode"),), "")
    return replace(variable, attributes=own | links, **{key: record[key] for key in _REMEMBERED})


def model_attributes(layout: Layout, snapshots: int) -> dict[str, Any]:
    records = [{key: getattr(variable, key) for key in _REMEMBERED} for variable in layout.variables]
    count = np.int32(snapshots) if snapshots < 2**31 else float(snapshots)  # CF has no longer integers
    return {"qdeim_format": np.int32(FORMAT), "qdeim_variables": json.dumps(records), "snapshots": count}
