"""Where the results of `pod` go: to a model, to a bare basis with files beside it, or back to a Python caller."""

import math
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..decomposition.sides import SnapshotSide
from ..engine.matrix import Array
from ..engine.staging import Sink
from ..errors import QdeimError, UsageError
from ..formats.arrays.memory import Contents
from ..formats.output.sinks import Sinks
from ..formats.output.target import Target
from ..model.cycles import CycleDetector, CycleHint
from ..model.fitting import FittedModel, Training
from ..results.result import HeldResult, NamedSinks, Result, open_result
from .options import Output
from .session import Session


class PodTargets(NamedTuple):
    """The files that the user named."""

    basis: Target | None
    mean: Target | None
    weights: Target | None
    coefficients: Target | None

    @property
    def model_path(self) -> str | None:
        """The path of the basis's file, if that is a model."""
        if self.basis and self.basis.is_dataset:
            return os.path.abspath(self.basis.address.path)
        return None


class Returned(NamedTuple):
    """What the writing gives back. An array that went only to a file is None."""

    residual: float | None
    basis: Array | None
    mean: Array | None
    coefficients: Array | None
    model: Contents | str | None
    hint: CycleHint


def reserve_targets(run: Session, basis: Output, mean: Output, weights: Output, coefficients: Output) -> PodTargets:
    return PodTargets(
        run.outputs.field(basis, "basis"),
        run.outputs.field(mean, "mean"),
        run.outputs.field(weights, "weights"),
        run.outputs.array(coefficients, "coefficients"),
    )


def allow_replacing(run: Session, targets: PodTargets, model: object) -> None:
    """Let the new model take the place of one that it updates, and wait for other runs that do the same."""
    if targets.basis is None or targets.model_path is None:
        return
    for source in model if isinstance(model, list | tuple) else [model]:
        path = source.as_source() if hasattr(source, "as_source") else source
        if isinstance(path, str | os.PathLike):
            run.outputs.may_replace(targets.basis.address, os.fspath(path))


def require_writable(targets: PodTargets, training: Training) -> None:
    """Refuse a file for a part that the model will not have."""
    if targets.weights and not training.inner.column:
        raise QdeimError("--save-weights writes a vector of weights, and there are none, or a mass matrix")
    if targets.coefficients and training.is_merged:
        raise UsageError("--coefficients needs all the snapshots, and a model no longer has them")


def write_model(
    run: Session, fitted: FittedModel, targets: PodTargets, in_single: bool, canvas: Sink | None
) -> Returned:
    """Compute the modes, and stream each part to every place that it goes to. The canvas sees the modes too."""
    _record_flags(run, fitted.training)
    if fitted.training.offset.cycle and targets.basis and not targets.model_path:
        run.host.warn("a bare basis does not hold the means of --cycle; project and compare need a .nc model for those")
    result = fitted.describe(in_single)
    returns_model = run.host.wants_arrays and targets.basis is None
    held = _hold_parts(run, result, targets, returns_model)
    sinks = _join_sinks(
        held.sinks,
        open_result(result, targets.basis),
        _open_alone(result, "mean", targets.mean),
        _open_alone(result, "weights", targets.weights),
        {"basis": canvas} if canvas else {},
    )
    detector = _open_detector(fitted, writes_coefficients="coefficients" in sinks)
    if detector:
        sinks = _join_sinks(sinks, {"coefficients": detector})
    marks_masked_rows = returns_model or targets.model_path is not None
    residual = fitted.write(sinks, math.nan if marks_masked_rows else 0.0)

    coefficients = held.array("coefficients")
    if targets.coefficients and coefficients is not None:
        targets.coefficients.save(coefficients)
    basis = held.array("basis")
    if basis is not None and fitted.pod.masked_rows:
        basis = np.nan_to_num(basis)
    mean = None if targets.mean else held.array("mean")
    model = held.contents() if returns_model else targets.model_path
    hint = detector.find_hint(run.engine.team, fitted.discarded) if detector else CycleHint()
    return Returned(residual, basis, mean, coefficients, model, hint)


def _open_detector(fitted: FittedModel, writes_coefficients: bool) -> CycleDetector | None:
    """Look for a cycle that was left in the snapshots, unless their coefficients would cost a sweep."""
    training = fitted.training
    pod = fitted.pod
    is_free = writes_coefficients or not isinstance(pod.side, SnapshotSide)
    if training.is_merged or training.offset.cycle or not is_free:
        return None
    return CycleDetector.open(training.layout, pod.singular_values[: pod.rank], pod.dtype)


def _record_flags(run: Session, training: Training) -> None:
    """Note in the outputs what a bare basis must be used with, so that later commands can warn if it is not."""
    flags = []
    if training.has_mean:
        flags.append("--center")
    if training.inner.is_weighted:
        flags.append("--weights")
    if flags:
        run.outputs.provenance["made_with"] = " ".join(flags)


def _hold_parts(run: Session, result: Result, targets: PodTargets, returns_model: bool) -> HeldResult:
    """Make room in memory for what is returned, and for coefficients that are saved whole."""
    names = [*result.quantities, *result.tables] if returns_model else []
    if run.host.wants_arrays and targets.mean is None and "mean" in result.quantities:
        names.append("mean")
    if targets.coefficients:
        table = result.tables["coefficients"]
        run.engine.require(3 * math.prod(table.shape) * table.dtype.itemsize, "--coefficients")
        names.append("coefficients")
    return HeldResult(result, dict.fromkeys(names), run.engine.team)


def _open_alone(result: Result, name: str, target: Target | None) -> NamedSinks:
    """Open a file of its own for one of the result's quantities."""
    if name not in result.quantities:
        return {}
    quantity = result.quantities[name]
    axes = [entry for entry in result.known if entry.name == quantity.dimension]
    return open_result(Result(result.layout, {"title": f"The {name} of a POD"}, {name: quantity}, known=axes), target)


def _join_sinks(*destinations: Mapping[str, Sink]) -> NamedSinks:
    names = {name for destination in destinations for name in destination}
    return {name: Sinks(*(destination.get(name) for destination in destinations)) for name in names}
