"""The best approximation of snapshots in a basis, from which the error of any other follows without cancellation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, double
from ..engine.orders import Order, Patch, Sums
from ..engine.staging import Sink, stage
from ..engine.views import WithGaps
from ..linalg.dense import EPS, adjoint, column_squares, gram_factor, triangle
from ..linalg.geometry import Geometry, unit_scale
from ..linalg.inner_product import InnerProduct
from ..preprocessing.offset import Offset
from .gaps import ZeroFilled, separate_gaps
from .rebuilding import Operands, Rebuilt, Squares, rebuild

_MAX_SWEEPS = 4
_TOLERABLE_CANCELLATION = 1e-4
_SAFE_SQUARES = (1e-200, 1e200)

# The m x N coefficients to start from. In a sweep by snapshots, a function may find them from each panel instead.
Guess = Array | Callable[[Block, slice], Array]


@dataclass(frozen=True)
class Fitting:
    """Snapshots, and the model to fit them with. `basis` is unweighted; `geometry` is that of the weighted basis."""

    basis: Matrix
    geometry: Geometry
    snapshots: Matrix
    offset: Offset
    inner: InnerProduct
    starts: Sequence[int]  # each variable's first row, and then n
    has_gaps: bool = False  # then only `measure_errors` applies, in a sweep by rows
    unweighted_too: bool = False  # prepare for `Fit.rmse` although there are weights; in a sweep by rows


@dataclass(frozen=True)
class Consumers:
    """What the sweep feeds with the guess's approximation."""

    fields: Sink | None = None
    pinned: Array = field(default_factory=lambda: np.empty(0, int))  # rows where `fields` gets the snapshots' values
    row_errors: Sink | None = None  # each row's root-mean-square error, for a sweep by rows only


class PlainProducts(NamedTuple):
    """Products over the unmasked rows, without the weights."""

    overlap: Array  # m x N: U* times the error
    gram: Array  # U*U


@dataclass(frozen=True)
class Measurement:
    """What one sweep finds of m x N coefficients. Values were multiplied by `scale` to keep their squares in range."""

    coefficients: Array
    squares: Squares
    present_rows: Array  # how many of each variable's rows are not masked
    lost: Array  # the part of the whitened basis's Gram matrix that lies in masked rows
    scale: float
    plain: PlainProducts | None = None

    @property
    def counts(self) -> Array:
        """How many values were compared, variables x N."""
        return np.asarray(self.present_rows[:, None] - self.squares.gaps)

    @property
    def has_values(self) -> Array:
        """Whether each of the N snapshots had any value to compare."""
        return np.asarray(self.counts.any(axis=0))

    @property
    def relative_error(self) -> float:
        """The error over the snapshots, in the Frobenius norm. Zero snapshots, reproduced, have no error."""
        errors = self.squares.errors.sum()
        return float(np.sqrt(errors / self.squares.norms.sum())) if errors else 0.0


@dataclass(frozen=True)
class Fit:
    """Norms are per snapshot, over the unmasked rows, and multiplied by `scale` to keep their squares in range."""

    coefficients: Array
    residuals: Array
    norms: Array
    factor: Array  # triangular, with R*R = U*U on the unmasked rows
    guess: Measurement
    latest: Measurement  # whose errors are small enough not to hide the residuals

    @property
    def scale(self) -> float:
        return self.guess.scale

    def errors(self, coefficients: Array) -> Array:
        """Find each snapshot's error with these coefficients of the leading modes, by Pythagoras."""
        difference = self.coefficients.astype(double(self.coefficients.dtype, coefficients.dtype))
        difference[: len(coefficients)] -= coefficients
        return np.asarray(np.sqrt(self.residuals**2 + column_squares(self.factor @ difference * self.scale)))

    def rmse(self, coefficients: Array) -> float:
        """Find the root-mean-square error with these coefficients. A weighted fit must be `unweighted_too`."""
        latest = self.latest
        if latest.plain is None:
            square = np.sum(self.errors(coefficients) ** 2)
        else:
            step = latest.coefficients.astype(double(latest.coefficients.dtype, coefficients.dtype))
            step[: len(coefficients)] -= coefficients
            step *= self.scale
            square = (
                latest.squares.plain.sum() + np.vdot(step, 2 * latest.plain.overlap + latest.plain.gram @ step).real
            )
        return float(np.sqrt(max(square, 0) / latest.counts.sum()) / self.scale)

    def best_errors(self, rank: int) -> Array:
        """Find each snapshot's error under the orthogonal projection onto the leading modes."""
        dropped = self.factor[rank:] @ self.coefficients * self.scale
        return np.asarray(np.sqrt(self.residuals**2 + column_squares(dropped)))

    def relative(self, errors: Array) -> float:
        """Relate the errors to the snapshots, in the Frobenius norm. Zero snapshots, reproduced, have no error."""
        return float(np.linalg.norm(errors) / np.linalg.norm(self.norms)) if errors.any() else 0.0

    def relative_each(self, errors: Array) -> Array:
        """Relate each error to its own snapshot. One that is zero is compared with the largest."""
        return np.asarray(errors / np.where(self.norms > 0, self.norms, self.norms.max() or 1.0))


def fit(order: Order, fitting: Fitting, guess: Guess, consumers: Consumers | None = None) -> Fit:
    """Solve the least-squares problem by correcting `guess`.

    That takes one sweep, unless the guess is so poor that its error hides the best one.
    """
    modes = fitting.basis.shape[1]
    first = measure_errors(order, fitting, guess, consumers)
    latest = first
    coefficients, residuals = _correct(latest, fitting.geometry)
    for _ in range(_MAX_SWEEPS - 1):
        if _is_accurate(residuals, latest.squares):
            break
        latest = _measure(order, fitting, coefficients, first.scale)
        coefficients, residuals = _correct(latest, fitting.geometry)

    factor = fitting.geometry.stretch(np.eye(modes))
    if first.lost.any():
        factor = triangle(gram_factor(np.eye(modes) - first.lost).factor @ factor)
    return Fit(coefficients, np.sqrt(residuals), np.sqrt(first.squares.norms.sum(axis=0)), factor, first, latest)


def measure_errors(order: Order, fitting: Fitting, guess: Guess, consumers: Consumers | None = None) -> Measurement:
    """Measure the errors of `guess` in one sweep, unless their squares leave the range and must be scaled."""
    engine = order.engine
    modes = fitting.basis.shape[1]
    engine.require(8 * order.count * fitting.basis.row_bytes, f"fitting {modes} modes to {order.count} snapshots")
    measured = _measure(order, fitting, guess, 1.0, consumers)
    if _SAFE_SQUARES[0] < measured.squares.norms.sum() < _SAFE_SQUARES[1]:
        return measured
    values = ZeroFilled(fitting.snapshots) if fitting.has_gaps else stage(engine, fitting.snapshots)
    return _measure(order, fitting, guess, unit_scale(engine, values), consumers)


def _correct(measured: Measurement, geometry: Geometry) -> tuple[Array, Array]:
    """Return the best coefficients, and the squares of their residuals."""
    identity = np.eye(len(measured.coefficients))
    whitening = geometry.whiten(identity)
    overlap = adjoint(whitening) @ measured.squares.overlap
    step = np.linalg.lstsq(identity - measured.lost, overlap)[0] if measured.lost.any() else overlap
    gain = np.einsum("ij,ij->j", overlap.conj(), step).real
    residuals = np.maximum(measured.squares.errors.sum(axis=0) - gain, 0)
    return measured.coefficients + whitening @ step / measured.scale, residuals


def _is_accurate(residuals: Array, squares: Squares) -> bool:
    """Tell whether each residual survived its subtraction from the error, or the error is mere rounding."""
    errors = squares.errors.sum(axis=0)
    survived = residuals >= _TOLERABLE_CANCELLATION * errors
    is_rounding = errors <= (20 * EPS) ** 2 * squares.norms.sum(axis=0)
    return bool((survived | is_rounding).all())


def _measure(
    order: Order, fitting: Fitting, guess: Guess, scale: float, consumers: Consumers | None = None
) -> Measurement:
    """Rebuild all snapshots from the guess in one sweep."""
    wanted = consumers or Consumers()
    whitening = fitting.geometry.whiten(np.eye(fitting.basis.shape[1]))

    def visit(patch: Patch) -> Sums:
        basis, mean, weights = patch.narrow
        data = patch.snapshots
        assert basis and data
        missing = None
        if fitting.has_gaps:
            data, missing = separate_gaps(fitting.snapshots, data, basis, has_mean=mean is not None)
        roots = fitting.inner.roots_in_block(weights, data)
        operands = Operands.of(basis, data, mean, roots, fitting.starts, fitting.offset.phases_of(patch.columns))
        if missing is not None:
            operands = operands.with_gaps(missing)
        coefficients = guess(data, patch.columns) if callable(guess) else guess[:, patch.columns]
        by_row = wanted.row_errors is not None
        rebuilt = rebuild(operands, coefficients, scale, wanted.fields is not None, by_row, fitting.unweighted_too)

        if wanted.fields and rebuilt.fields is not None:
            _pin(rebuilt.fields, data, missing, wanted.pinned)
            order.write(wanted.fields, data.start, patch.columns, rebuilt.fields)
        if wanted.row_errors:
            wanted.row_errors.write(data.start, _row_errors(rebuilt, operands, scale))
        left_out = operands.left_out @ whitening
        found = (coefficients,) if callable(guess) else ()
        common: tuple[Array, ...] = (operands.count_present(), adjoint(left_out) @ left_out)
        if rebuilt.plain_overlap is not None:
            common += PlainProducts(rebuilt.plain_overlap, adjoint(operands.basis) @ operands.basis)
        return Sums((*rebuilt.squares, *found), common)

    narrow = [fitting.basis, fitting.offset.means, fitting.inner.column]
    snapshots = WithGaps(fitting.snapshots) if fitting.has_gaps else fitting.snapshots
    sums = order.sweep("Measuring errors", narrow, snapshots, visit)
    squares = Squares(*sums.by_snapshot[: len(Squares._fields)])
    present_rows, lost, *products = sums.common
    coefficients = sums.by_snapshot[-1] if callable(guess) else guess
    plain = PlainProducts(*products) if products else None
    return Measurement(coefficients, squares, present_rows, lost, scale, plain)


def _pin(fields: Array, data: Block, missing: Array | None, ids: Array) -> None:
    """Copy the snapshots' given values in the rows `ids` into a patch of the fields."""
    rows = ids[(ids >= data.start) & (ids < data.rows.stop)] - data.start
    if missing is None:
        fields[rows] = data.values[rows]
    else:
        fields[rows] = np.where(missing[rows], fields[rows], data.values[rows])


def _row_errors(rebuilt: Rebuilt, operands: Operands, scale: float) -> Array:
    """Return a column of root-mean-square errors. Squares that overflowed are left blank for the next sweep."""
    assert rebuilt.row_squares is not None
    counts = operands.snapshots.shape[1]
    if operands.gaps is not None:
        counts = counts - operands.gaps.sum(axis=1)
    with np.errstate(invalid="ignore"):  # a row may have no value
        errors = np.sqrt(rebuilt.row_squares / counts) / scale
    return np.where(~operands.masked & np.isfinite(errors), errors, np.nan)[:, None]
