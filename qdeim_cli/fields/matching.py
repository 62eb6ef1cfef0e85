"""Tell from their coordinates in which order two variables list the same sites.

`own` is an array's variable, and `like` the one whose rows it must have.
"""

from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, split
from ..linalg.dense import spread
from .layout import Coordinate, Variable

Match = dict[int, int]  # for each axis of `like`, the same axis in `own`
Orders = dict[int, Array]  # for each axis of `like` that `own` has in another order, where its sites are in `own`

_WINDOW = 1 << 16
_SAMPLED_ROWS = 2000
_ROUNDING = 6e-6  # single precision, or six printed digits
_MAX_SHARE_OF_RANGE = 0.01
_SEAM_DEGREES = 1e-3  # longitudes are cut this far west of 0, so that rounding does not part 0 from 360


class _CoordinatePair(NamedTuple):
    """The same coordinate in both variables."""

    own: Coordinate
    like: Coordinate


class SiteOrders(NamedTuple):
    orders: Orders
    differing: list[str]  # the coordinates that differ even in those orders
    has_ties: bool = False  # reordered sites share all their coordinates, so their own order is a guess


def find_site_orders(own: Variable, like: Variable, match: Match) -> SiteOrders:
    """Find how to reorder each matched axis of `own` so that its coordinates are those of `like`."""
    pairs = _pair_coordinates(own, like, match)
    orders = {}
    differing = []
    has_ties = False
    for axis in match:
        along = [pair for pair in pairs if pair.like.dimensions == (like.dimensions[axis],)]
        unequal = [pair for pair in along if not _are_equal(pair)]
        if not unequal:
            continue
        order = _find_axis_order(along)
        if order is not None:
            orders[axis] = order
            has_ties = has_ties or _has_ties(along)
            unequal = [pair for pair in along if pair.like.kind and not _agree_in_order(pair, order)]
        differing += [pair.like.name for pair in unequal]

    curvilinear = [pair for pair in pairs if len(pair.like.dimensions) > 1]
    if curvilinear:
        with_reversals = _find_reversals(own, like, match, curvilinear, orders)
        if with_reversals is None:
            differing += [pair.like.name for pair in curvilinear]
        else:
            orders = with_reversals
    return SiteOrders(orders, differing, has_ties)


def _has_ties(along: list[_CoordinatePair]) -> bool:
    ranks = np.array([np.unique(pair.like.all(), return_inverse=True)[1] for pair in along])
    return not np.diff(ranks[:, np.lexsort(ranks)]).any(axis=0).all()


def _pair_coordinates(own: Variable, like: Variable, match: Match) -> list[_CoordinatePair]:
    """Pair each coordinate of `like` with one of `own` on the same axes: of the same name, else of the same kind."""
    if not own.named:
        return []
    own_names = {like.dimensions[like_axis]: own.dimensions[own_axis] for like_axis, own_axis in match.items()}
    pairs = []
    for wanted in like.coordinates:
        dimensions = {own_names.get(name) for name in wanted.dimensions}
        is_label = wanted.kind == "label"
        on_same_axes = [other for other in own.coordinates if set(other.dimensions) == dimensions]
        found = [other for other in on_same_axes if other.name == wanted.name and (other.kind == "label") == is_label]
        if not found and wanted.kind:
            found = [other for other in on_same_axes if other.kind == wanted.kind]
        if found:
            pairs.append(_CoordinatePair(found[0], wanted))
    return pairs


def are_close(values: Array, expected: Array, kind: str | None, skip_missing: bool = False) -> bool:
    """Tell whether two vectors of a coordinate of this kind differ only by rounding.

    NaN is close only to NaN, or with `skip_missing` to any number.
    """
    if kind == "label":
        return bool(np.array_equal(values, expected))
    if not skip_missing and (np.isnan(values) != np.isnan(expected)).any():
        return False
    with np.errstate(invalid="ignore", over="ignore"):  # a coordinate may be infinite where a site is unused
        if kind == "longitude":
            gaps = np.abs((values - expected + 180) % 360 - 180)
            allowed = _ROUNDING * 360
        else:
            gaps = np.abs(values - expected)
            allowed = _ROUNDING * np.nanmax(np.abs(expected), initial=0)
        # Far from the origin, as in a map projection, rounding must not hide a reversed axis.
        extent = np.nanmax(expected, initial=-np.inf) - np.nanmin(expected, initial=np.inf)
    if extent != 0:
        allowed = min(allowed, _MAX_SHARE_OF_RANGE * extent)
    return not (gaps > allowed).any()


def _are_equal(pair: _CoordinatePair) -> bool:
    """Compare two coordinates in the order that they have, a window at a time."""
    identity = pair.own.entry.identity
    if identity is not None and identity == pair.like.entry.identity:
        return True
    for span in split(slice(0, pair.like.entry.size), _WINDOW):
        places = np.arange(span.start, span.stop)
        if not are_close(pair.own.take(places), pair.like.take(places), pair.like.kind):
            return False
    return True


def _agree_in_order(pair: _CoordinatePair, order: Array) -> bool:
    return are_close(pair.own.take(order), pair.like.all(), pair.like.kind)


def _find_axis_order(along: list[_CoordinatePair]) -> Array | None:
    """Find the order of one axis from the coordinates along it. Return None if no other order fits."""
    # Some coordinates know a site best, and others only number it, so each kind gets a try.
    labels = [pair for pair in along if pair.like.kind == "label"]
    positions = [pair for pair in along if pair.like.kind not in ("label", None)]
    named_as_axis = [pair for pair in along if (pair.like.name,) == pair.like.dimensions]
    for pairs in (labels, positions, named_as_axis, along):
        order = _find_permutation(pairs) if pairs else None
        if order is not None:
            return order
    return None


def _find_permutation(pairs: list[_CoordinatePair]) -> Array | None:
    """Find the order that makes all these coordinates agree. Return None if there is none, or it moves nothing."""
    values = [(pair.own.all(), pair.like.all(), pair.like.kind) for pair in pairs]
    ranks = np.array([_rank_values(np.concatenate([own, like]), kind) for own, like, kind in values])
    own_ranks, like_ranks = np.split(ranks, 2, axis=1)
    # Sorted by their ranks, both list the sites alike.
    order = np.lexsort(own_ranks)[np.argsort(np.lexsort(like_ranks))]
    if np.array_equal(order, np.arange(len(order))):
        return None
    if all(are_close(own[order], like, kind) for own, like, kind in values):
        return order
    return None


def _rank_values(values: Array, kind: str | None) -> Array:
    """Give each value its rank. Those that differ only by rounding share one, unless the axis itself is that fine."""
    if kind == "label":
        return np.unique(values, return_inverse=True)[1]
    with np.errstate(invalid="ignore", over="ignore"):  # a coordinate may be infinite where a site is unused
        if kind == "longitude":
            values = (values + _SEAM_DEGREES) % 360
        distinct, places = np.unique(values, return_inverse=True)
        rounding = _ROUNDING * np.nanmax(np.abs(values))
        mean_spacing = np.ptp(distinct) / len(values)
        starts_rank = np.diff(distinct) > min(rounding, mean_spacing / 4)
    starts_rank |= np.isnan(distinct[1:])
    return np.append(0, np.cumsum(starts_rank))[places]


def _find_reversals(
    own: Variable, like: Variable, match: Match, curvilinear: list[_CoordinatePair], orders: Orders
) -> Orders | None:
    """Add to `orders` the reversed axes that make coordinates over several axes agree. Return None if none do.

    A curvilinear grid has no coordinate along a single axis, but may be reversed all the same.
    """
    rows = spread(like.size, _SAMPLED_ROWS)
    axes = [axis for axis in match if like.dimensions[axis] in curvilinear[0].like.dimensions]
    for is_reversed in product((False, True), repeat=len(axes)):
        reversals = {axis: np.arange(like.shape[axis])[::-1] for axis in compress(axes, is_reversed)}
        candidate = orders | reversals
        own_rows = _to_own_rows(own, like, match, candidate, rows)
        samples = [(own.at(pair.own, own_rows), like.at(pair.like, rows), pair.like.kind) for pair in curvilinear]
        if all(_agree_where_given(*sample) for sample in samples):
            return candidate
    return None


def _agree_where_given(values: Array, expected: Array, kind: str | None) -> bool:
    """Compare a grid's coordinates, which one file may blank on land and another not. Some must be given in both."""
    if kind == "label":
        return are_close(values, expected, kind)
    overlap = (~np.isnan(values) & ~np.isnan(expected)).any()
    return are_close(values, expected, kind, skip_missing=bool(overlap))


def _to_own_rows(own: Variable, like: Variable, match: Match, orders: Orders, rows: Array) -> Array:
    """Find the rows of `own` that these orders put at the given rows of `like`."""
    like_index = np.unravel_index(rows, like.shape)
    own_index = [np.zeros_like(rows) for _ in own.shape]
    for like_axis, own_axis in match.items():
        places = like_index[like_axis]
        own_index[own_axis] = orders[like_axis][places] if like_axis in orders else places
    return np.asarray(np.ravel_multi_index(own_index, own.shape))
