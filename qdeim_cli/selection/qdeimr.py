"""Q-DEIMr: section 3 of Drmač and Gugercin's paper on Q-DEIM, which gives it as steps without a number.

Pivot within a small window of rows, and redraw those that fail the threshold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..approximation.interpolation import interpolant_at
from ..engine.matrix import Array, Matrix
from ..engine.rows import Rows
from ..engine.team import skipping_none
from ..errors import QdeimError
from ..linalg.dense import adjoint
from ..linalg.geometry import Geometry
from ..search.walk import Pool, walk
from .draws import Draws, InOrder, Largest, Uniform, leverage_order
from .estimator import IncrementalEstimator, acceptable_prefix, inverse_norm
from .gappy import oversampled
from .problem import Outcome, Problem
from .qdeim import Pivoting, qdeim

_PATIENCE = 10  # failed rounds before the window doubles
_WIDEST_WINDOW = 2048  # past this, a sweep is cheaper than more draws
_DEAD_END = 3  # rounds without progress before `continue` gives up its accepted pivots
_NUMERICALLY_SINGULAR = 1e12

# The constant, the search's number, its rows and their values, and the rows visited.
Result = tuple[float, int, Array, Array, int]


@dataclass(frozen=True)
class _Sampler:
    """One search. `fixed` are the independent rows that the user keeps."""

    fixed: Rows
    taken: Array
    geometry: Geometry
    threshold: float
    window: int
    widest: int
    restarts: bool

    def run(self, draws: Draws) -> tuple[Rows | None, int]:
        """The rows, or None if the search gave up; and how many were visited."""
        modes = self.fixed.values.shape[1]
        accepted = held = self.fixed
        window, visited, stalled, rounds = self.window, 0, 0, 0
        patience = max(_PATIENCE, modes) if draws.whole_blocks else _PATIENCE
        while len(accepted) < modes:
            fresh = draws.draw(window - len(accepted), self._rule(accepted).reducer.T)
            if fresh is None or window > self.widest:
                return None, visited
            visited += len(fresh)
            base = self.fixed if self.restarts or stalled >= _DEAD_END else accepted
            pool = (held[len(base) :] + fresh.without(self.taken)).distinct().nonzero()
            pivots = self._pivot(base, pool, stop_early=not draws.whole_blocks)
            count = max(len(base), acceptable_prefix(self.geometry.whiten(pivots.values), self.threshold))
            stalled = stalled + 1 if count == len(base) and base is accepted else 0
            accepted = pivots[:count]
            # A block is never decoded again, so even its rejected pivots are worth holding.
            held = pivots if draws.whole_blocks else accepted
            rounds += 1
            window *= 1 if rounds % patience else 2
        return accepted, visited

    def _rule(self, chosen: Rows) -> Pivoting:
        rotation = np.linalg.qr(adjoint(self.geometry.whiten(chosen.values)), mode="complete")[0]
        return Pivoting(rotation[:, len(chosen) :].T)

    def _pivot(self, base: Rows, pool: Rows, stop_early: bool) -> Rows:
        """`base`, then the pool's pivots. The estimate is a lower bound, so it may reject but never accept."""
        values = self.geometry.whiten(pool.values)
        estimator = IncrementalEstimator(values.shape[1], values.dtype)
        for row in self.geometry.whiten(base.values):
            estimator.append(row)
        ids = []
        for pick in walk(self._rule(base), Pool(Rows(pool.ids, values))):
            if stop_early and estimator.append(pick.row) > self.threshold:
                break
            ids.append(pick.id)
        return base + pool[np.searchsorted(pool.ids, ids)]


def default_threshold(rows: int, modes: int) -> float:
    return math.sqrt(modes * (rows - modes + 1))


def qdeimr(problem: Problem) -> Outcome:
    settings, modes = problem.settings, problem.modes
    threshold = settings.max_constant or default_threshold(problem.basis.shape[0], modes)
    window = settings.window or modes
    if window < modes:
        raise QdeimError(f"{problem.basis.name}: --window {window} cannot hold the {modes} rows to be selected")
    # A basis that is orthonormal without its weights is too likely a mistake to assume away.
    surveyed = settings.sampling != "uniform" or problem.points > modes or problem.inner.is_weighted
    if surveyed:
        problem.screens = settings.sampling == "largest" or problem.points > modes
        basis, geometry, kept = problem.survey.matrix, problem.survey.own_geometry, problem.kept
    else:
        basis, geometry = problem.basis, Geometry()
        kept = Rows(problem.keep, problem.engine.gather(basis, problem.keep)[0])
    window = min(window, basis.shape[0])
    problem.engine.require(8 * (window + modes) * basis.row_bytes, f"{basis.name}: a window of {window} rows")
    sampler = _Sampler(
        fixed=kept[problem.independent(geometry.whiten(kept.values))],
        taken=kept.ids,
        geometry=geometry,
        threshold=min(threshold, _NUMERICALLY_SINGULAR) * (1 - 1e-9),
        window=window,
        widest=max(window, min(max(_WIDEST_WINDOW, 8 * window), problem.engine.memory // (16 * basis.row_bytes))),
        restarts=settings.on_reject == "restart",
    )
    constant, _, ids, values, visited = _best_search(problem, sampler, _draws(problem, basis))
    if not constant <= threshold:
        return replace(qdeim(problem), threshold=threshold, rows_visited=basis.shape[0], full_search=True)
    rows = kept + Rows(ids, values)[len(sampler.fixed) :]
    assumed = Outcome(interpolant_at(problem.engine, rows, geometry, problem.inner), surveyed=False)
    outcome = problem.outcome(oversampled(problem, rows)) if surveyed else assumed
    return replace(outcome, threshold=threshold, rows_visited=visited)


def _draws(problem: Problem, basis: Matrix) -> Callable[[int], Draws]:
    """The source of rows for each search. Whatever needs all ranks is done here, before they part."""
    settings = problem.settings
    if settings.sampling == "uniform":
        return lambda number: Uniform(basis, problem.excluded, (settings.seed, number))
    if settings.sampling == "largest":
        pool = problem.search.working_set()
        rows = pool.rows(np.arange(len(pool.ids)))
        return lambda number: Largest(rows, problem.whiten)
    orders = [leverage_order(problem.survey, (settings.seed << 20) + number + 1) for number in range(settings.searches)]
    return lambda number: InOrder(basis, orders[number])


def _best_search(problem: Problem, sampler: _Sampler, draws: Callable[[int], Draws]) -> Result:
    """Remark 3.3: independent searches on all ranks and threads. The lowest constant wins, then the lowest number."""

    def run(number: int) -> Result:
        rows, visited = sampler.run(draws(number))
        if rows is None:
            return math.inf, number, sampler.fixed.ids, sampler.fixed.values, visited
        return inverse_norm(sampler.geometry.whiten(rows.values)), number, rows.ids, rows.values, visited

    def better(first: Result, second: Result) -> Result:
        return (*min(first, second, key=lambda result: result[:2])[:4], first[4] + second[4])

    engine = problem.engine
    searches = 1 if problem.settings.sampling == "largest" else problem.settings.searches  # that one draws no lots
    held_rows = 4 * (sampler.widest + problem.basis.storage.chunk_rows)
    results = engine.map(run, range(engine.team.rank, searches, engine.team.size), held_rows * problem.basis.row_bytes)
    return engine.team.combine(reduce(skipping_none(better), results, None), better)
