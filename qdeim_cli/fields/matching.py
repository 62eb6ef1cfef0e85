"""Tell from their coordinates in which order two variables list the same sites."""

from itertools import product

import numpy as np

from ..engine.matrix import Array, split
from ..linalg.dense import spread
from .layout import Coordinate, Variable

Pairs = list[tuple[Coordinate, Coordinate]]  # an array's own coordinates, and those that it must match

_WINDOW = 1 << 16
_ROUNDING = 6e-6  # single precision, or six printed digits


def site_orders(own: Variable, like: Variable, matched: dict[int, int]) -> tuple[dict[int, Array], list[str]]:
    """For each axis of `like` on which `own` has another order, where its sites are in `own`. Also the coordinates
    that differ even so. `matched` gives the axis of `own` for each of `like`.
    """
    pairs = _pairs(own, like, {like.dimensions[other]: own.dimensions[axis] for other, axis in matched.items()})
    orders, differing = {}, []
    for axis in matched:
        along = [pair for pair in pairs if pair[1].dimensions == (like.dimensions[axis],)]
        if not (unequal := [theirs.name for mine, theirs in along if not _same(mine, theirs)]):
            continue
        # Some coordinates know a site best, and others only number it, so each kind gets a try.
        tries = (
            [pair for pair in along if pair[1].kind == "label"],
            [pair for pair in along if pair[1].kind not in ("label", None)],
            [pair for pair in along if (pair[1].name,) == pair[1].dimensions],
            along,
        )
        order = next((found for found in map(_permutation, filter(None, tries)) if found is not None), None)
        if order is not None:
            orders[axis] = order
            unequal = [b.name for a, b in along if b.kind and not close(a.take(order), b.all(), b.kind)]
        differing += unequal

    if not (planes := [pair for pair in pairs if len(pair[1].dimensions) > 1]):
        return orders, differing
    rows = spread(like.size, 2000)

    def agree(orders: dict[int, Array]) -> bool:
        index, own_index = np.unravel_index(rows, like.shape), [np.zeros_like(rows)] * len(own.shape)
        for other, axis in matched.items():
            own_index[axis] = orders[other][index[other]] if other in orders else index[other]
        own_rows = np.asarray(np.ravel_multi_index(own_index, own.shape))
        return all(close(own.at(mine, own_rows), like.at(theirs, rows), theirs.kind) for mine, theirs in planes)

    # A curvilinear grid has no coordinate along a single axis, but may be reversed all the same.
    free = [axis for axis in matched if like.dimensions[axis] in planes[0][1].dimensions]
    for flips in product((False, True), repeat=len(free)):
        turned = {axis: np.arange(like.shape[axis])[::-1] for axis, flip in zip(free, flips, strict=True) if flip}
        if agree(orders | turned):
            return orders | turned, differing
    return orders, differing + [theirs.name for _, theirs in planes]


def _pairs(own: Variable, like: Variable, renamed: dict[str, str]) -> Pairs:
    pairs = []
    for theirs in like.coordinates if own.named else []:
        alike = [mine for mine in own.coordinates if set(mine.dimensions) == set(map(renamed.get, theirs.dimensions))]
        same = [
            mine for mine in alike if mine.name == theirs.name and (mine.kind == "label") == (theirs.kind == "label")
        ]
        same = same or [mine for mine in alike if mine.kind and mine.kind == theirs.kind]
        pairs += [(mine, theirs) for mine in same[:1]]
    return pairs


def close(mine: Array, theirs: Array, kind: str | None) -> bool:
    if kind == "label":
        return bool(np.array_equal(mine, theirs))
    gaps = np.abs((mine - theirs + 180) % 360 - 180 if kind == "longitude" else mine - theirs)
    size = 360 if kind == "longitude" else np.nanmax(np.abs(theirs), initial=0)
    # Far from the origin, as in a map projection, rounding must not hide a reversed axis.
    allowed = min(
        _ROUNDING * size, 0.01 * (np.nanmax(theirs, initial=-np.inf) - np.nanmin(theirs, initial=np.inf)) or np.inf
    )
    return not (gaps > allowed).any()


def _same(mine: Coordinate, theirs: Coordinate) -> bool:
    if mine.entry.identity is not None and mine.entry.identity == theirs.entry.identity:
        return True
    windows = (np.arange(span.start, span.stop) for span in split(slice(0, theirs.entry.size), _WINDOW))
    return all(close(mine.take(places), theirs.take(places), theirs.kind) for places in windows)


def _permutation(pairs: Pairs) -> Array | None:
    """The order that makes all these coordinates agree, if there is one."""
    values = [(mine.all(), theirs.all(), theirs.kind) for mine, theirs in pairs]
    ranks = []
    for mine, theirs, kind in values:
        both = np.concatenate([mine, theirs])
        both = (both + 1e-3) % 360 if kind == "longitude" else both
        distinct, places = np.unique(both, return_inverse=True)
        # Values that differ only by rounding share a rank, unless the axis itself is that fine.
        step = 0 if kind == "label" else min(_ROUNDING * np.nanmax(np.abs(both)), np.ptp(distinct) / len(both) / 4)
        ranks.append(places if kind == "label" else np.append(0, np.cumsum(np.diff(distinct) > step))[places])
    mine, theirs = (np.lexsort(half) for half in np.split(np.array(ranks), 2, axis=1))
    order = mine[np.argsort(theirs)]
    moved = (order != np.arange(len(order))).any()
    return order if moved and all(close(mine[order], theirs, kind) for mine, theirs, kind in values) else None
