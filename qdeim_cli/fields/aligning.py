"""Bring an array onto another variable's grid: transposed, reordered by its coordinates, and repeated if need be.

`own` is the array's variable, and `like` the one whose rows it must have. An axis is *long* if it has more than one
index. A *match* gives, for each long axis of `like` that `own` has too, which axis of `own` that is.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..engine.matrix import Array, length
from ..engine.rawfile import Box
from ..errors import QdeimError
from ..formats.entry import Entry, Reader
from .axes import Axes
from .inputs import Named
from .labels import (
    ROW_NUMBERS,
    LabelledAxis,
    LabelMatch,
    Warn,
    find_site_names,
    is_meant_as_names,
    list_labelled_axes,
    match_labels,
    read_labels,
    require_complete,
    warn_of_extras,
)
from .layout import Variable, find_row_axes, variable_of
from .matching import Match, Orders, find_site_orders

_SHUFFLED_PIECE = 1 << 20
_MAX_JUMPS = 2  # an axis that is only reversed or rolled has no more; any other is shuffled
_MIN_WINDOW = 256


def shown(variable: Variable) -> str:
    """Describe a variable's grid, for a message."""
    shape = variable.shape[::-1] if variable.matlab else variable.shape
    text = f"shape {shape}"
    if variable.named:
        text += f" over ({', '.join(variable.dimensions)})"
    if variable.matlab:
        text += " in MATLAB's column order"
    return text


def order_by_labels(
    array: Named, like: Variable, warn: Warn, axes: Axes | None = None, may_rename: bool = False
) -> Entry | None:
    """Return the array with the sites of `like` in their order, along whichever of these axes names them.

    That axis takes the name that it has in `like`. Return None if the array names none of the sites, or if it
    `may_rename` some and has the others in their places.
    """
    name, entry = array
    names = find_site_names(like)
    if names is None or entry.sparse:
        return None
    is_numbered_alike = names.kind != "label" and names.dimensions[0] in entry.dimensions
    candidates = [
        candidate
        for candidate in list_labelled_axes(entry)
        if (axes is None or candidate.axis in axes)
        and candidate.coordinate.name != ROW_NUMBERS
        and (candidate.coordinate.kind == "label" or not is_numbered_alike)  # `align` compares such numbers
    ]
    if not candidates:
        return None
    best = _find_best_axis(candidates, read_labels(names))
    if best is None:
        return None
    axis, match = best
    if may_rename and match.absent and match.keeps_order:
        return None
    if list(match.given) != list(match.wanted):
        require_complete(name, match, "site", warn)
        warn_of_extras(match, warn)
        entry = take_along(entry, axis, match.places)
    old_name = entry.dimensions[axis]
    others = [other for other in array.entry.companions() if old_name not in other.dimensions]  # type: ignore[misc]
    dimensions = (*entry.dimensions[:axis], names.dimensions[0], *entry.dimensions[axis + 1 :])
    return replace(entry, dimensions=dimensions, companions=others.copy)


def _find_best_axis(candidates: list[LabelledAxis], wanted: list[str]) -> tuple[int, LabelMatch] | None:
    """Find the axis that has the most of the wanted labels, and where it has them."""
    best = None
    most = 0
    for candidate in candidates:
        match = match_labels(wanted, candidate.labels)
        if match.found > most and (is_meant_as_names(candidate) or not match.absent):
            best = (candidate.axis, match)
            most = match.found
    return best


def take_along(entry: Entry, axis: int, places: Array) -> Entry:
    """Make a view of an array at these places of one axis. It keeps the companions that do not lie along that."""
    shape = (*entry.shape[:axis], len(places), *entry.shape[axis + 1 :])

    def list_companions() -> list[Entry]:
        companions = entry.companions() if entry.companions else []
        return [other for other in companions if entry.dimensions[axis] not in other.dimensions]

    return replace(
        entry,
        shape=shape,
        load=lambda: partial(_read_reordered, entry.load(), axis, places),
        companions=list_companions,
        chunks=None,
        plain_chunks=False,
        identity=None,
    )


def align(
    array: Named, axes: Axes, like: Variable, like_name: str, warn: Warn, repeat: bool = False
) -> tuple[Entry, Axes]:
    """Return the array with its rows in the order of `like`, and its new snapshot axes.

    With `repeat` it may lack dimensions, along which it is repeated. One that has another number of rows, or whose
    order cannot be known, comes back as it is.
    """
    name, entry = array
    own = variable_of(entry, axes, "")
    same_size = own.size == like.size
    if entry.sparse or not (same_size or repeat):
        return entry, axes
    match = _match_by_name(own, like) or _match_by_shape(own, like)
    if match is None:
        both_are_grids = len(_long_axes(own)) > 1 and len(_long_axes(like)) > 1
        if same_size and both_are_grids:
            raise QdeimError(
                f"{name}: has {shown(own)}, but {like_name} has {shown(like)}; their values are not in the same order"
            )
        return entry, axes

    orders, differing, has_ties = find_site_orders(own, like, match)
    if has_ties:
        warn(f"has its sites in another order than {like_name}; those that share a position may be mixed up")
    if not repeat and _has_unmatched_labels(own, like, differing):
        ordered = order_by_labels(array, like, warn, tuple(find_row_axes(entry, axes, own.named)), may_rename=True)
        if ordered:
            return align(Named(name, ordered), axes, like, like_name, warn)
    if differing:
        warn(f"differs from {like_name} in the coordinate {', '.join(differing)}; rows are matched by position")
    is_transposed = list(match.values()) != sorted(match.values())
    if same_size and not is_transposed and not orders:
        return entry, axes
    row_axes = find_row_axes(entry, axes, own.named)
    stored_axes = {like_axis: row_axes[own_axis] for like_axis, own_axis in match.items()}
    return _view_on_grid(entry, axes, like, stored_axes, orders), tuple(range(len(axes)))


def _has_unmatched_labels(own: Variable, like: Variable, differing: list[str]) -> bool:
    """Tell whether `like` has labels that `own` may spell otherwise: as other text, or as numbers."""
    labels = like.coordinate("label") if own.named else None
    return labels is not None and (labels.name in differing or own.coordinate("label") is None)


def _long_axes(variable: Variable) -> list[int]:
    return [axis for axis, extent in enumerate(variable.shape) if extent > 1]


def _match_by_name(own: Variable, like: Variable) -> Match | None:
    """Match all long axes of `own` by their names, or else by what their coordinates measure."""
    if not (own.named and like.named):
        return None
    own_axes = _long_axes(own)
    candidates = [(like_axis, own_axis) for like_axis in _long_axes(like) for own_axis in own_axes]
    match = {
        like_axis: own_axis
        for like_axis, own_axis in candidates
        if like.dimensions[like_axis] == own.dimensions[own_axis]
    }
    if len(match) < len(own_axes):
        match = {
            like_axis: own_axis
            for like_axis, own_axis in candidates
            if like.dimensions[like_axis] == own.dimensions[own_axis]
            or _kinds_along(like, like_axis) & _kinds_along(own, own_axis)
        }
    uses_each_axis_once = sorted(match.values()) == own_axes
    lengths_agree = all(like.shape[like_axis] == own.shape[own_axis] for like_axis, own_axis in match.items())
    return match if uses_each_axis_once and lengths_agree else None


def _kinds_along(variable: Variable, axis: int) -> set[str]:
    """Find what an axis measures, from the coordinate that bears its name. The set is empty if none tells."""
    name = variable.dimensions[axis]
    return {
        coordinate.kind
        for coordinate in variable.coordinates
        if coordinate.kind and coordinate.name == name and coordinate.dimensions == (name,)
    }


def _match_by_shape(own: Variable, like: Variable) -> Match | None:
    """Match the long axes of `own` by their lengths.

    They are all those of `like`, or those of its sites, or its first or last few if only one of those two fits.
    """
    own_axes = _long_axes(own)
    like_axes = _long_axes(like)
    extents = [own.shape[axis] for axis in own_axes]
    # A square cannot show whether it was transposed to make up for MATLAB's order.
    if own.matlab != like.matlab and len(extents) > 1 and extents == extents[::-1]:
        return None
    if own.named and like.named:
        for own_axis, like_axis in zip(own_axes, like_axes, strict=False):
            name = own.dimensions[own_axis]
            if name in like.dimensions and name != like.dimensions[like_axis]:
                return None  # the names contradict this order

    site_axes = [axis for axis in like_axes if like.dimensions[axis] in like.site_dimensions]
    first_axes = like_axes[: len(own_axes)]
    last_axes = like_axes[len(like_axes) - len(own_axes) :]
    for choices in ([like_axes], [site_axes], [first_axes, last_axes]):
        fitting = [choice for choice in choices if [like.shape[axis] for axis in choice] == extents]
        if len(fitting) == 1:
            return dict(zip(fitting[0], own_axes, strict=True))
    return None


def _view_on_grid(entry: Entry, axes: Axes, like: Variable, stored_axes: dict[int, int], orders: Orders) -> Entry:
    """Make an entry with the snapshot axes first, and then those of `like`.

    `stored_axes` gives the old entry's axis for each axis of `like` that it has.
    """
    first_row_axis = len(axes)
    shape = tuple(entry.shape[axis] for axis in axes) + like.shape
    old_axes = dict(enumerate(axes))  # by the new axis
    for like_axis, old_axis in stored_axes.items():
        old_axes[first_row_axis + like_axis] = old_axis

    def load() -> Reader:
        read = entry.load()
        for like_axis, order in orders.items():
            read = partial(_read_reordered, read, stored_axes[like_axis], order)
        return partial(_read_transposed, read, len(entry.shape), old_axes)

    chunks = [1] * len(shape)
    if entry.chunks:
        for new_axis, old_axis in old_axes.items():
            chunks[new_axis] = entry.chunks[old_axis]
    # Any part of a shuffled axis touches all of it, so it is best copied once, in long pieces.
    shuffled = [axis for axis, order in orders.items() if (np.abs(np.diff(order)) > 1).sum() > _MAX_JUMPS]
    for like_axis in shuffled:
        chunks[first_row_axis + like_axis] = min(like.shape[like_axis], _SHUFFLED_PIECE)
    is_chunked = entry.chunks or shuffled
    return Entry(entry.name, shape, entry.dtype, load, entry.attributes, chunks=tuple(chunks) if is_chunked else None)


def _read_transposed(read: Reader, old_axis_count: int, old_axes: dict[int, int], box: Box) -> Array:
    """Read a box of the new axes from the old ones. Repeat the values along a new axis that has no old one."""
    old_spans = {old_axis: box[new_axis] for new_axis, old_axis in old_axes.items()}
    tile = read(tuple(old_spans.get(axis, slice(0, 1)) for axis in range(old_axis_count)))
    unused_axes = [axis for axis in range(old_axis_count) if axis not in old_spans]  # these have length 1
    tile = tile.transpose([*old_axes.values(), *unused_axes])
    extents = [length(span) for span in box]
    tile = tile.reshape([extent if axis in old_axes else 1 for axis, extent in enumerate(extents)])
    return np.broadcast_to(tile, extents)


def _read_reordered(read: Reader, axis: int, order: Array, box: Box) -> Array:
    """Read a box of an array in which index i of this axis is index `order[i]` of the stored one."""
    wanted = order[box[axis]]
    ascending = np.sort(wanted)
    # Close places share a read, which is never much longer than the request.
    window = max(len(wanted), _MIN_WINDOW)
    is_far = np.diff(ascending) > window // 2
    starts_window = np.diff((ascending - ascending[0]) // window) > 0
    pieces = []
    for run in np.split(ascending, np.flatnonzero(is_far | starts_window) + 1):
        span = slice(int(run[0]), int(run[-1]) + 1)
        piece = read((*box[:axis], span, *box[axis + 1 :]))
        pieces.append(piece.take(run - span.start, axis))
    return np.concatenate(pieces, axis).take(np.searchsorted(ascending, wanted), axis)
