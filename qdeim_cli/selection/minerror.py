"""Sensors of least expected error: the Bayesian A-optimal design, by greedy picks and then Fedorov's exchanges.

With P = L L* the covariance of the coefficients given the chosen sensors, the expected squared error is trace(P). A
further sensor with rows B and noise covariance R lowers it by trace((B P B* + R)^-1 B P P B*).

Under other weights than the model's, the modes are not orthonormal but have a Gram matrix H = F*F. The error is then
trace(F P F*), and P H P takes the place of P P.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from ..approximation.estimate import expected_error, posterior
from ..approximation.interpolation import interpolant_at
from ..engine.matrix import Array
from ..engine.rows import Rows
from ..errors import QdeimError
from ..linalg.dense import adjoint, row_squares
from ..linalg.geometry import Geometry, measure
from ..search.candidates import Candidates, Sensors
from ..search.moments import Moments, Removals
from ..search.placement import place_sensors
from .problem import Outcome, Problem

_ROUNDING = 1e-26  # of a reading's prior variance; a sensor that repeats a chosen one must gain nothing
_DEPENDENT = 1e-13  # of the largest among a sensor's readings; a smaller one tells nothing of its own


class PosteriorCovariance:
    """P, given chosen sensors with c rows each.

    `deviations` are the m coefficients' prior standard deviations, and `norm_factor` is F, or None for the identity.
    """

    def __init__(self, deviations: Array, chosen: Sensors, norm_factor: Array | None = None) -> None:
        self._deviations = deviations
        self._norm_factor = norm_factor
        self._width = chosen.values.shape[1]
        self._rows = chosen.values.reshape(-1, len(deviations))
        self._noise = chosen.noise.ravel()
        self._posterior = posterior(self._rows, deviations, self._noise)
        self.root = self._posterior.root
        self._stretched_root = self.root if norm_factor is None else norm_factor @ self.root  # F L
        self.error = float(row_squares(self._stretched_root).sum())

    def moments(self, sensors: Sensors) -> Moments:
        """Compute B P B* + R and B P H P B* for each of n sensors."""
        count, width, modes = sensors.values.shape
        rows = sensors.values.reshape(-1, modes)
        if len(rows) > 4 * modes:  # enough rows to repay the eigenvectors, which spare them the second product
            root, lengths = self._orthogonal_root
            seen = rows @ root
            reached = seen * lengths
        else:
            seen = rows @ self.root
            reached = seen @ adjoint(self._stretched_root)

        spread = _gram_matrices(seen, count, width)
        noise_variances = sensors.noise**2 + _ROUNDING * sensors.variances(self._deviations) + 1e-300
        for reading in range(width):
            spread[reading, reading] += noise_variances[:, reading]
        return Moments(spread, _gram_matrices(reached, count, width))

    @cached_property
    def _orthogonal_root(self) -> tuple[Array, Array]:
        """A root of P whose columns are orthogonal under H, and their lengths."""
        variances, axes = np.linalg.eigh(adjoint(self._stretched_root) @ self._stretched_root)
        return self.root @ axes, np.sqrt(np.maximum(variances, 0))

    def removals(self, places: Array) -> Removals:
        """Find how P grows if the chosen sensor at each of k places is taken out."""
        roots = self._growth_roots(places)
        flat = roots.reshape(-1, len(self._deviations))
        if self._norm_factor is not None:
            flat = flat @ self._norm_factor.T
        stretched = flat.reshape(roots.shape)  # F G
        overlaps = stretched @ stretched.conj().swapaxes(1, 2)
        times_covariance = (flat @ self._stretched_root.conj()) @ self.root.T
        # (P + G G*) H (P + G G*) - P H P is the Hermitian part of G Z*, for Z = 2 P H G + G G* H G.
        partners = 2 * times_covariance.reshape(roots.shape) + overlaps @ roots
        return Removals(np.stack([roots, partners]), losses=overlaps.trace(axis1=1, axis2=2).real)

    def _growth_roots(self, places: Array) -> Array:
        """Give each place's m x c matrix G, such that the covariance without its sensor is P + G G*, as k x c x m."""
        readings = (places[:, None] * self._width + np.arange(self._width)).ravel()
        impulses = np.zeros((len(self._rows), len(readings)))
        impulses[readings, np.arange(len(readings))] = 1
        responses = self._posterior.fit(impulses)
        noisy = self._noise > 0
        misfits = (impulses - self._rows @ responses)[noisy] / self._noise[noisy, None]

        # The Gram matrix of these columns is the inverse of the readings' covariance.
        columns = np.vstack([responses / self._deviations[:, None], misfits])
        units = _orthonormalize(columns.T.reshape(len(places), self._width, -1))
        return np.asarray(units[:, :, : len(self._deviations)] * self._deviations)


def _gram_matrices(rows: Array, count: int, width: int) -> Array:
    """Multiply the c rows of each of n sensors with each other. The result is c x c x 1 x n."""
    by_reading = rows.reshape(count, width, rows.shape[1]).swapaxes(0, 1)
    return np.asarray(np.vecdot(by_reading[None], by_reading[:, None]))[:, :, None].copy()


def _orthonormalize(vectors: Array) -> Array:
    """Run Gram-Schmidt on each of k sets of c vectors, k x c x p. One that depends on the others becomes zero."""
    units = vectors.copy()
    negligible = _DEPENDENT**2 * np.vecdot(units, units).real.max(axis=1)
    for number in range(units.shape[1]):
        current = units[:, number]
        for earlier in range(number):
            current -= np.vecdot(units[:, earlier], current)[:, None] * units[:, earlier]
        squares = np.vecdot(current, current).real
        current /= np.sqrt(np.where(squares > negligible, squares, np.inf))[:, None]
    return units


def minerror(problem: Problem) -> Outcome:
    """Place the sensors, and report their expected error."""
    engine, basis = problem.engine, problem.basis
    network = problem.network
    assert network
    deviations = network.deviations / network.deviations[0]
    candidates = Candidates(engine, basis, problem.inner, problem.excluded, network)
    norm_factor = network.norm_factor
    if norm_factor is not None:
        if not norm_factor.any():
            raise QdeimError(f"{problem.inner.name}: the weights are zero wherever the modes are not")
        norm_factor = norm_factor / np.abs(norm_factor).max()  # the weights' unit must not make the gains overflow
    covariance_given = partial(PosteriorCovariance, deviations, norm_factor=norm_factor)
    chosen = place_sensors(candidates, covariance_given, problem.keep, problem.sensor_count)

    ids = candidates.rows_of(chosen.ids).ravel()
    values, masked = engine.gather(basis, ids)
    rows = Rows(ids, values)
    if masked is not None:  # some of a site's variables may be masked there
        rows = Rows(ids[~masked], values[~masked])
    surveyed = len(rows.ids) >= problem.modes  # else there is no constant, which is all that the geometry is for
    geometry = measure(engine, basis) if surveyed else Geometry()
    interpolant = interpolant_at(engine, rows, geometry, problem.inner)

    # The search may have assumed a faint noise, which is no part of the error.
    as_given = replace(chosen, noise=candidates.load(chosen.ids, least_noise=0).noise)
    error = expected_error(covariance_given(as_given).root, deviations, norm_factor)
    cost = float(chosen.costs.sum()) if network.costs else None
    return Outcome(interpolant, surveyed, expected_error=error, cost=cost)
