"""Q-DEIMr: section 3 of Drmač and Gugercin's paper on Q-DEIM, which gives it as steps without a number.

A *search* pivots within a small *window* of drawn rows. It *accepts* the leading pivots that keep the inverse norm
within the threshold, draws new rows in place of the rest, and repeats until it has one for each mode.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..approximation.interpolation import interpolant_at
from ..engine.matrix import Array, Matrix
from ..engine.rows import Rows
from ..engine.team import skipping_none
from ..errors import QdeimError
from ..linalg.dense import adjoint
from ..linalg.geometry import Geometry
from ..search.walk import walk
from ..search.working_set import WorkingSet
from .draws import Draws, FarthestDraws, ListedDraws, UniformDraws, list_by_leverage
from .estimator import IncrementalEstimator, count_acceptable, inverse_norm
from .gappy import oversample
from .problem import Outcome, Problem
from .qdeim import PivotedQr, qdeim

_PATIENCE = 10  # failed rounds before the window doubles
_WIDEST_WINDOW = 2048  # past this, a sweep is cheaper than more draws
_DEAD_END = 3  # rounds without progress before `continue` gives up its accepted pivots
_NUMERICALLY_SINGULAR = 1e12
_LARGEST_ENTRY = 1.001  # of an orthonormal basis, with room for rounding
_SMALLEST_PEAK = 1e-100  # of rows whose squares are sure not to vanish


class _SearchResult(NamedTuple):
    """What a search found. From another rank it arrives as a plain tuple."""

    constant: float  # infinite if the search gave up
    number: int
    ids: Array
    values: Array
    rows_visited: int
    needs_survey: bool = False  # it drew rows that cannot be taken for those of an orthonormal basis


@dataclass(frozen=True)
class _WindowSearch:
    """What all searches share. `fixed` are the independent ones among the kept rows, whose numbers are `taken`."""

    fixed: Rows
    taken: Array
    geometry: Geometry
    threshold: float
    first_window: int
    widest_window: int
    surveyed: bool  # or else the basis is assumed to be orthonormal
    restarts: bool  # each round pivots the whole window afresh

    def run(self, number: int, draws: Draws) -> _SearchResult:
        """Draw and pivot until a row is accepted for each mode, or until the rows or the window's room run out."""
        modes = self.fixed.values.shape[1]
        patience = max(_PATIENCE, modes) if draws.whole_blocks else _PATIENCE
        window = self.first_window
        accepted = self.fixed
        held = self.fixed
        visited = rounds = stalled_rounds = 0
        while len(accepted) < modes:
            drawn = draws.draw(window - len(accepted), self._rule_after(accepted).reducer.T)
            if drawn is None or window > self.widest_window:
                return _SearchResult(math.inf, number, self.fixed.ids, self.fixed.values, visited)
            visited += len(drawn)
            if not self.surveyed and _exceeds_unit_size(drawn.values):
                return _SearchResult(math.inf, number, self.fixed.ids, self.fixed.values, visited, needs_survey=True)

            starts_over = self.restarts or stalled_rounds >= _DEAD_END
            base = self.fixed if starts_over else accepted
            others = (held[len(base) :] + drawn.without(self.taken)).distinct().nonzero()
            pivots = self._pivot(base, others, stop_early=not draws.whole_blocks)
            count = max(len(base), count_acceptable(self.geometry.whiten(pivots.values), self.threshold))
            accepted = pivots[:count]
            # A block is never decoded again, so even its rejected pivots are worth holding.
            held = pivots if draws.whole_blocks else accepted

            if starts_over or count > len(base):
                stalled_rounds = 0
            else:
                stalled_rounds += 1
            rounds += 1
            if rounds % patience == 0:
                window *= 2
        constant = inverse_norm(self.geometry.whiten(accepted.values))
        return _SearchResult(constant, number, accepted.ids, accepted.values, visited)

    def _rule_after(self, chosen: Rows) -> PivotedQr:
        """Return Q-DEIM's rule, for whitened rows, once these are chosen."""
        rotation, _ = np.linalg.qr(adjoint(self.geometry.whiten(chosen.values)), mode="complete")
        return PivotedQr(rotation[:, len(chosen) :].T)

    def _pivot(self, base: Rows, others: Rows, stop_early: bool) -> Rows:
        """Return `base`, then the others' pivots. The estimate is a lower bound, so it may reject but never accept."""
        values = self.geometry.whiten(others.values)
        estimator = IncrementalEstimator(values.shape[1], values.dtype)
        for row in self.geometry.whiten(base.values):
            estimator.append(row)
        ids = []
        for pick in walk(self._rule_after(base), WorkingSet(Rows(others.ids, values))):
            if stop_early and estimator.append(pick.row) > self.threshold:
                break
            ids.append(pick.id)
        return base + others[np.searchsorted(others.ids, ids)]


def _exceeds_unit_size(rows: Array) -> bool:
    """Tell whether an entry proves that the basis is not orthonormal."""
    return bool(np.abs(rows).max(initial=0) > _LARGEST_ENTRY)


def default_threshold(rows: int, modes: int) -> float:
    """Return the paper's threshold, sqrt(m (n - m + 1))."""
    return math.sqrt(modes * (rows - modes + 1))


def qdeimr(problem: Problem) -> Outcome:
    """Choose rows whose constant is within a threshold, from random draws. If those fail, run Q-DEIM on all rows."""
    settings, modes = problem.settings, problem.modes
    if settings.window and settings.window < modes:
        raise QdeimError(
            f"{problem.basis.name}: --window {settings.window} cannot hold the {modes} rows to be selected"
        )

    # A basis that is orthonormal without its weights is too likely a mistake to assume away.
    surveyed = settings.sampling != "uniform" or problem.points > modes or problem.inner.is_weighted
    return _select_from_draws(problem, surveyed)


def _select_from_draws(problem: Problem, surveyed: bool) -> Outcome:
    """Run the searches. Without a survey, start again with one if the rows that are read show the need."""
    settings, modes = problem.settings, problem.modes
    threshold = settings.max_constant or default_threshold(problem.basis.shape[0], modes)
    if surveyed:
        problem.needs_packed_copy = settings.sampling == "largest" or problem.points > modes
        basis = problem.survey.matrix
        geometry = problem.survey.own_geometry
        kept = problem.kept
    else:
        basis = problem.basis
        geometry = Geometry()
        kept_values, _ = problem.engine.gather(basis, problem.keep)
        kept = Rows(problem.keep, kept_values)
        if _exceeds_unit_size(kept_values) or (np.abs(kept_values).max(axis=1) < _SMALLEST_PEAK).any():
            return _select_from_draws(problem, surveyed=True)

    search = _plan_search(problem, geometry, kept, threshold, surveyed)
    best = _run_searches(problem, search, _prepare_draws(problem, basis))
    if best.needs_survey:
        return _select_from_draws(problem, surveyed=True)
    if not best.constant <= threshold:
        return replace(qdeim(problem), threshold=threshold, rows_visited=basis.shape[0], full_search=True)

    rows = kept + Rows(best.ids, best.values)[len(search.fixed) :]
    if surveyed:
        outcome = problem.outcome(oversample(problem, rows))
    else:
        outcome = Outcome(interpolant_at(problem.engine, rows, geometry, problem.inner), surveyed=False)
    return replace(outcome, threshold=threshold, rows_visited=best.rows_visited)


def _plan_search(problem: Problem, geometry: Geometry, kept: Rows, threshold: float, surveyed: bool) -> _WindowSearch:
    """Size the window, and check the kept rows."""
    engine, basis = problem.engine, problem.basis
    window = min(problem.settings.window or problem.modes, basis.shape[0])
    engine.require(8 * (window + problem.modes) * basis.row_bytes, f"{basis.name}: a window of {window} rows")
    affordable = engine.memory // (16 * basis.row_bytes)
    widest = min(max(_WIDEST_WINDOW, 8 * window), affordable)
    return _WindowSearch(
        fixed=kept[problem.find_independent(geometry.whiten(kept.values))],
        taken=kept.ids,
        geometry=geometry,
        threshold=min(threshold, _NUMERICALLY_SINGULAR) * (1 - 1e-9),
        first_window=window,
        widest_window=max(window, widest),
        surveyed=surveyed,
        restarts=problem.settings.on_reject == "restart",
    )


def _prepare_draws(problem: Problem, basis: Matrix) -> Callable[[int], Draws]:
    """Return a function from a search's number to its draws. Whatever needs all ranks is done before they part."""
    settings = problem.settings
    if settings.sampling == "uniform":
        return lambda number: UniformDraws(basis, problem.excluded, (settings.seed, number))
    if settings.sampling == "largest":
        working = problem.search.working_set()
        rows = working.rows(np.arange(len(working.ids)))
        return lambda number: FarthestDraws(rows, problem.whiten)
    first_seed = (settings.seed << 20) + 1
    lists = [list_by_leverage(problem.survey, first_seed + number) for number in range(settings.searches)]
    return lambda number: ListedDraws(basis, lists[number])


def _run_searches(problem: Problem, search: _WindowSearch, draws_for: Callable[[int], Draws]) -> _SearchResult:
    """Run independent searches on all ranks and threads, as in Remark 3.3, and return the best."""
    engine, basis = problem.engine, problem.basis
    count = 1 if problem.settings.sampling == "largest" else problem.settings.searches  # that one draws no lots
    own_numbers = range(engine.team.rank, count, engine.team.size)
    worker_bytes = 4 * (search.widest_window + basis.storage.chunk_rows) * basis.row_bytes
    results = engine.map(lambda number: search.run(number, draws_for(number)), own_numbers, worker_bytes)
    own_best = reduce(skipping_none(_keep_better), results, None)
    return _SearchResult(*engine.team.combine(own_best, _keep_better))


def _keep_better(first: _SearchResult, second: _SearchResult) -> _SearchResult:
    """Keep the lower constant, or else the lower number, and add up the rows visited."""
    both = [_SearchResult(*first), _SearchResult(*second)]
    better = min(both, key=lambda result: (result.constant, result.number))
    return better._replace(
        rows_visited=sum(result.rows_visited for result in both),
        needs_survey=any(result.needs_survey for result in both),
    )
