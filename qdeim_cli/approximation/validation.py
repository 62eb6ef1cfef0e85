"""The error on snapshots that a model has not seen, by cross-validation on its own coefficients.

A snapshot is U a plus a *residual*, which the kept modes miss. Each *fold* leaves out a block of consecutive snapshots,
learns the covariance of a from the others, and estimates the block's a from the same sensors. The residual adds to the
error twice: by its own size, and as noise in the readings.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import adjoint, triangle
from ..preprocessing.centring import centre_by_phase
from .estimate import posterior

FOLDS = 6
_LEAST_FREEDOM = 0.25  # of a block that the modes nearly fit exactly, whose residual would grow without bound
_NEGLIGIBLE = 1e-10  # a variance of whitened coefficients that is only rounding


class Readout(NamedTuple):
    """K sensors, of a basis with m modes."""

    rows: Array  # K x m, of U
    roots: Array  # K: the square roots of their weights, which a least-squares fit uses
    residuals: Array  # K: the root mean square of the residual there
    noise: Array | None  # K: their own standard deviations

    def pick(self, used: Array) -> "Readout":
        return Readout(
            self.rows[used], self.roots[used], self.residuals[used], None if self.noise is None else self.noise[used]
        )


class Gain(NamedTuple):
    """How an estimate comes about."""

    matrix: Array  # takes K anomalies to the coefficients
    root: Array  # of the covariance that the estimate itself expects of its error


class ErrorCovariance(NamedTuple):
    """The m x m covariance of the error in the coefficients, by its cause."""

    from_coefficients: Array  # with that from the sensors' own noise
    from_residuals: Array


class _Fold(NamedTuple):
    prior: Array  # a root of the covariance of the used modes' coefficients, from the other blocks
    tested: Array  # m x b: a root of the block's own, times its share of the snapshots
    share: float


def find_gain(readout: Readout, prior: Array) -> Gain:
    """Make the estimate of least expected error, for coefficients whose covariance has the root `prior`."""
    count = len(readout.rows)
    if not count or not prior.shape[1]:
        return Gain(np.zeros((len(prior), count)), prior)
    rows = readout.rows[:, : len(prior)] @ prior
    ones = np.ones(prior.shape[1])
    if readout.noise is None:
        known = posterior(rows * readout.roots[:, None], ones, np.zeros(count))
        return Gain(prior @ known.fit(np.diag(readout.roots)), prior @ known.root)
    known = posterior(rows, ones, readout.noise)
    return Gain(prior @ known.fit(np.eye(count)), prior @ known.root)


class Folds:
    """The folds of m x N coefficients, whose rows are orthogonal. Estimates use the first `used` modes.

    `phases` numbers, for each snapshot, the mean that was subtracted from it. It is None if none was.
    """

    def __init__(self, coefficients: Array, phases: Array | None, used: int) -> None:
        self._count = coefficients.shape[1]
        self._phases = phases
        self._used = used
        self._deviations = np.linalg.norm(coefficients, axis=1) / np.sqrt(self._count)
        self._whitened = coefficients / self._deviations[:, None]
        self._blocks = np.array_split(np.arange(self._count), FOLDS)

    @property
    def prior(self) -> Array:
        """A root of the covariance of the used modes' coefficients, from all snapshots."""
        return np.diag(self._deviations[: self._used])

    @cached_property
    def inflation(self) -> float:
        """How much larger the squared residual is on new snapshots than on those that the modes were fitted to.

        A row's modes are its regression on the coefficients. Leaving a block out of a regression multiplies the block's
        residual by (I - H)^-1, where H is the block's part of the hat matrix.
        """
        regressors = self._whitened / np.sqrt(self._count)
        if self._phases is not None:
            indicators = self._phases == np.unique(self._phases)[:, None]
            regressors = np.vstack([regressors, indicators / np.sqrt(indicators.sum(axis=1, keepdims=True))])
        fitted = left_out = 0.0
        for block in self._blocks:
            own = regressors[:, block]
            leverages = np.linalg.eigvalsh(own @ adjoint(own) if len(own) < len(block) else adjoint(own) @ own)
            freedom = np.clip(1 - np.r_[leverages, np.zeros(len(block) - len(leverages))], 0, 1)
            fitted += freedom.sum()
            left_out += (freedom / np.maximum(freedom, _LEAST_FREEDOM) ** 2).sum()
        return left_out / fitted if fitted > 1e-6 else 1.0

    def _recentre(self, block: Array) -> tuple[Array, Array]:
        """Return the whitened coefficients of the other snapshots and of the block, minus the others' means."""
        is_known = np.ones(self._count, bool)
        is_known[block] = False
        values = self._whitened
        if self._phases is not None:
            values = centre_by_phase(values, self._phases, is_known)
        return values[:, is_known], values[:, block]

    @cached_property
    def _folds(self) -> list[_Fold]:
        folds = []
        for block in self._blocks:
            known, tested = self._recentre(block)
            known = known[: self._used]
            variances, directions = np.linalg.eigh(known @ adjoint(known) / known.shape[1])
            is_seen = variances > _NEGLIGIBLE
            prior = self._deviations[: self._used, None] * directions[:, is_seen] * np.sqrt(variances[is_seen])
            if len(block) > len(tested):  # a smaller matrix has the same covariance
                tested = adjoint(triangle(adjoint(tested)))
            folds.append(
                _Fold(prior, self._deviations[:, None] * tested / np.sqrt(self._count), len(block) / self._count)
            )
        return folds

    @cached_property
    def _left_out(self) -> Array:
        """The m x N coefficients, each minus the mean of the other blocks."""
        tested = np.hstack([self._recentre(block)[1] for block in self._blocks])
        return np.asarray(self._deviations[:, None] * tested)

    @cached_property
    def energy(self) -> float:
        """The mean squared norm of a left-out snapshot's coefficients."""
        return float(np.linalg.norm(self._left_out) ** 2 / self._count)

    @property
    def covariance(self) -> Array:
        """The m x m covariance of a left-out snapshot's coefficients, which is that of the error with no sensor."""
        return _outer(self._left_out) / self._count

    def find_error(self, readout: Readout) -> ErrorCovariance:
        """Find the covariance of the error on the left-out snapshots."""
        folds = [_Fold(self.prior, np.diag(self._deviations), 1.0)]
        # Enough exact readings need no prior, so each fold would make the same estimate, unless it lacks some modes.
        needs_prior = readout.noise is not None or len(readout.rows) < self._used
        if needs_prior or 2 * self._used > self._count:
            folds = self._folds

        modes = len(self._deviations)
        from_coefficients = np.zeros((modes, modes), self._whitened.dtype)
        from_residuals = np.zeros_like(from_coefficients)
        for prior, tested, share in folds:
            gain = np.pad(find_gain(readout, prior).matrix, ((0, modes - self._used), (0, 0)))
            from_coefficients += _outer(tested - gain @ (readout.rows @ tested))
            if readout.noise is not None:
                from_coefficients += share * _outer(gain * readout.noise)
            from_residuals += share * _outer(gain * readout.residuals)
        return ErrorCovariance(from_coefficients, from_residuals)


def _outer(root: Array) -> Array:
    return np.asarray(root @ adjoint(root))
