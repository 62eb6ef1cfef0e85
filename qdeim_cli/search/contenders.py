"""The rows that may still win each step under the tie rule, as (step, row, gain) arrays that blocks can merge."""

import numpy as np

from ..engine.matrix import Array
from ..engine.sweep import concatenate
from ..linalg.dense import TIE

Contenders = tuple[Array, ...]


def contenders(gains: Array, ids: Array) -> Contenders:
    """From the gains (steps x rows) of rows in ascending order, relative to the proposed rows'.

    A row can win only if it ties with the best, and no lower row gains as much.
    """
    level = np.maximum(gains.max(axis=1), 1) * (1 - TIE)
    close = gains >= level[:, None]
    if np.count_nonzero(close) > 4 * len(gains):
        close[:, 1:] &= gains[:, 1:] > np.maximum.accumulate(gains, axis=1)[:, :-1]
    steps, places = np.divmod(np.flatnonzero(close), len(ids))
    return steps, ids[places], gains[steps, places]


def merge_contenders(first: Contenders | None, second: Contenders | None) -> Contenders | None:
    if first is None or second is None:
        return first or second
    both = concatenate(first, second)
    return both if len(both[0]) < 2048 else _pruned(both)


def _pruned(found: Contenders) -> Contenders:
    """Sorted by step and row, without the rows that cannot win."""
    order = np.lexsort((found[1], found[0]))
    steps, ids, gains = (column[order] for column in found)
    peaks = np.zeros(steps.max(initial=0) + 1)
    np.maximum.at(peaks, steps, gains)
    # Ranks within the step order the gains exactly, and let one running maximum serve all steps.
    ranks = steps * len(steps) + np.unique(gains, return_inverse=True)[1]
    keep = gains >= peaks[steps] * (1 - TIE)
    keep[1:] &= ranks[1:] > np.maximum.accumulate(ranks)[:-1]
    return steps[keep], ids[keep], gains[keep]


def winners(found: Contenders | None, proposed: Array) -> Array:
    """Each step's winner; the proposed row where rounding left no contender."""
    result = proposed.copy()
    if found is not None:
        steps, ids, _ = _pruned(found)
        decided, first = np.unique(steps, return_index=True)
        result[decided] = ids[first]
    return result
