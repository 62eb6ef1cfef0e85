"""The search's rounds on the exact copy: settle a run of picks, then bring all rows up to date by matrix products.

A *run* is the picks of one round. `remainders.py` holds the copy.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.rows import Rows
from ..linalg.dense import TIE, squared
from .remainders import Remainders
from .rule import ReducingRule
from .shortlist import ranking_keys
from .walk import REFRESH_DROP, find_winner

_LONGEST_RUN = 128
_PANEL_COLUMNS = 64
_FEWEST_WORKING_ROWS = 128
_UPDATE_COST = 4  # of a remainder in a round, over that of a working row in a step


@dataclass(frozen=True)
class FactoredRows(Rows):
    """m rows of m modes, which are the triangle `lower` times a unitary matrix."""

    lower: Array


class Picks(NamedTuple):
    ids: Array
    lower: Array | None  # as in `FactoredRows`, if the rule measures distances and chose all the rows


def pick_from_copy(copy: Remainders, rule: ReducingRule, taken: Array, count: int) -> Picks:
    """Find the rule's next `count` rows, or fewer if none are left. `copy` holds the plain rows, and is used up."""
    copy.drop(taken)
    _apply_reducer(copy, rule.reducer)
    is_distance = rule.gain().summed
    lower = np.zeros((count, count), copy.dtype) if is_distance and count == copy.modes else None
    working_rows = _next_working_rows(copy, 2 * _FEWEST_WORKING_ROWS, _PANEL_COLUMNS)
    ids = np.empty(0, np.int64)
    with copy.engine.progress("Pivoting", count) as advance:
        while len(ids) < count:
            start = len(ids)
            if is_distance:
                run = _settle_farthest_rows(copy, working_rows, min(count - start, _LONGEST_RUN), rule.floor)
                working_rows = _next_working_rows(copy, working_rows, len(run))
            else:
                run = _settle_elimination(copy, min(count - start, _PANEL_COLUMNS), rule.floor)
            if not len(run):
                break
            reduced = _choose(copy, rule, run)
            ids = np.concatenate([ids, run])
            if lower is not None:
                lower[start : len(ids), : len(ids)] = np.tril(reduced[:, : len(ids)], start)
            advance(len(run))
    return Picks(ids, lower)


def _choose(copy: Remainders, rule: ReducingRule, run: Array) -> Array:
    """Take a run of picks out of the copy, and reduce the other rows by them. Return the picks, reduced alike."""
    ascending = np.sort(run)
    rows = copy.take(ascending, with_spent=True)[np.searchsorted(ascending, run)]
    remainders = rows[:, -copy.width :]
    reduction = rule.reduction(remainders)
    reduction(remainders)
    copy.drop(run)
    if len(run) < copy.width:
        copy.reduce(reduction, len(run))
    return rows


def _apply_reducer(copy: Remainders, reducer: Array) -> None:
    """Turn the plain rows into remainders. Without kept rows, that is at most a scaling of the modes."""
    spent = copy.modes - len(reducer)
    scales = reducer.diagonal()

    def multiply(values: Array) -> None:
        values[:, spent:] = values @ reducer.T

    def scale(values: Array) -> None:
        values *= scales

    is_diagonal = np.count_nonzero(reducer) == np.count_nonzero(scales)
    if spent or not is_diagonal:
        copy.reduce(multiply, spent)
    elif (scales != 1).any():
        copy.reduce(scale, 0)


def _next_working_rows(copy: Remainders, working_rows: int, settled: int) -> int:
    """Size the working set so that its steps cost about as much as the update that ends their round."""
    balanced = _UPDATE_COST * copy.count / max(settled, 1)
    affordable = copy.engine.memory // (12 * copy.width * copy.dtype.itemsize)
    return max(1, min(affordable, max(_FEWEST_WORKING_ROWS, int(math.sqrt(working_rows * balanced)))))


def _settle_farthest_rows(copy: Remainders, working_rows: int, limit: int, floor: float) -> Array:
    """Settle up to `limit` picks of the row farthest from the span, and at least one if any row is left.

    Distances never grow. So a pick from the working set stands while it would win against the others' last distances.
    """
    ids, squares = copy.squares()
    if squares.max(initial=0) <= floor:  # all tie, from now on
        return ids[:limit]
    places = _working_places(ids, squares, working_rows)
    values = copy.take(ids[places])
    distances = squares[places]
    squares[places] = 0
    best_outside = squares.max()
    best_outside_before = np.maximum.accumulate(squares)[places]  # a lower row wins a tie
    too_small = max(distances.max() / REFRESH_DROP, floor)

    span = np.empty((limit, copy.width), copy.dtype)
    run: list[int] = []
    while len(run) < limit:
        best = distances.max()
        tied = best * (1 - TIE)
        place = int((distances >= tied).argmax())
        may_lose = distances[place] < best_outside * (1 - TIE) or best_outside_before[place] >= tied
        if may_lose or best <= too_small:
            break
        span[len(run)] = _new_direction(values[place], span[: len(run)])
        distances -= squared(values @ span[len(run)].conj())
        distances[place] = -1
        run.append(place)
    return np.asarray(ids[places[run]])


def _working_places(ids: Array, squares: Array, count: int) -> Array:
    """Return the ascending places of about `count` of the longest rows, with those that decide the next step."""
    if count >= len(ids):
        return np.arange(len(ids))
    is_working = np.zeros(len(ids), bool)
    is_working[np.argpartition(ranking_keys(ids, squares), -count)[-count:]] = True
    is_working[squares.argmax()] = True
    is_working[find_winner(squares, floor=0)] = True
    return np.flatnonzero(is_working)


def _new_direction(row: Array, span: Array) -> Array:
    """Return the unit part of a row that is orthogonal to the orthonormal rows of `span`."""
    before = np.vdot(row, row).real
    for _ in range(2):
        row = row - (span @ row.conj()).conj() @ span
        after = np.vdot(row, row).real
        if 2 * after > before:  # little cancelled, so once is enough
            break
    return np.asarray(row / math.sqrt(after))


def _settle_elimination(copy: Remainders, limit: int, floor: float) -> Array:
    """Settle up to `limit` steps of elimination. They depend on as many leading entries, so all rows take part."""
    affordable = copy.engine.memory // (12 * max(copy.count, 1) * copy.dtype.itemsize)
    ids, entries = copy.leading(max(1, min(limit, affordable)))
    columns = np.ascontiguousarray(entries.T)  # each becomes the residual of its mode, scaled to 1 at its pick
    steps = min(columns.shape)
    upper = np.zeros((steps, len(columns)), copy.dtype)
    run: list[int] = []
    for step in range(steps):
        residual = columns[step]
        residual -= upper[:step, step] @ columns[:step]
        gains = squared(residual)
        gains[run] = -1
        place = find_winner(gains, floor)
        upper[step, step:] = columns[step:, place]
        upper[step, step + 1 :] -= columns[:step, place] @ upper[:step, step + 1 :]
        if residual[place]:
            residual /= residual[place]
        run.append(place)
    return np.asarray(ids[run])
