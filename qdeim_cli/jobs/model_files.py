"""Where the results of `pod` go: to a model, to a bare basis with files beside it, or back to a Python caller."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..decomposition.pod import Decomposition
from ..engine.matrix import Array
from ..engine.staging import Sink
from ..errors import QdeimError, UsageError
from ..fields.layout import Variable
from ..formats.arrays.memory import Contents
from ..formats.entry import held, text_of
from ..formats.output.sinks import ArraySink, Sinks
from ..formats.output.target import Target
from ..formats.output.writer import Reserved
from ..model.merging import Snapshots
from ..model.model import SOURCE_PREFIX, model_attributes
from ..results.dataset import DESCRIBING, Dataset, Quantity, described_as
from .options import Output, output_dtype
from .results import column_sink
from .session import Session

_COEFFICIENTS = {"long_name": "coefficients of the modes"}


class PodTargets(NamedTuple):
    """The files that the user named."""

    basis: Target | None
    mean: Target | None
    weights: Target | None
    coefficients: Target | None

    @property
    def is_model(self) -> bool:
        return self.basis is not None and self.basis.is_dataset


def reserve_targets(run: Session, basis: Output, mean: Output, weights: Output, coefficients: Output) -> PodTargets:
    return PodTargets(
        run.outputs.field(basis, "basis"),
        run.outputs.field(mean, "mean"),
        run.outputs.field(weights, "weights"),
        run.outputs.array(coefficients, "coefficients"),
    )


def allow_replacing(run: Session, targets: PodTargets, model: object) -> None:
    """Let the new model take the place of the one that it updates."""
    if targets.basis and targets.is_model and isinstance(model, str | os.PathLike):
        run.outputs.may_replace(targets.basis.address, os.fspath(model))


def require_writable(targets: PodTargets, data: Snapshots) -> None:
    """Refuse a file for a result that these snapshots do not have."""
    if targets.weights and not data.weight_column:
        raise QdeimError("--save-weights writes a vector of weights, and there are none, or a mass matrix")
    if targets.coefficients and data.merged:
        raise UsageError("--coefficients needs all the snapshots, and a model no longer has them")


@dataclass(frozen=True)
class Returned:
    """What a Python caller gets back. An array that went to a file is None."""

    basis: Array | None
    mean: Array | None
    coefficients: Array | None
    model: Contents | str | None


class PodOutputs:
    """The open outputs of one POD. Its parts are named "basis", "mean", "weights" and "coefficients"."""

    def __init__(self, run: Session, targets: PodTargets, data: Snapshots, pod: Decomposition, precision: str) -> None:
        self._run = run
        self._targets = targets
        self._data = data
        self._pod = pod
        self._returns_model = run.host.wants_arrays and targets.basis is None
        self._fields = _describe_fields(data, pod, precision)
        _record_flags(run, data)
        self._arrays = self._create_arrays()
        self._files: list[Mapping[str, Sink | None]] = [self._create_basis_file(), self._create_column_files()]

    @property
    def fill(self) -> float:
        """What the basis holds in masked rows."""
        return math.nan if self._targets.is_model or self._returns_model else 0.0

    def sink(self, part: str) -> Sink:
        """Return one sink for all the places that this part goes to. It is false if there are none."""
        return Sinks(self._arrays.get(part), *(files.get(part) for files in self._files))

    def _create_basis_file(self) -> dict[str, Sink]:
        target = self._targets.basis
        if target is None:
            return {}
        if not target.is_dataset:
            return {"basis": target.create((self._data.layout.rows, self._pod.rank), self._fields["basis"].dtype)}

        dataset, dimensions = _describe_model(self._data, self._pod)
        parts = list(self._fields)
        others = []
        if not self._data.merged:
            count = self._data.count
            shape = (self._pod.rank, count)
            parts.append("coefficients")
            others.append(Reserved("coefficients", dimensions, shape, self._pod.dtype, _COEFFICIENTS, count))
        return dict(zip(parts, dataset.create(target, list(self._fields.values()), others), strict=True))

    def _create_column_files(self) -> dict[str, Sink | None]:
        targets = {"mean": self._targets.mean, "weights": self._targets.weights}
        layout = self._data.layout
        return {
            part: column_sink(targets[part], layout, self._fields[part]) for part in targets if part in self._fields
        }

    def _create_arrays(self) -> dict[str, ArraySink]:
        rows = self._data.layout.rows
        rank = self._pod.rank
        returns_mean = self._run.host.wants_arrays and self._targets.mean is None
        arrays = {}
        for part, quantity in self._fields.items():
            if self._returns_model or (part == "mean" and returns_mean):
                arrays[part] = ArraySink((rows, rank) if part == "basis" else (rows,), quantity.dtype)

        if self._targets.coefficients:
            self._run.engine.require(3 * rank * self._data.count * self._pod.dtype.itemsize, "--coefficients")
        if (self._returns_model or self._targets.coefficients) and not self._data.merged:
            arrays["coefficients"] = ArraySink((self._data.count, rank), self._pod.dtype)
            arrays["coefficients"].values[:] = 0  # each rank fills its own share, and the shares are summed
        return arrays

    def finish(self) -> Returned:
        """Save what was gathered in memory, once all sinks are filled."""
        values = {part: array.values for part, array in self._arrays.items()}
        coefficients = None
        if "coefficients" in values:
            coefficients = self._run.engine.team.combine(values["coefficients"], np.add).T
            if self._targets.coefficients:
                self._targets.coefficients.save(coefficients)
        mean = None if self._targets.mean else values.get("mean")

        if not self._returns_model:
            target = self._targets.basis
            path = os.path.abspath(target.address.path) if target and target.is_dataset else None
            return Returned(None, mean, coefficients, path)

        dataset, dimensions = _describe_model(self._data, self._pod)
        if coefficients is not None:
            dataset.add(held("coefficients", coefficients, dimensions, _COEFFICIENTS))
        model = dataset.in_memory([(quantity, values[part]) for part, quantity in self._fields.items()])
        basis = values["basis"]
        if self._pod.masked_rows:
            basis = np.nan_to_num(basis)
        return Returned(basis, mean, coefficients, model)


def _record_flags(run: Session, data: Snapshots) -> None:
    """Note in the outputs what a bare basis must be used with, so that later commands can warn if it is not."""
    flags = []
    if data.center or data.mean:
        flags.append("--center")
    if data.weights:
        flags.append("--weights")
    if flags:
        run.outputs.provenance["made_with"] = " ".join(flags)


def _describe_fields(data: Snapshots, pod: Decomposition, precision: str) -> dict[str, Quantity]:
    """List the parts that have a value for each row."""
    fields = {"basis": Quantity("_modes", output_dtype(precision, pod.dtype), _describe_modes, "mode", pod.rank)}
    if data.center or data.mean:
        dtype = output_dtype(precision, data.matrix.dtype)
        fields["mean"] = Quantity("_mean", dtype, described_as("mean of {}", keep=["units"]))
    if data.weight_column:
        fields["weights"] = Quantity("_weights", np.dtype(float), described_as("weights of {}"))
    return fields


def _describe_modes(variable: Variable) -> dict[str, str]:
    own = {SOURCE_PREFIX + key: text_of(variable.attributes[key]) for key in DESCRIBING if key in variable.attributes}
    return described_as("modes of {}", units="1")(variable) | own


def _describe_model(data: Snapshots, pod: Decomposition) -> tuple[Dataset, tuple[str, str]]:
    """Return the model with all its small arrays, and the dimensions of its coefficients."""
    attributes = {"title": "POD model", **model_attributes(data.layout, data.count), **data.attributes}
    attributes["discarded"] = math.hypot(data.lost, pod.discarded)
    attributes["centered"] = np.int32(data.center or attributes.get("centered", 0))
    if data.weights and not data.weight_column:
        attributes["mass_matrix"] = data.weights.name

    dataset = Dataset(data.layout, attributes)
    dataset.add(held("mode", np.arange(pod.rank, dtype=np.int32), ("mode",), {"long_name": "mode number"}))
    dataset.add(held("singular_values", pod.singular_values[: pod.rank], ("mode",), {"long_name": "singular values"}))
    snapshot_dimension = "" if data.merged else dataset.add_series(data.count)
    return dataset, ("mode", snapshot_dimension)
