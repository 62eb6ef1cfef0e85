"""A low-rank fit to the given values alone, by variational Bayesian PCA (Ilin and Raiko 2010).

Each anomaly is a row's r *loadings* times a snapshot's r *scores*, plus noise. The first score is always 1, so the
first loading corrects the row's mean. Loadings and scores are Gaussian, each with a mean and a covariance, and each
mode has a prior variance that is fitted too. So a mode that the values do not determine shrinks away, and the rank is
only a cap on the work. Only the scores are kept: a sweep finds each row's loadings afresh from them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares
from .record import Record, RecordRows

_MEAN_VARIANCE = 100.0  # the prior of the first loading, so wide that a short row's mean stays uncertain
_LEAST_NOISE = 1e-13  # of the anomalies' variance; below it, the sum of squared residuals is lost to rounding
_DEAD = 1e-6  # a mode whose prior is this far below the noise is dropped
_START_SWEEPS = 3
_SETTLED = 0.004  # the relative change of the noise in one round
_MOST_ROUNDS = 80


class Gaussians(NamedTuple):
    """The beliefs about k vectors of length r."""

    means: Array  # k x r
    covariances: Array  # k x r x r

    def pack_moments(self) -> Array:
        """Return the upper triangle of each second moment, as a row. That halves the products with the mask."""
        rows, columns = np.triu_indices(self.means.shape[1])
        return np.asarray(self.covariances[:, rows, columns] + self.means[:, rows] * self.means[:, columns])


def _unpack(packed: Array, order: int) -> Array:
    """Turn upper triangles, along the last axis, into symmetric matrices."""
    rows, columns = np.triu_indices(order)
    places = np.empty((order, order), int)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return np.take(packed, places, axis=-1)


def _count_twice_off_diagonal(packed: Array, order: int) -> Array:
    """Weight upper triangles, so that a product with other ones is the trace of the matrices' product."""
    rows, columns = np.triu_indices(order)
    return np.asarray(packed * np.where(rows == columns, 1, 2))


class Prediction(NamedTuple):
    """The fit to k x N anomalies, and its own variance, which leaves out the noise."""

    means: Array
    variances: Array


@dataclass(frozen=True)
class Factors:
    scores: Gaussians  # for the N snapshots
    prior: Array  # r: the variance of each loading
    noise: float  # a variance

    @property
    def order(self) -> int:
        return len(self.prior)

    @property
    def row_bytes(self) -> int:
        """What finding the loadings holds for each row, in units of a block's six copies."""
        return 8 * self.order**2

    @cached_property
    def moments(self) -> Array:
        return self.scores.pack_moments()

    def find_loadings(self, rows: RecordRows) -> tuple[Gaussians, Array]:
        """Return the rows' loadings, and for each row the packed sum of the scores' moments over its given values."""
        summed = rows.given.astype(float) @ self.moments
        covariances = np.linalg.inv(_unpack(summed, self.order) / self.noise + np.diag(1 / self.prior))
        means = covariances @ (rows.anomalies @ self.scores.means / self.noise)[:, :, None]
        return Gaussians(means[:, :, 0], covariances), summed

    def predict_means(self, rows: RecordRows) -> Array:
        loadings, _ = self.find_loadings(rows)
        return np.asarray(loadings.means @ self.scores.means.T)

    def predict(self, rows: RecordRows) -> Prediction:
        loadings, _ = self.find_loadings(rows)
        means = loadings.means @ self.scores.means.T
        squares = _count_twice_off_diagonal(loadings.pack_moments(), self.order) @ self.moments.T
        return Prediction(means, np.maximum(squares - means**2, 0))


class _Sums(NamedTuple):
    """What a round adds up over the rows, each with its weight."""

    moments: Array  # N x packed: of the loadings, over each snapshot's given rows
    products: Array  # N x r: of the anomalies and the loadings
    all_moments: Array  # packed: of the loadings, over all rows
    rows: float
    squared_residuals: float
    values: float


def start_factors(record: Record, modes: int) -> Factors:
    """Take the scores from the leading singular vectors of the anomalies, with zeros in the gaps."""
    count = record.snapshots.shape[1]
    vectors = np.linalg.qr(np.random.default_rng(0).standard_normal((count, modes)))[0]

    def visit(rows: RecordRows) -> tuple[Array, float]:
        weighted = rows.anomalies @ vectors * rows.weights[:, None]
        return rows.anomalies.T @ weighted, float(rows.weights @ rows.given.sum(axis=1))

    for _ in range(_START_SWEEPS):
        product, values = record.sweep("Filling: a first guess", visit, result_bytes=vectors.nbytes)
        vectors, squares, _ = np.linalg.svd(product, full_matrices=False)
    means = np.column_stack([np.ones(count), vectors * np.sqrt(count)])
    prior = np.maximum(squares / max(values, 1), _LEAST_NOISE)
    return Factors(Gaussians(means, np.zeros((count, modes + 1, modes + 1))), np.r_[_MEAN_VARIANCE, prior], noise=1.0)


def fit_factors(record: Record, factors: Factors, least_rounds: int, label: str) -> Factors:
    """Improve the factors, one sweep to a round, until the noise stops falling."""
    for number in range(1, _MOST_ROUNDS + 1):
        improved = improve_factors(record, factors, f"{label}, round {number}")
        is_settled = abs(improved.noise - factors.noise) <= _SETTLED * factors.noise
        factors = improved
        if is_settled and number >= least_rounds:
            break
    return factors


def improve_factors(record: Record, factors: Factors, label: str) -> Factors:
    """Make one round: the loadings from the scores, in a sweep, and then the noise, the scores and the priors."""

    def visit(rows: RecordRows) -> _Sums:
        loadings, score_moments = factors.find_loadings(rows)
        weights = rows.weights[:, None]
        moments = loadings.pack_moments() * weights
        products = rows.anomalies.T @ (loadings.means * weights)
        squared_residuals = (
            rows.weights @ row_squares(rows.anomalies)
            - 2 * np.vdot(products, factors.scores.means)
            + np.vdot(_count_twice_off_diagonal(moments, factors.order), score_moments)
        )
        return _Sums(
            moments=rows.given.T.astype(float) @ moments,
            products=products,
            all_moments=moments.sum(axis=0),
            rows=float(rows.weights.sum()),
            squared_residuals=float(squared_residuals),
            values=float(rows.weights @ rows.given.sum(axis=1)),
        )

    sums = _Sums(*record.sweep(label, visit, row_bytes=factors.row_bytes, result_bytes=factors.moments.nbytes))
    noise = max(sums.squared_residuals / max(sums.values, 1), _LEAST_NOISE)
    scores = _find_scores(_unpack(sums.moments, factors.order), sums.products, noise)
    return _decorrelate(scores, _unpack(sums.all_moments, factors.order) / max(sums.rows, 1), noise)


def _find_scores(moments: Array, products: Array, noise: float) -> Gaussians:
    """Find each snapshot's scores, whose prior is the standard normal one. The first stays 1."""
    count, order = products.shape
    covariances = np.zeros((count, order, order))
    covariances[:, 1:, 1:] = np.linalg.inv(moments[:, 1:, 1:] / noise + np.eye(order - 1))
    evidence = (products[:, 1:] - moments[:, 1:, 0]) / noise
    means = np.ones((count, order))
    means[:, 1:] = (covariances[:, 1:, 1:] @ evidence[:, :, None])[:, :, 0]
    return Gaussians(means, covariances)


def _decorrelate(scores: Gaussians, loading_moment: Array, noise: float) -> Factors:
    """Turn the modes so that scores and loadings are both uncorrelated, which saves most of the rounds."""
    score_moment = scores.covariances.mean(axis=0) + scores.means.T @ scores.means / len(scores.means)
    lower = np.linalg.cholesky(score_moment)
    variances, directions = np.linalg.eigh((lower.T @ loading_moment @ lower)[1:, 1:])
    is_alive = variances > _DEAD * noise

    rotation = np.zeros((len(lower), 1 + is_alive.sum()))
    rotation[0, 0] = 1
    rotation[1:, 1:] = directions[:, is_alive]
    turn = np.linalg.solve(lower.T, rotation)
    turned = Gaussians(scores.means @ turn, turn.T @ scores.covariances @ turn)
    return Factors(turned, np.r_[_MEAN_VARIANCE, variances[is_alive]], noise)
