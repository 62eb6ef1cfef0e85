"""The coefficients of least expected error, from noisy or too few readings.

The coefficients c have independent priors with standard deviations s, so that A = U diag(s) gives the snapshots'
covariance A A*. With z = c / s, the readings are y = A[S] z + noise. Only orthogonal factorizations are used, since
forming A[S] A[S]* would square a condition number of up to 1e14.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ..engine.matrix import Array, double
from ..errors import QdeimError
from ..linalg.dense import adjoint
from .interpolation import SINGULAR, Interpolant

_DEPENDENT = 1e-12


@dataclass(frozen=True)
class Posterior:
    """What K sensors tell of m coefficients.

    `root` is an m x r root L of the coefficients' covariance L L* given the readings. `fit` takes K x N readings, less
    the mean, to the m x N coefficients.
    """

    root: Array
    fit: Callable[[Array], Array]


def posterior(rows: Array, deviations: Array, noise: Array) -> Posterior:
    """Combine the m prior deviations with sensors that have K x m rows of U and K noise levels, which may be zero."""
    exact = noise == 0
    if not exact.any():
        return _given_noisy(rows, deviations, noise)
    first = _given_exact(rows[exact], deviations)
    if exact.all():
        return first

    # The noisy sensors inform what the exact ones leave free.
    noisy_rows = rows[~exact]
    second = _given_noisy(noisy_rows @ first.root, np.ones(first.root.shape[1]), noise[~exact])

    def fit(readings: Array) -> Array:
        fixed = first.fit(readings[exact])
        misfit = readings[~exact] - noisy_rows @ fixed
        return np.asarray(fixed + first.root @ second.fit(misfit))

    return Posterior(first.root @ second.root, fit)


def _given_exact(rows: Array, deviations: Array) -> Posterior:
    """Take readings as constraints. Those that repeat others are fitted together, as a pseudo-inverse would."""
    if len(rows) <= len(deviations) and _clearly_independent(rows):
        return _given_constraints(rows * deviations, deviations)
    left, sigma, right = np.linalg.svd(rows, full_matrices=False)
    rank = int((sigma > _DEPENDENT * sigma[0]).sum())
    independent = _given_constraints(right[:rank] * deviations, deviations)
    combinations = adjoint(left[:, :rank])
    return Posterior(independent.root, lambda readings: independent.fit(combinations @ readings / sigma[:rank, None]))


def _clearly_independent(rows: Array) -> bool:
    """Test for a condition number under about 1e6, in a tenth of an SVD's time."""
    gram = rows @ adjoint(rows)
    try:
        np.linalg.cholesky(gram - 1e-12 * gram.trace().real * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        return False
    return True


def _given_noisy(rows: Array, deviations: Array, noise: Array) -> Posterior:
    """Solve in the smaller of two spaces: that of the readings, or that of the coefficients."""
    count, modes = rows.shape
    if count < modes:  # each reading's noise is one more unknown, of which the reading is an exact constraint
        return _given_constraints(np.hstack([rows * deviations, np.diag(noise)]), deviations)

    # The readings and the prior are one problem of least squares.
    orthonormal, upper = np.linalg.qr(np.vstack([rows * deviations / noise[:, None], np.eye(modes)]))
    root = deviations[:, None] * np.linalg.inv(upper)
    return Posterior(root, lambda readings: root @ (adjoint(orthonormal[:count]) @ (readings / noise[:, None])))


def _given_constraints(constraints: Array, deviations: Array) -> Posterior:
    """Condition p unknowns of unit variance on K x p independent constraints. The first m unknowns are z."""
    count = len(constraints)
    modes = len(deviations)
    packed, scales = np.linalg.qr(adjoint(constraints), mode="raw")
    lower = np.tril(packed[:, :count]).conj()

    # The reflections' product is I - Y T Y*. NumPy would apply them one by one, which is several times slower.
    reflectors = np.tril(packed.T, -1)
    np.fill_diagonal(reflectors, 1)
    overlaps = np.triu(adjoint(reflectors) @ reflectors, 1)
    triangle = np.linalg.inv(np.eye(count) + scales[:, None] * overlaps) * scales
    rotation = (-deviations[:, None] * reflectors[:modes] @ triangle) @ adjoint(reflectors)
    rotation[np.diag_indices(modes)] += deviations

    fixed = rotation[:, :count]
    free = rotation[:, count:]
    return Posterior(free, lambda readings: fixed @ np.linalg.solve(lower, readings))


def expected_error(root: Array, deviations: Array, norm_factor: Array | None = None) -> float:
    """Return the root mean square of the error in the W-norm, over that of the anomaly.

    The coefficients c give a field of norm ||F c||, for the m x m `norm_factor` F. None stands for the identity.
    """
    errors = root / deviations[0]
    anomalies = deviations / deviations[0]
    if norm_factor is not None:
        tamed = norm_factor / np.abs(norm_factor).max()
        errors = tamed @ errors
        anomalies = tamed * anomalies
    return float(np.linalg.norm(errors) / np.linalg.norm(anomalies))


@dataclass(frozen=True)
class Estimate:
    """`groups` pairs the snapshots that have the same readings with their root L. Interpolated ones have none."""

    coefficients: Array
    groups: list[tuple[Array, Array]] = field(default_factory=list)
    present: Array | None = None  # K x N: which readings there were; None if all

    @property
    def is_complete(self) -> bool:
        """Whether no reading was missing."""
        return self.present is None or bool(self.present.all())

    def pick(self, is_kept: Array) -> "Estimate":
        """Keep the snapshots for which these N flags are True."""
        new_numbers = np.cumsum(is_kept) - 1
        groups = [(new_numbers[old[is_kept[old]]], root) for old, root in self.groups if is_kept[old].any()]
        present = None if self.present is None else self.present[:, is_kept]
        return Estimate(self.coefficients[:, is_kept], groups, present)

    def expected_error(self, deviations: Array, norm_factor: Array | None = None) -> float | None:
        """Return the root mean square of the snapshots' expected errors, or None if all were interpolated."""
        if not self.groups:
            return None
        squares = [len(columns) * expected_error(root, deviations, norm_factor) ** 2 for columns, root in self.groups]
        return float(np.sqrt(sum(squares) / self.coefficients.shape[1]))


def estimate(
    name: str, interpolant: Interpolant, rows: Array, readings: Array, deviations: Array | None, noise: Array | None
) -> Estimate:
    """Find m x N coefficients: by interpolation where it is defined and no noise is given, and else by the posterior.

    `rows` are the K x m unweighted rows of the basis, and the K x N `readings` are anomalies, which may be NaN.
    """
    modes = rows.shape[1]
    present = ~np.isnan(readings)
    if noise is None and present.all() and len(rows) >= modes:
        return Estimate(interpolant.coefficients(readings))
    result = Estimate(np.empty((modes, readings.shape[1]), double(rows.dtype, readings.dtype)), present=present)
    for used, columns in group_by_pattern(present):
        values = readings[np.ix_(used, columns)]
        part = interpolant[used]
        if noise is None and used.sum() >= modes and part.constant < SINGULAR / 1e4:
            result.coefficients[:, columns] = part.coefficients(values)
        elif deviations is None:
            raise QdeimError(
                f"{name}: the {used.sum()} readings of snapshot {columns[0]} (counted from 0) do not determine {modes} "
                "modes, since others are missing. Use a model from `qdeim pod -o model.nc`, or --gaps drop"
            )
        else:
            levels = np.zeros(used.sum()) if noise is None else noise[used]
            known = posterior(rows[used], deviations, levels)
            result.coefficients[:, columns] = known.fit(values)
            result.groups.append((columns, known.root))
    return result


def group_by_pattern(present: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each distinct column of the K x N mask, with the numbers of the snapshots that have it."""
    snapshots: dict[bytes, list[int]] = {}
    for number, pattern in enumerate(present.T):
        snapshots.setdefault(pattern.tobytes(), []).append(number)
    for numbers in snapshots.values():
        yield present[:, numbers[0]], np.array(numbers)
