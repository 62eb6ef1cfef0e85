"""Place sensors under constraints. A model that is too large to search whole is searched in pools that sweeps renew."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from ..linalg.dense import spread, uniform_hash
from .arrangement import Requirements
from .candidates import Candidates, Sensors
from .exchanges import PoolSearch
from .moments import Covariance

_WHOLE_ROWS = 65536
_WHOLE_BYTES = 64 << 20
_POOL_ROWS = 4096
_SWEEPS = 2
_RESTARTS = 5


def place_sensors(
    candidates: Candidates, covariance_of: Callable[[Sensors], Covariance], keep: Array, count: int | None
) -> Sensors:
    """Choose `count` sensors that include the rows `keep`. With None, choose as many as the budget allows."""
    network = candidates.network
    total = candidates.matrix.shape[0]
    size = _pool_size(candidates, count)
    if not count or count * candidates.width >= candidates.modes:
        # Exact readings of every mode leave no error to compare. Faint noise prefers those that amplify least.
        candidates.least_noise = 1e-3 * network.deviations[-1] / network.deviations[0] / np.sqrt(total)
        if network.norm_factor is not None:  # the rows have grown or shrunk with the weights
            candidates.least_noise *= np.abs(network.norm_factor).max()

    requirements = Requirements(_load_kept(candidates, keep), count, network.spacing, network.budget * (1 + 1e-12))
    _require_feasible(requirements, candidates)
    search = PoolSearch(requirements, covariance_of)
    if size == total:
        pool = _load_usable(candidates, np.arange(total))
        chosen = search.best(pool, _RESTARTS)
    else:
        pool = _load_sample(candidates, size)
        chosen = _improve_by_sweeps(search, candidates, pool, size)

    if len(chosen) < (count or 1):
        wanted = f"{count} sensors" if count and count > 1 else "1 sensor"
        cause = _why_too_few(search, pool, len(chosen))
        raise QdeimError(f"{candidates.matrix.name}: cannot place {wanted}: {cause}; {len(chosen)} would fit")
    return chosen


def _pool_size(candidates: Candidates, count: int | None) -> int:
    """Decide how many candidates to hold in memory, which is all of them if they are few."""
    engine, matrix = candidates.engine, candidates.matrix
    total = matrix.shape[0]
    affordable = engine.memory // (8 * (matrix.row_bytes + 64))
    size = max(min(_POOL_ROWS, affordable // 2), 4 * (count or 1))
    size = min(size, total)

    readings = (count or 0) * candidates.width
    engine.require(8 * size * matrix.row_bytes + 64 * readings**2, f"{matrix.name}: placing sensors")
    if total <= min(_WHOLE_ROWS, _WHOLE_BYTES // matrix.row_bytes, affordable):
        return total
    return size


def _load_kept(candidates: Candidates, rows: Array) -> Sensors:
    """Load the sensors that read these rows, each once and in the order given."""
    site_of = candidates.network.site_of
    ids = site_of(rows) if site_of else rows
    return candidates.load(np.array(list(dict.fromkeys(ids)), np.int64))


def _load_usable(candidates: Candidates, ids: Array) -> Sensors:
    sensors = candidates.load(ids)
    return sensors[candidates.usable(sensors)]


def _load_sample(candidates: Candidates, size: int) -> Sensors:
    """Load about `size` usable sensors from all over the model. Where they have costs, half are the cheapest."""
    sample = _load_usable(candidates, spread(candidates.matrix.shape[0], size))
    if len(sample) < size // 2:
        scattered = candidates.find_best("Usable sites", lambda sensors: 1 / uniform_hash(sensors.ids), size)
        sample = _load_usable(candidates, scattered)
    if candidates.network.costs:
        unit = sample.costs.max(initial=0) or 1
        cheap = candidates.find_best("Cheap sites", lambda sensors: unit / (sensors.costs + 1e-9 * unit), size // 2)
        sample = _load_usable(candidates, np.union1d(sample.ids[::2], cheap))
    return sample


def _improve_by_sweeps(search: PoolSearch, candidates: Candidates, sample: Sensors, size: int) -> Sensors:
    """Search the sample, and then the candidates that each sweep finds most promising."""
    requirements = search.requirements
    chosen = search.best(sample, restarts=0)
    if len(requirements.kept) == requirements.count:
        return chosen

    fewest = requirements.count or len(requirements.kept) + 1
    exchange_sweeps = 0
    while True:
        if len(chosen) < fewest:
            promising = _best_to_join(search, candidates, chosen, size)
        elif exchange_sweeps < _SWEEPS:
            promising = _best_to_replace(search, candidates, chosen, size)
            exchange_sweeps += 1
        else:
            return chosen
        pool = _load_usable(candidates, np.union1d(promising, sample.ids[::2]))
        improved = search.resume(pool, chosen)
        if np.array_equal(improved.ids, chosen.ids):
            return chosen
        chosen = improved


def _best_to_join(search: PoolSearch, candidates: Candidates, chosen: Sensors, size: int) -> Array:
    """Sweep for the `size` sensors that would gain most beside the chosen."""
    requirements = search.requirements
    covariance = search.covariance_of(chosen)

    @np.errstate(over="ignore")  # the divisor may be next to nothing
    def score(sensors: Sensors) -> Array:
        ratios = covariance.moments(sensors).gains() / max(covariance.error, 1e-300)
        allowed = requirements.may_join(chosen, sensors, requirements.crowding(chosen, sensors))
        return np.where(allowed, np.fmax(ratios, 1e-30), 0)

    return candidates.find_best("Exchanging", score, size, len(chosen) + 1)


def _best_to_replace(search: PoolSearch, candidates: Candidates, chosen: Sensors, size: int) -> Array:
    """Sweep for the `size` sensors that would gain most in place of a chosen one, relative to that one's gain."""
    requirements = search.requirements
    places = np.arange(len(requirements.kept), len(chosen))
    covariance = search.covariance_of(chosen)
    removals = covariance.removals(places)
    losses = np.maximum(removals.losses, 1e-300)[:, None]

    @np.errstate(over="ignore")  # the divisor may be next to nothing
    def score(sensors: Sensors) -> Array:
        moments = removals.growth(sensors)
        moments += covariance.moments(sensors)
        ratios = moments.gains() / losses
        allowed = requirements.may_replace(chosen, places, sensors, requirements.crowding(chosen, sensors))
        return np.where(allowed, np.fmax(ratios, 1e-30), 0)

    return candidates.find_best("Exchanging", score, size, len(chosen) + 1)


def _require_feasible(requirements: Requirements, candidates: Candidates) -> None:
    """Refuse kept sensors that break the requirements on their own."""
    kept = requirements.kept
    rows = candidates.rows_of(kept.ids)[:, 0]
    if requirements.count and len(kept) > requirements.count:
        raise QdeimError(f"--keep lists {len(kept)} sensors, more than the {requirements.count} of --points")

    unusable = rows[~candidates.usable(kept)]
    if len(unusable):
        raise QdeimError(
            f"--keep has row {unusable[0]} (counted from 0), "
            "which is zero, masked or excluded, or lacks a cost or a place"
        )

    close_pairs = np.argwhere(np.triu(~kept.apart_from(kept, requirements.spacing), 1))
    if len(close_pairs):
        first, second = rows[close_pairs[0]]
        raise QdeimError(
            f"--keep has the rows {first} and {second} (counted from 0), which are closer than --min-distance"
        )

    if kept.costs.sum() > requirements.budget:
        raise QdeimError(
            f"the {len(kept)} sensors of --keep cost {kept.costs.sum():g}, more than --budget; "
            f"{_count_affordable(kept.costs, requirements.budget)} would fit"
        )


def _count_affordable(costs: Array, budget: float) -> int:
    return int((np.cumsum(np.sort(costs)) <= budget).sum())


def _why_too_few(search: PoolSearch, pool: Sensors, placed: int) -> str:
    """Name the constraint that is too tight on its own, or else both."""
    requirements = search.requirements
    kept = requirements.kept
    wanted = requirements.count or 1
    others = pool[~np.isin(pool.ids, kept.ids)]
    if not requirements.spacing and placed >= len(kept) + len(others):
        return "there are no more sites that are neither zero, masked nor excluded"
    if requirements.budget == np.inf:
        return "--min-distance is too large"

    affordable = len(kept) + _count_affordable(others.costs, requirements.budget - kept.costs.sum())
    if affordable < wanted and (placed >= affordable or not requirements.spacing):
        return "--budget is too small"
    without_budget = PoolSearch(replace(requirements, budget=np.inf), search.covariance_of)
    if max(map(len, without_budget.starts(pool))) < wanted:
        return "--min-distance is too large"
    return "--min-distance and --budget cannot both be met"
