"""Models and new snapshots as one matrix, whose POD is that of all the snapshots that they stand for.

A model of N snapshots with the modes U, singular values sigma and mean a adds the columns U diag(sigma). If the models
are centred and c is the mean of everything, it also adds sqrt(N) (a - c), and new snapshots Y add Y - c.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..decomposition.pod import Origin
from ..engine.matrix import Array, Matrix, Storage, double, length, shifted, split
from ..engine.staging import stage
from ..engine.sweep import Engine, may_overflow
from ..engine.views import Scaled, View
from ..errors import QdeimError
from ..fields.aligning import shown
from ..fields.joining import COLUMNS, joined
from ..fields.layout import Variable
from ..linalg.dense import EPS
from ..linalg.inner_product import InnerProduct
from ..preprocessing.offset import Offset
from ..preprocessing.standardizing import measure_variables, norm_at_any_scale
from .cycles import refuse_cycle
from .fitting import Training
from .masks import explaining_masks
from .model import Model

_PIECE_BYTES = 2 << 20
_COLUMN_PIECE_ROWS = 1 << 16
_INHERITED = ("centered", "matrix_shape", "standardized")


class _Share(NamedTuple):
    """Columns that enter a mean, and how many snapshots each of them stands for."""

    columns: Matrix
    snapshots: int


def merge(engine: Engine, models: Sequence[Model], new: Matrix | None, offset: Offset, inner: InnerProduct) -> Training:
    """Join the models and the n x N new snapshots.

    `offset` and `inner` are the user's. Where given, they must be the first model's own, or its mass matrix.
    """
    for model in models:
        refuse_cycle(model, "it cannot be updated or merged; run pod on all the snapshots")
        _require_all_parts(model)
    first = models[0]
    sources = [model.basis for model in models]
    precisions = [model.precision for model in models]
    if new:
        sources.append(new)
        precisions.append(new.precision)
        new = stage(engine, new)
    engine.slab(new or first.basis)  # the ranks' shares follow its chunks
    _require_own_terms(engine, first, offset, inner)
    for model in models[1:]:
        _require_alike(engine, model, first)

    if not inner.is_weighted:
        inner = first.inner
    count = sum(model.snapshots for model in models) + (new.shape[1] if new else 0)

    attributes = {key: first.attributes[key] for key in _INHERITED if key in first.attributes}
    stored_precision = max(model.stored_precision for model in models)
    if stored_precision > EPS:
        attributes["stored_precision"] = stored_precision

    offset = first.offset
    origin = Origin(count)
    shifts: list[Matrix] = []
    if first.is_centred:
        means = [_Share(model.offset.means, model.snapshots) for model in models if model.offset.means]
        mean = stage(engine, _Mean([*means, _Share(new, 1)] if new else means))
        offset = Offset(mean)
        origin = Origin(count, _measure_mean(engine, mean, inner), stored_precision)
        shifts = [Scaled(offset.anomalies(share.columns), math.sqrt(share.snapshots)) for share in means]
    fresh = [offset.anomalies(new)] if new else []
    anomalies = joined([*fresh, *map(_Stretched, models), *shifts], COLUMNS)
    anomalies.precision = max(precisions)

    sizes = None
    if len(first.layout.variables) > 1 and not inner.couples_rows and "standardized" not in first.attributes:
        with explaining_masks(sources):
            sizes = _sum_variables(engine, models, [*fresh, *shifts], inner) / math.sqrt(count)
    return Training(
        anomalies=anomalies,
        layout=first.layout,
        count=count,
        offset=offset,
        inner=inner,
        attributes=attributes,
        sizes=sizes,
        origin=origin,
        parts=sources,
        lost=math.hypot(*(model.discarded for model in models)),
    )


def _measure_mean(engine: Engine, mean: Matrix, inner: InnerProduct) -> float:
    """Find the norm of the n x 1 mean under the diagonal of W, as centring does."""
    norm = 0.0
    for rows in split(engine.slab(mean), _COLUMN_PIECE_ROWS):
        values = abs(mean.read_rows(rows)[:, 0])
        values[np.isnan(values)] = 0
        if inner.is_weighted:
            values *= np.sqrt(abs(inner.diagonal(np.arange(rows.start, rows.stop))))
        norm = math.hypot(norm, norm_at_any_scale(values))
    return engine.team.combine(norm, math.hypot)


def _sum_variables(engine: Engine, models: Sequence[Model], others: list[Matrix], inner: InnerProduct) -> Array:
    """Find each variable's weighted Frobenius norm over the models' snapshots and the other columns.

    A model's modes understate a small variable, so they serve only if it has not recorded the sizes.
    """
    norms = []
    unmeasured = list(others)
    for model in models:
        if model.variable_sizes is None:
            unmeasured.append(_Stretched(model))
        else:
            norms.append(model.variable_sizes * math.sqrt(model.snapshots))
    if unmeasured:
        columns = joined(unmeasured, COLUMNS)
        sizes = measure_variables(engine, columns, models[0].layout.starts, inner, center=False)
        norms.append(sizes * math.sqrt(columns.shape[1]))
    return np.asarray(np.hypot.reduce(norms))


class _Stretched(View):
    """U diag(sigma)."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.basis)
        self._sigma = np.asarray(model.singular_values)

    def read(self, rows: slice, columns: slice) -> Array:
        return np.asarray(self.source.read(rows, columns) * self._sigma[columns])


class _Mean(Matrix):
    """The n x 1 mean of all the snapshots that some shares stand for."""

    def __init__(self, shares: list[_Share]) -> None:
        first = shares[0].columns
        dtype = double(*(share.columns.dtype for share in shares))
        super().__init__(first.name, (first.shape[0], 1), dtype, Storage(costly=True))
        self._shares = shares
        self._total = sum(matrix.shape[1] * count for matrix, count in shares)

    @may_overflow
    def read(self, rows: slice, columns: slice) -> Array:
        # Summing differences from the first mean keeps the rounding of a large mean to that of its last addition.
        rough = self._shares[0].columns.read_rows(rows)
        rough = np.where(np.isfinite(rough), rough, 0)
        sums = np.empty((length(rows), len(self._shares)), self.dtype)
        for place, (matrix, count) in enumerate(self._shares):
            fractions = np.full(matrix.shape[1], count / self._total)
            for piece in split(rows, 1 + _PIECE_BYTES // matrix.row_bytes):
                within = shifted(piece, -rows.start)
                sums[within, place] = (matrix.read_rows(piece) - rough[within]) @ fractions
        # A gap must not spread through the mean to its whole row, which would then pass for a masked one.
        present = np.isfinite(sums)
        return rough + np.where(present.any(axis=1), sums.sum(axis=1, where=present), np.nan)[:, None]


def _require_all_parts(model: Model) -> None:
    """Refuse a model whose mean or weights were cut out of its file."""
    lost = [part for part in model.omitted if part == "mean" or "mass_matrix" not in model.attributes]
    if lost:
        raise QdeimError(f"{model.basis.name}: no longer holds its {lost[0]} (NAME_{lost[0]}), so it cannot grow")


def _require_own_terms(engine: Engine, model: Model, offset: Offset, inner: InnerProduct) -> None:
    """Refuse a user's offset or weights that are not the model's."""
    if model.omitted:
        if not inner.couples_rows:
            raise QdeimError(f"{model.basis.name}: was made with a mass matrix, which it does not hold; give --weights")
    elif inner.is_weighted:
        is_same = inner.column is not None and _are_equal(engine, inner.column, model.inner.column)
        _require(is_same, inner.name, "weights", model)
    if offset.means:
        is_same = not model.is_centred and _are_equal(engine, offset.means, model.offset.means)
        _require(is_same, offset.means.name, "offset", model)


def _require_alike(engine: Engine, model: Model, first: Model) -> None:
    """Refuse a model that cannot be merged with the first."""
    name = model.basis.name
    if _show_grid(model) != _show_grid(first):
        difference = f"holds {_show_grid(model)}, but {first.basis.name} holds {_show_grid(first)}"
        raise QdeimError(f"{name}: {difference}; they cannot be merged")
    for mine, theirs in zip(model.layout.variables, first.layout.variables, strict=True):
        differing = _find_differing_coordinate(mine, theirs)
        if differing:
            raise QdeimError(f"{name}: its coordinate {differing} differs from that of {first.basis.name}")
    if model.is_centred != first.is_centred or model.omitted != first.omitted:
        raise QdeimError(f"{name}: is not centred and weighted as {first.basis.name} is; they cannot be merged")
    _require(_are_equal(engine, model.inner.column, first.inner.column), name, "weights", first)
    if not first.is_centred:
        _require(_are_equal(engine, model.offset.means, first.offset.means), name, "offset", first)


def _show_grid(model: Model) -> str:
    return "; ".join(f"{variable.name} {shown(variable)}" for variable in model.layout.variables)


def _find_differing_coordinate(mine: Variable, theirs: Variable) -> str | None:
    others = {coordinate.name: coordinate for coordinate in theirs.coordinates}
    for own in mine.coordinates:
        if own.name in others and not np.array_equal(own.all(), others[own.name].all(), equal_nan=own.kind != "label"):
            return own.name
    return None


def _are_equal(engine: Engine, given: Matrix | None, own: Matrix | None) -> bool:
    """Compare two columns, either of which may be absent. Masked rows, where a model may hold anything, are skipped."""
    if given is None or own is None:
        return given is own
    if given.shape != own.shape:
        return False
    is_equal = True
    for rows in split(engine.slab(own), _COLUMN_PIECE_ROWS):
        wanted = own.read_rows(rows)
        if (abs(given.read_rows(rows) - wanted) > 1e-12 * abs(wanted)).any():
            is_equal = False
    return engine.team.combine(is_equal, min)


def _require(is_same: bool, name: str, what: str, model: Model) -> None:
    if not is_same:
        raise QdeimError(f"{name}: differs from the {what} of {model.basis.name}, which a model keeps as it grows")
