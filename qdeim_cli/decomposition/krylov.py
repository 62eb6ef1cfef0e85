"""The leading eigenvectors of A*A, by block Lanczos with full reorthogonalization, thick restarts and locking.

Vectors are rows here: a row q stands for the column q*.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, double
from ..linalg.dense import EPS, adjoint, row_squares
from .goal import Estimates, Goal, HandOver, with_spares

_SHARE_OF_LIMITS = 0.6  # the rest is left for rounding
_EIGH_FLOPS = 16  # times the cube of its order, counted as `Operator.flops` is
_SAFE_CONDITION = 1e5
_CLUSTER_WIDTH = 30  # in residuals


class NormalProduct(NamedTuple):
    """Q A*A for some rows Q, and the trace of A*A."""

    rows: Array
    trace: float


@dataclass(frozen=True)
class Operator:
    """A*A, of which only products are known."""

    multiply: Callable[[Array], NormalProduct]
    order: int
    dtype: np.dtype  # the precision of the products
    flops: float  # what a product costs for each row, in single-precision operations
    is_graded: bool  # a product's rounding shrinks with its result, as it does when A and A* are applied in turn


@dataclass(frozen=True)
class Effort:
    """The rows of each product, the most rows to multiply in all, and the most to hold at once."""

    width: int
    patience: int
    capacity: int


class Proposal(NamedTuple):
    """Approximate singular values of A, and its right singular vectors as columns."""

    sigma: Array
    vectors: Array


class _Ritz(NamedTuple):
    """The eigenpairs of the operator on the active part of a space, in descending order."""

    values: Array
    weights: Array  # a row for each, which mixes the space's rows
    residuals: Array


class _Space:
    """An orthonormal basis. Its first rows are *locked*, which means settled, and the rest are a Krylov space."""

    def __init__(self, operator: Operator, effort: Effort) -> None:
        self._operator = operator
        self._width = effort.width
        self._random = np.random.default_rng(0)
        self._basis = np.empty((effort.capacity, operator.order), double(operator.dtype))
        self.size = 0
        self.multiplied = 0  # rows, since the start
        self.trace = 0.0
        self.locked = Estimates(np.empty(0), np.empty(0), 0.0)
        self._begin()

    def _begin(self) -> None:
        """Start an empty Krylov space after the locked rows."""
        self._projection = np.empty((0, 0), self._basis.dtype)  # the operator on the active rows
        self._next = self._orthonormalize(self._noise(self._width))

    def _noise(self, count: int) -> Array:
        return self._random.random((count, self._operator.order)) - 0.5

    @property
    def active(self) -> Array:
        return self._basis[len(self.locked.sigma) : self.size]

    @property
    def is_full(self) -> bool:
        return self.size + self._width > len(self._basis)

    def _multiply(self, rows: Array) -> Array:
        product = self._operator.multiply(rows)
        if not np.isfinite(product.rows).all():
            raise HandOver("the products overflow")
        self.multiplied += len(rows)
        self.trace = product.trace
        return product.rows

    def _append(self, rows: Array) -> None:
        self._basis[self.size : self.size + len(rows)] = rows
        self.size += len(rows)

    def _orthonormalize(self, rows: Array) -> Array:
        """Make the rows orthonormal to each other and to the basis."""
        basis = self._basis[: self.size]
        rows = orthonormal_rows(rows)
        for _ in range(4):
            overlaps = rows @ adjoint(basis)
            rows = orthonormal_rows(rows - overlaps @ basis)
            if np.linalg.norm(overlaps) < 0.5:  # so little cancelled that rounding was not magnified
                break
        return rows

    def extend(self) -> None:
        """Add the next block of rows, at the cost of one product."""
        block = self._next
        self._append(block)
        product = self._multiply(block)
        basis = self._basis[: self.size]
        overlaps = product @ adjoint(basis)
        remainder = product - overlaps @ basis

        couplings = overlaps[:, len(self.locked.sigma) :]
        self._projection = np.pad(self._projection, (0, len(block)))
        self._projection[-len(block) :] = couplings  # `eigh` reads the lower triangle alone

        # Where the space has become invariant, the remainder is zero. Noise as small as rounding then carries on.
        noise_level = EPS * np.abs(product).max() or 1.0
        self._next = self._orthonormalize(remainder + noise_level * self._noise(len(block)))
        self._leak = remainder @ adjoint(self._next)  # what the last block's product has outside the space

    def find_ritz_pairs(self) -> _Ritz:
        values, vectors = np.linalg.eigh(self._projection)
        weights = adjoint(vectors[:, ::-1])
        residuals = np.sqrt(row_squares(weights[:, -self._width :] @ self._leak))
        return _Ritz(values[::-1], weights, residuals)

    def estimate(self, ritz: _Ritz) -> Estimates:
        """List the locked singular values, and then the active ones."""
        rounding = float(np.finfo(self._operator.dtype).eps) * ritz.values[0]
        sigma = np.sqrt(np.maximum(ritz.values, 0))
        divisors = np.sqrt(np.maximum(ritz.values, max(rounding, np.finfo(float).tiny)))
        return Estimates(
            np.concatenate([self.locked.sigma, sigma]),
            np.concatenate([self.locked.residuals, ritz.residuals / divisors]),
            self.trace,
        )

    def leading_rows(self, ritz: _Ritz, count: int) -> Array:
        """Return the first `count` of the locked rows and the Ritz vectors."""
        locked = self._basis[: len(self.locked.sigma)]
        return np.concatenate([locked[:count], ritz.weights[: max(count - len(locked), 0)] @ self.active])

    def restart(self, ritz: _Ritz, count: int) -> None:
        """Shrink the space to `count` rows, the best that it has. It stays a Krylov space."""
        kept = count - len(self.locked.sigma)
        rows = ritz.weights[:kept] @ self.active
        self.size = len(self.locked.sigma)
        self._append(rows)
        self._projection = np.diag(ritz.values[:kept]).astype(self._basis.dtype)

    def lock(self, ritz: _Ritz, settled: Estimates) -> None:
        """Lock the leading rows, and begin again orthogonal to them.

        Rounding in a product is relative to the largest value that is not locked, so smaller ones come into reach.
        """
        rows = ritz.weights[: len(settled.sigma) - len(self.locked.sigma)] @ self.active
        # One more product clears them of the small directions, where their rounding would pass for a mode.
        cleared = self._multiply(rows)
        self.size = len(self.locked.sigma)
        self._append(self._orthonormalize(cleared))
        self.locked = settled
        self._begin()


def orthonormal_rows(rows: Array) -> Array:
    """Orthonormalize the rows in their order. Unless they are nearly orthogonal, it takes two calls to reach rounding.

    A Cholesky factor does that in matrix products. Householder's slower QR is left for rows that are nearly dependent.
    """
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    rows = rows / np.where(peaks > 0, peaks, 1)
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(rows @ adjoint(rows))
        inverse = np.linalg.inv(factor)
        if np.linalg.norm(factor) * np.linalg.norm(inverse) < _SAFE_CONDITION:
            return np.asarray(inverse @ rows)
    return np.asarray(np.linalg.qr(rows.T)[0].T)


def find_leading(operator: Operator, goal: Goal, effort: Effort) -> Proposal:
    """Find the singular vectors that the goal asks for, and a few spare ones, or raise `HandOver`."""
    while True:
        proposal, estimates = _iterate(operator, goal, effort)
        if not _may_miss_copies(estimates, goal, effort.width, operator.dtype):
            return proposal
        effort = Effort(min(4 * effort.width, len(estimates.sigma)), effort.patience, effort.capacity)


def _iterate(operator: Operator, goal: Goal, effort: Effort) -> tuple[Proposal, Estimates]:
    if 4 * effort.width > effort.capacity:
        raise HandOver("there is no room for so wide a block")
    space = _Space(operator, effort)
    count = 0
    while space.multiplied < effort.patience:
        _grow(space, operator, effort.width, _next_size(space.size, count))
        ritz = space.find_ritz_pairs()
        estimates = space.estimate(ritz)
        if ritz.values[-1] < -1e-4 * estimates.sigma[0] ** 2:
            raise HandOver("the inner product is not positive")
        rank = goal.rank(estimates)
        count = with_spares(rank)
        estimates = estimates.leading(count)

        lockable = _count_lockable(space, estimates, goal, operator)
        if lockable:
            space.lock(ritz, estimates.leading(lockable))
        elif len(estimates.sigma) == count and goal.is_met(estimates, _SHARE_OF_LIMITS):
            return Proposal(estimates.sigma, adjoint(space.leading_rows(ritz, count))), estimates
        elif space.is_full or space.size > 4 * count + 24 * effort.width:
            if count + 2 * effort.width > space.size:
                raise HandOver("there is no room for so many modes")
            space.restart(ritz, (count + space.size) // 2 - effort.width)
    raise HandOver("the spectrum is too flat")


def _grow(space: _Space, operator: Operator, width: int, goal_size: float) -> None:
    """Extend the space to `goal_size` rows. Stop after any step that costs more than a look at the Ritz pairs does."""
    while not space.is_full:
        space.extend()
        step_cost = width * (operator.flops + 16 * operator.order * space.size)
        if step_cost >= _EIGH_FLOPS * len(space.active) ** 3 or space.size >= goal_size:
            return


def _next_size(size: int, count: int) -> float:
    """Choose the size at which to look again, if `count` vectors seem to be needed. They settle at about twice that."""
    if count > size:  # the rank is not in sight yet
        return 1.5 * size
    return max(2.1 * count, 1.1 * size)


def _count_lockable(space: _Space, estimates: Estimates, goal: Goal, operator: Operator) -> int:
    """Count the leading values to lock now, those locked before included. Zero means that locking would not help."""
    locked = len(space.locked.sigma)
    sigma = estimates.sigma
    if not operator.is_graded or len(sigma) <= locked:
        return 0
    # Squares that are smaller than the largest by the root of the precision still have half of their digits.
    reach = float(np.finfo(operator.dtype).eps) ** 0.25
    last_telling = locked + len(space.active) // 2  # later Ritz values are still far too small
    smallest = sigma[min(goal.rank(estimates), last_telling, len(sigma) - 1)]
    if smallest >= reach * sigma[locked] or sigma[locked] <= EPS * sigma[0]:
        return 0
    within_reach = locked + int((sigma[locked:] >= reach * sigma[locked]).sum())
    settled = min(goal.count_settled(estimates, _SHARE_OF_LIMITS), within_reach)
    if settled <= locked:
        return 0
    if settled == within_reach or smallest >= reach * sigma[settled]:
        return settled
    return 0


def _may_miss_copies(estimates: Estimates, goal: Goal, width: int, dtype: np.dtype) -> bool:
    """Tell whether a cluster with kept values fills a whole block.

    A block finds no more nearly equal values than it has rows, and passes mixtures of them for settled.
    """
    rank = goal.rank(estimates)
    sigma = estimates.sigma
    negligible = goal.accuracy.value * sigma[0] / 2
    for first in range(min(rank, len(sigma) - width)):
        residual = estimates.residuals[first : min(first + width, rank)].max()
        blur = _CLUSTER_WIDTH * (residual + np.finfo(dtype).eps * sigma[first])
        is_cluster = np.ptp(sigma[first : first + width]) <= blur
        would_matter = max(sigma[first] - sigma[rank - 1], residual) > negligible
        if is_cluster and would_matter:
            return True
    return False
