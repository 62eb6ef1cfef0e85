"""Learns from hidden values how much to trust each piece of evidence, and how large the errors are."""

from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from .evidence import Evidence

_SCEPTICISM = 30  # hidden values that are imagined to speak against each correction, and for the plain variance


class Calibration(NamedTuple):
    trust: Array  # the factor for each candidate correction
    shares: Array  # the factor for each term of the variance

    def estimate(self, evidence: Evidence) -> Array:
        """Estimate the anomalies."""
        return np.asarray(evidence.link * (evidence.fit + evidence.corrections @ self.trust))

    def variance(self, evidence: Evidence) -> Array:
        """Estimate the variance of their errors. An entry without a link is as uncertain as its row."""
        unlinked = (1 - evidence.link**2) * evidence.row_variance
        return np.asarray(_variance_terms(evidence) @ self.shares + unlinked)


def _variance_terms(evidence: Evidence) -> Array:
    terms = [evidence.fit_variance, evidence.noise, evidence.noise * evidence.isolation]
    return np.asarray(np.column_stack(terms) * evidence.link[:, None] ** 2)


def calibrate(evidence: Evidence, truth: Array) -> Calibration:
    """Fit the corrections to the hidden anomalies, and the variance to the errors that remain."""
    plain = Calibration(np.zeros(evidence.corrections.shape[1]), shares=np.array([1.0, 1.0, 0.0]))
    if len(truth) < _SCEPTICISM:
        return plain

    # A few values that nothing could predict, such as those of a short row, must not decide the fit.
    variances = plain.variance(evidence)
    scales = 1 / np.sqrt(np.maximum(variances, 4 * np.median(variances)))
    candidates = evidence.corrections * (evidence.link * scales)[:, None]
    normal = candidates.T @ candidates
    normal += np.diag(normal.diagonal() * _SCEPTICISM / len(truth))
    trust = np.linalg.lstsq(normal, candidates.T @ ((truth - plain.estimate(evidence)) * scales))[0]
    corrected = plain._replace(trust=trust)
    return corrected._replace(shares=_fit_shares(evidence, (truth - corrected.estimate(evidence)) ** 2, plain))


def _fit_shares(evidence: Evidence, squared_errors: Array, plain: Calibration) -> Array:
    """Find the shares under which the errors are most likely, by multiplicative updates, which keep them positive."""
    terms = _variance_terms(evidence)
    shares = np.ones(terms.shape[1]) / 2
    for _ in range(40):
        variances = plain._replace(shares=shares).variance(evidence)
        relative = terms / variances[:, None]
        observed = (squared_errors / variances) @ relative + _SCEPTICISM
        expected = relative.sum(axis=0) + _SCEPTICISM
        shares *= observed / expected
        shares[0] = max(shares[0], 1)  # where few values are given, the fit's own doubt is all that there is
    return shares
