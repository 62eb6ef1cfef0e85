"""Models and new snapshots as one matrix, whose POD is that of all the snapshots that they stand for.

A model of N snapshots with the modes U, singular values sigma and mean a adds the columns U diag(sigma). If the models
are centred and c is the mean of everything, it also adds sqrt(N) (a - c), and new snapshots Y add Y - c.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse, Storage, double, length, shifted, split
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import Offset, Scaled, View
from ..errors import QdeimError
from ..fields.aligning import shown
from ..fields.joining import COLUMNS, joined
from ..fields.layout import Layout
from .model import Model

_PIECE_BYTES = 2 << 20


@dataclass(frozen=True)
class Snapshots:
    """What is to be decomposed. `matrix` stands for `count` snapshots, and has `mean` already taken from it."""

    matrix: Matrix
    layout: Layout
    count: int
    center: bool = False
    mean: Matrix | None = None
    weights: Matrix | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)
    merged: bool = False  # some columns stand for the snapshots of models, so there are no coefficients

    @property
    def lost(self) -> float:
        """What those models had discarded."""
        return float(self.attributes.get("discarded", 0))

    @property
    def weight_column(self) -> Matrix | None:
        """The weights, unless they are a mass matrix."""
        return None if isinstance(self.weights, Sparse) else self.weights


def merged(
    engine: Engine, models: Sequence[Model], new: Matrix | None, mean: Matrix | None, weights: Matrix | None
) -> Snapshots:
    """`mean` and `weights` are the user's. They must be the first model's own, unless that is a mass matrix."""
    first, centered = models[0], bool(models[0].number("centered"))
    new = new and stage(engine, new)
    engine.slab(new or first.basis)
    if first.lacks and not isinstance(weights, Sparse):
        raise QdeimError(f"{first.basis.name}: was made with a mass matrix, which it does not hold; give --weights")
    if weights and not first.lacks:
        _require_same(engine, weights.name, "weights", weights, first, first.weights)
    if mean:
        _require_same(engine, mean.name, "offset", mean, first, None if centered else first.mean)
    for model in models[1:]:
        _require_alike(engine, model, first)

    counts = [int(model.number("snapshots")) for model in models]
    parts: list[Matrix] = [_Stretched(model) for model in models]
    offset = first.mean
    if centered:
        means = [(model.mean, count) for model, count in zip(models, counts, strict=True) if model.mean]
        offset = stage(engine, _Mean([*means, *([(new, 1)] if new else [])]))
        parts += [Scaled(Offset(own, offset), math.sqrt(count)) for own, count in means]
    if new:
        parts.insert(0, Offset(new, offset) if offset else new)
    matrix = joined(parts, COLUMNS)
    matrix.precision = max(part.precision for part in parts)
    attributes = {key: first.attributes[key] for key in ("centered", "matrix_shape") if key in first.attributes}
    attributes["discarded"] = math.hypot(*(model.number("discarded") for model in models))
    count = sum(counts) + (new.shape[1] if new else 0)
    return Snapshots(matrix, first.layout, count, False, offset, weights or first.weights, attributes, merged=True)


class _Stretched(View):
    """U diag(sigma)."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.basis)
        self._sigma = np.asarray(model.singular_values)

    def read(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.source.read(rows, columns) * self._sigma[columns])


class _Mean(Matrix):
    """The mean of the columns of several matrices, where each column counts as often as is given for its matrix."""

    def __init__(self, parts: list[tuple[Matrix, int]]) -> None:
        dtype = double(*(matrix.dtype for matrix, _ in parts))
        super().__init__(parts[0][0].name, (parts[0][0].shape[0], 1), dtype, Storage(costly=True))
        self._parts, self._total = parts, sum(matrix.shape[1] * count for matrix, count in parts)

    def read(self, rows: slice, columns: slice) -> Array:
        sums = np.empty((length(rows), len(self._parts)), self.dtype)
        for place, (matrix, count) in enumerate(self._parts):
            for piece in split(rows, 1 + _PIECE_BYTES // matrix.row_bytes):
                sums[shifted(piece, -rows.start), place] = matrix.read_rows(piece).sum(axis=1) * (count / self._total)
        # A gap must not spread through the mean to its whole row, which would then pass for a masked one.
        present = np.isfinite(sums)
        return np.where(present.any(axis=1), sums.sum(axis=1, where=present), np.nan)[:, None]


def _require_alike(engine: Engine, model: Model, first: Model) -> None:
    name, variables = model.basis.name, (model.layout.variables, first.layout.variables)
    grids = ["; ".join(f"{variable.name} {shown(variable)}" for variable in each) for each in variables]
    if grids[0] != grids[1]:
        raise QdeimError(f"{name}: holds {grids[0]}, but {first.basis.name} holds {grids[1]}; they cannot be merged")
    for mine, theirs in zip(*variables, strict=True):
        for own in mine.coordinates:
            for other in (other for other in theirs.coordinates if other.name == own.name):
                if not np.array_equal(own.all(), other.all(), equal_nan=own.kind != "label"):
                    raise QdeimError(f"{name}: its coordinate {own.name} differs from that of {first.basis.name}")
    if (model.number("centered"), model.lacks) != (first.number("centered"), first.lacks):
        raise QdeimError(f"{name}: is not centred and weighted as {first.basis.name} is; they cannot be merged")
    _require_same(engine, name, "weights", model.weights, first, first.weights)
    if not first.number("centered"):
        _require_same(engine, name, "offset", model.mean, first, first.mean)


def _require_same(engine: Engine, name: str, what: str, given: Matrix | None, model: Model, own: Matrix | None) -> None:
    """Masked rows, in which a model may hold anything, are not compared."""
    same = given is None and own is None
    if given and own and given.shape == own.shape:
        pairs = ((given.read_rows(rows), own.read_rows(rows)) for rows in split(engine.slab(own), 1 << 16))
        same = not any((abs(mine - theirs) > 1e-12 * abs(theirs)).any() for mine, theirs in pairs)
    if not engine.team.combine(same, min):
        raise QdeimError(f"{name}: differs from the {what} of {model.basis.name}, which a model keeps as it grows")
