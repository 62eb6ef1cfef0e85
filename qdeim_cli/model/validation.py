"""What a model's errors will be on new snapshots, from what it remembers of the old ones."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..approximation.deviations import Uncertainty, UncertaintyGroup, find_floors
from ..approximation.estimate import group_by_pattern
from ..approximation.validation import FOLDS, Folds, Readout, find_gain
from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix
from ..engine.resources import format_size
from ..engine.sweep import Engine
from ..engine.views import scaled
from ..linalg.dense import adjoint
from .model import History, Model

_BARE = "a bare basis has no record of its snapshots, as a .nc model has"
_COPIES = 5  # of the coefficients
_MOST_PATTERNS = 16  # of missing readings that are validated; the most common ones stand for the rest


class Validated(NamedTuple):
    """The errors to expect on snapshots that the model has not seen."""

    error: float | None = None  # in the W-norm, over the anomaly's
    rmse: float | None = None  # in the data's units; several variables have no common one
    obstacle: str | None = None  # why there is no error
    baseline_rmse: float | None = None  # of the model's mean, with no sensor

    @property
    def excuse(self) -> str | None:
        """The obstacle, if it is worth reporting. Nobody expects a validated error of a bare basis."""
        return None if self.obstacle == _BARE else self.obstacle

    def as_fields(self) -> dict[str, Any]:
        """Name the figures as the commands' results do."""
        return {"validated_error": self.error, "validated_rmse": self.rmse, "why_not_validated": self.excuse}


class _ResidualSums(NamedTuple):
    """Sums over the unmasked rows of the stored residuals, in units of sigma_1."""

    rows: int
    squares: float
    weighted_squares: float


def find_obstacle(engine: Engine, model: Model) -> str | None:
    """Say why the model cannot be validated, or return None if it can."""
    if model.is_bare:
        return _BARE
    if model.history is None:
        return model.why_no_history
    if model.snapshots < FOLDS:
        return f"that takes at least {FOLDS} snapshots"
    needed = _COPIES * model.snapshots * model.history.basis.row_bytes
    if needed > engine.memory:
        return f"that needs --memory {format_size(needed)} or more"
    return None


def open_validation(engine: Engine, model: Model) -> Callable[..., Validated]:
    """Return a function that takes what `Validator.validate` does, and gives the errors or why there are none."""
    obstacle = find_obstacle(engine, model)
    if obstacle:
        return lambda ids, noise, present=None: Validated(obstacle=obstacle)
    return Validator(engine, model).validate


class Validator:
    """Validates one model, for which `find_obstacle` finds nothing, with any sets of sensors.

    It works in units of sigma_1, so that squares stay in range.
    """

    def __init__(self, engine: Engine, model: Model) -> None:
        assert model.history is not None and model.singular_values is not None
        self._engine = engine
        self._model = model
        self._history: History = model.history
        self._unit = float(model.singular_values[0])
        coefficients = self._history.read_coefficients() / self._unit
        self._folds = Folds(coefficients, self._history.read_phases(), used=model.basis.shape[1])

    @cached_property
    def _residual_sums(self) -> _ResidualSums:
        inner = self._model.inner

        def visit(block: Block) -> _ResidualSums:
            squares = (block.values[:, 0] / self._unit) ** 2
            weighted = float(inner.diagonal(block.ids) @ squares)
            return _ResidualSums(len(squares) - block.masked_count, float(squares.sum()), weighted)

        return _ResidualSums(*self._engine.sweep("Residuals", [self._history.residuals], visit))

    @cached_property
    def _fitted_residual(self) -> float:
        """The mean squared W-norm of the residual, on the snapshots that the model was fitted to."""
        return (self._model.discarded / self._unit) ** 2 / self._model.snapshots

    @cached_property
    def _residual_factor(self) -> float:
        """What turns the stored residuals into those of new snapshots.

        They are differences of squares, so their sum is taken from `discarded`, which rounding does not blur.
        """
        stored = self._residual_sums.weighted_squares
        if not stored:
            return 0.0
        return math.sqrt(self._folds.inflation * self._fitted_residual / stored)

    @cached_property
    def _plain_gram(self) -> Array:
        """U*U, without the weights."""
        basis = self._history.basis
        if not self._model.inner.is_weighted:
            return np.eye(basis.shape[1])
        return self._engine.sweep("Validating", [basis], lambda block: adjoint(block.values) @ block.values)

    def _read_sensors(self, ids: Array, noise: Matrix | None) -> Readout:
        def column(matrix: Matrix) -> Array:
            values, _ = self._engine.gather(matrix, ids)
            return np.asarray(values[:, 0] / self._unit)

        rows, _ = self._engine.gather(self._history.basis, ids)
        roots = self._model.inner.gather_roots(self._engine, ids)[:, 0]
        residuals = self._residual_factor * column(self._history.residuals)
        return Readout(rows, roots, residuals, column(noise) if noise else None)

    def validate(self, ids: Array, noise: Matrix | None, present: Array | None = None) -> Validated:
        """Find the errors with sensors in these rows. `present` is K x N, and tells which readings there were."""
        readout = self._read_sensors(ids, noise)
        patterns = _list_patterns(present, len(ids), 1)[:_MOST_PATTERNS]
        shares = np.array([len(columns) for _, columns in patterns]) / sum(len(columns) for _, columns in patterns)
        covariance = np.zeros(())
        for share, (used, _) in zip(shares, patterns, strict=True):
            covariance = covariance + share * np.add(*self._folds.find_error(readout.pick(used)))

        squared_error = covariance.trace().real + self._folds.inflation * self._fitted_residual
        error = math.sqrt(squared_error / (self._folds.energy + self._fitted_residual))
        if len(self._model.layout.variables) > 1:
            return Validated(error)
        return Validated(error, self._find_rmse(covariance), baseline_rmse=self._baseline_rmse)

    def _find_rmse(self, covariance: Array) -> float:
        """Turn the m x m covariance of the error in the coefficients into the fields' error, in the data's units."""
        sums = self._residual_sums
        plain_square = np.vdot(covariance, self._plain_gram).real + self._residual_factor**2 * sums.squares
        return self._unit * math.sqrt(max(plain_square, 0) / sums.rows)

    @cached_property
    def _baseline_rmse(self) -> float | None:
        """The error of the model's mean on new snapshots, or None if it has no mean."""
        if self._model.offset.means is None:
            return None
        return self._find_rmse(self._folds.covariance)

    def find_uncertainty(self, ids: Array, noise: Matrix | None, present: Array | None, count: int) -> Uncertainty:
        """Find the standard deviations of `count` rebuilt fields, which hold on new snapshots.

        They are the estimate's own, widened by as much as cross-validation finds them too narrow, and the residual's.
        """
        readout = self._read_sensors(ids, noise)
        patterns = _list_patterns(present, len(ids), count)
        gains = [find_gain(readout.pick(used), self._folds.prior) for used, _ in patterns]

        widening = 1.0
        for (used, _), gain in zip(patterns, gains, strict=True):
            if gain.root.any():  # the most common pattern that leaves something unknown
                validated = self._folds.find_error(readout.pick(used)).from_coefficients.trace().real
                widening = math.sqrt(validated) / float(np.linalg.norm(gain.root))
                break

        groups = []
        for (used, columns), gain in zip(patterns, gains, strict=True):
            root = self._unit * np.hstack([widening * gain.root, gain.matrix * readout.residuals[used]])
            is_exact = noise is None and used.sum() <= self._model.basis.shape[1]
            groups.append(UncertaintyGroup(columns, root, ids[used] if is_exact else ids[:0]))
        uncertainty = Uncertainty(groups, scaled(self._history.residuals, self._residual_factor))
        if self._model.attributes.get("standardized") == "row":  # no row's size then says anything of another's
            return uncertainty
        starts = np.array(self._model.layout.starts[:-1])
        floors = find_floors(self._engine, self._model.basis, uncertainty, starts, self._model.snapshots)
        return uncertainty._replace(floors=floors)


def _list_patterns(present: Array | None, sensors: int, count: int) -> list[tuple[Array, Array]]:
    """List each distinct set of readings with the snapshots that have it, the most common first."""
    if present is None or not present.shape[1]:
        return [(np.ones(sensors, bool), np.arange(count))]
    return sorted(group_by_pattern(present), key=lambda pattern: -len(pattern[1]))
