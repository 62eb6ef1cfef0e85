"""Decide who wins each step, from blocks of rows that are seen in any order.

The tie rule gives a step to the lowest row whose gain is within `TIE` of the largest. No block knows the largest, so
each keeps its *contenders*: the rows that may still win.
"""

from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import concatenate
from ..linalg.dense import TIE

_MOST_UNPRUNED = 2048
_MANY_TIES_PER_STEP = 4


class Contenders(NamedTuple):
    """Row `ids[i]` may win step `steps[i]`, with `gains[i]`. From another rank these arrive as a plain tuple."""

    steps: Array
    ids: Array
    gains: Array


def find_contenders(ids: Array, gains: Array) -> Contenders:
    """Find the contenders among ascending rows, from their gains over the proposed rows', steps x rows.

    A row can win only if it ties with the best, and no lower row gains as much.
    """
    lowest_tied = np.maximum(gains.max(axis=1), 1) * (1 - TIE)
    may_win = gains >= lowest_tied[:, None]
    if np.count_nonzero(may_win) > _MANY_TIES_PER_STEP * len(gains):
        best_so_far = np.maximum.accumulate(gains, axis=1)
        may_win[:, 1:] &= gains[:, 1:] > best_so_far[:, :-1]
    steps, places = np.divmod(np.flatnonzero(may_win), len(ids))
    return Contenders(steps, ids[places], gains[steps, places])


def merge_contenders(first: Contenders | None, second: Contenders | None) -> Contenders | None:
    """Join the contenders of two sets of rows."""
    if first is None:
        return second
    if second is None:
        return first
    both = Contenders(*concatenate(first, second))
    return both if len(both.ids) < _MOST_UNPRUNED else _prune(both)


def find_winners(contenders: Contenders | None, proposed: Array) -> Array:
    """Return the row that wins each step. That is the proposed row where rounding left no contender."""
    winners = proposed.copy()
    if contenders is not None:
        left = _prune(Contenders(*contenders))
        decided, first = np.unique(left.steps, return_index=True)
        winners[decided] = left.ids[first]
    return winners


def _prune(contenders: Contenders) -> Contenders:
    """Sort by step and row, and drop the rows that cannot win."""
    order = np.lexsort((contenders.ids, contenders.steps))
    steps, ids, gains = (column[order] for column in contenders)
    best_gains = np.zeros(steps.max(initial=0) + 1)
    np.maximum.at(best_gains, steps, gains)
    may_win = gains >= best_gains[steps] * (1 - TIE)

    # Ranks within the step order the gains exactly, and let one running maximum serve all steps.
    _, gain_ranks = np.unique(gains, return_inverse=True)
    ranks = steps * len(steps) + gain_ranks
    may_win[1:] &= ranks[1:] > np.maximum.accumulate(ranks)[:-1]
    return Contenders(steps[may_win], ids[may_win], gains[may_win])
