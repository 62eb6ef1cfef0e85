"""The Gram route: A*A from one sweep, and only its leading eigenvectors."""

import math
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, length, split
from ..engine.sweep import may_overflow
from ..linalg.dense import adjoint
from . import gram16
from .correction import correct
from .goal import FULL_ACCURACY, Accuracy, Goal, HandOver, with_spares
from .krylov import Effort, NormalProduct, Operator, Proposal, find_leading
from .plan import MOST_CORRECTIONS, Route, gram_reach
from .spectrum import Spectrum
from .tall import Cut, Part, Tall, in_precision
from .verify import require_safe_energy, verify

_BLOCK_ROWS = 1024  # so that adding a block's product to the sum costs little beside computing it
_TILE_COLUMNS = 10 * gram16.PANEL
_SINGLE_ROUNDING = Accuracy(value=3e-7, residual=3e-7)
_BEST_REDUCTION = 3e-6  # of the residuals in one correction, whose own work is in single precision


class _Tile(NamedTuple):
    """A piece of the Gram matrix, and its place in a flat array that holds the upper triangle."""

    rows: slice
    columns: slice
    place: slice

    def view(self, flat: Array) -> Array:
        return flat[self.place].reshape(length(self.rows), length(self.columns))


def find_by_gram(tall: Tall, goal: Goal, route: Route) -> Spectrum:
    """Find the leading part of the spectrum, or raise `HandOver`.

    A Gram matrix that is too rough for the goal still serves to correct its own vectors, with a sweep for each round.
    """
    gram = _compute_gram(tall, route)
    verdict = verify(tall, _propose(tall, gram, goal, route), goal, route)
    previous_excess = math.inf
    for _ in range(MOST_CORRECTIONS):
        excess = goal.excess(verdict.estimates)
        if verdict.is_accurate or not excess < previous_excess / 10:
            break
        with tall.engine.dense_work(len(gram)):
            vectors = correct(gram, verdict, goal.rank(verdict.estimates), max(0.1 / excess, _BEST_REDUCTION))
        previous_excess = excess
        del verdict  # and with it the product that it has stored
        verdict = verify(tall, vectors, goal, route)
    return verdict.accept()


def _propose(tall: Tall, gram: Array, goal: Goal, route: Route) -> Array:
    """Find the leading eigenvectors of the Gram matrix, as columns."""
    trace = float(gram.diagonal().real.sum(dtype=float))
    require_safe_energy(tall, trace, route.dtype)
    if goal.accuracy == FULL_ACCURACY and route.dtype != tall.dtype:
        # The corrections leave the spare vectors alone, and would inherit their errors.
        goal = Goal(goal.truncation, _SINGLE_ROUNDING, includes_spares=True)

    with tall.engine.dense_work(len(gram)):
        try:
            proposal = _iterate(gram, trace, goal, route.width)
        except HandOver:
            proposal = _factor_densely(gram, trace, goal)
    rank = min(goal.truncation.count(proposal.sigma, trace), len(proposal.sigma))
    if proposal.sigma[rank - 1] < gram_reach(route) * proposal.sigma[0]:
        raise HandOver("the kept spectrum is too steep for a Gram matrix")
    return proposal.vectors


def _list_tiles(order: int) -> list[_Tile]:
    """Cut the upper triangle into squares on the diagonal, which BLAS computes at half cost, and strips beside them."""
    tiles = []
    filled = 0
    for rows in split(slice(0, order), _TILE_COLUMNS):
        for columns in (rows, slice(rows.stop, order)):
            size = length(rows) * length(columns)
            if size:
                tiles.append(_Tile(rows, columns, slice(filled, filled + size)))
            filled += size
    return tiles


def _compute_gram(tall: Tall, route: Route) -> Array:
    """Compute A* W A in the route's precision. The blocks' products are summed in double precision."""
    order = tall.matrix.shape[1]
    dtype = route.dtype
    tiles = _list_tiles(order)
    size = tiles[-1].place.stop

    @may_overflow
    def visit(part: Part) -> Array:
        left, right = tall.inner.gram_factors(part.image())
        flat = np.empty(size, dtype)
        if route.integer_path:
            rounded = gram16.RoundedBlock(left, route.integer_path)
            for tile in tiles:
                rounded.multiply(tile.rows, tile.columns, tile.view(flat))
        else:
            for tile in tiles:
                np.matmul(adjoint(left[:, tile.rows]), right[:, tile.columns], out=tile.view(flat))
        return flat

    flat = tall.sweep("Gram matrix", visit, Cut(dtype, _BLOCK_ROWS, size * dtype.itemsize), np.zeros(size, tall.dtype))
    gram = np.empty((order, order), dtype)
    for tile in tiles:
        gram[tile.rows, tile.columns] = tile.view(flat)
        if tile.rows != tile.columns:
            gram[tile.columns, tile.rows] = adjoint(gram[tile.rows, tile.columns])
    return gram


def _iterate(gram: Array, trace: float, goal: Goal, width: int) -> Proposal:
    """Find a few eigenvectors by Lanczos. Raise `HandOver` where factoring the whole matrix would be cheaper."""
    order = len(gram)
    only_rank_given = goal.truncation.energy is None and goal.truncation.rtol is None
    if only_rank_given and 4 * with_spares(goal.truncation.rank or 1) > order:
        raise HandOver("too many modes are wanted")

    def multiply(block: Array) -> NormalProduct:
        return NormalProduct(in_precision(block, gram.dtype) @ gram, trace)

    operator = Operator(multiply, order, gram.dtype, flops=gram.nbytes / 2, is_graded=False)
    return find_leading(operator, goal, Effort(width, patience=order, capacity=order // 2))


def _factor_densely(gram: Array, trace: float, goal: Goal) -> Proposal:
    values, vectors = np.linalg.eigh(gram)
    if values[0] < -1e-4 * values[-1]:
        raise HandOver("the inner product is not positive")
    sigma = np.sqrt(np.maximum(values[::-1], 0), dtype=float)
    count = with_spares(goal.truncation.count(sigma, trace))
    if count >= len(gram):
        raise HandOver("nearly the whole spectrum is wanted")
    return Proposal(sigma[:count], vectors[:, ::-1][:, :count].copy())
