"""An array of any number of axes as a matrix: its *snapshot axes* count columns, and the rest flatten into rows."""

import math
import re
from collections.abc import Sequence

import numpy as np

from ..engine.matrix import Matrix, Sparse
from ..errors import QdeimError, UsageError
from ..formats.cf import TIME, kind_of
from ..formats.entry import Entry, reading
from .flattening import Flattened
from .screening import SuspectJudge

Axes = tuple[int, ...]
AxisChoice = str | int | Sequence[int | str] | None

MAX_LONG_SIDE = 10**10
MAX_COMPONENTS = 3  # an unnamed last axis that is no longer may count the components of a vector
_AXIS_NUMBER = re.compile(r"[-+]?\d+")
_AXIS_NAME = re.compile(r"[^\W\d].*")
_SPATIAL_NAME = re.compile(r"n?_?([xyz]|lon\w*|lat\w*|lev\w*|depth|cells?|nodes?|points?|dofs?)", re.IGNORECASE)


def parse_axes(text: AxisChoice) -> tuple[int | str, ...] | None:
    """Parse --snapshot-axis: `0`, `0,1`, names of dimensions, or `none`. None stands for the default."""
    if text is None:
        return None
    if str(text).lower() == "none":
        return ()
    items = text.split(",") if isinstance(text, str) else np.ravel(np.array(text, object))
    axes: list[int | str] = []
    for item in items:
        word = str(item).strip()
        if _AXIS_NUMBER.fullmatch(word):
            axes.append(int(word))
        elif _AXIS_NAME.fullmatch(word):
            axes.append(word)
        else:
            raise UsageError(f"--snapshot-axis cannot be '{text}'; write an axis (0), several (0,1), a name, or none")
    return tuple(axes)


def time_axis(entry: Entry, by_name_only: bool = False) -> int | None:
    """Find a dimension named as time, else one whose coordinate CF marks as time, else NetCDF's record dimension."""
    names = entry.dimensions[: len(entry.shape)]
    named_as_time = [axis for axis, name in enumerate(names) if TIME.fullmatch(name)]
    for axis in named_as_time:
        if names[axis].lower() == "time":
            return axis
    if named_as_time:
        return named_as_time[0]
    if by_name_only or len(entry.shape) < 2:
        return None

    companions = entry.companions() if entry.companions else []
    for axis, name in enumerate(names):
        along = [other for other in companions if other.dimensions == (name,)]
        namesakes = [other for other in along if other.name == name]
        if any(kind_of(coordinate) == "time" for coordinate in namesakes or along):
            return axis
    return entry.unlimited


def snapshot_axes(name: str, entry: Entry, given: Sequence[int | str] | None, plain: bool = False) -> Axes:
    """Turn the given axes into numbers from 0, or choose the default. A `plain` input's coordinates are ignored."""
    if given is None:
        return _default_axes(entry, plain)
    count = len(entry.shape)
    axes = [_find_dimension(name, entry, axis) if isinstance(axis, str) else axis for axis in given]
    if all(-count <= axis < count for axis in axes):
        from_zero = tuple(axis % count for axis in axes)
        if len(set(from_zero)) == len(from_zero):
            return from_zero
    listed = ",".join(map(str, given))
    raise QdeimError(f"{name}: --snapshot-axis {listed} does not suit an array of shape {entry.shape}")


def _default_axes(entry: Entry, plain: bool) -> Axes:
    """Choose the axes that the format knows, else time, else the last. A vector is one snapshot."""
    if entry.snapshot_axes is not None:
        return entry.snapshot_axes
    axis = time_axis(entry, by_name_only=plain)
    if axis is not None:
        return (axis,)
    is_vector = len(entry.shape) < 2 or (entry.matlab and entry.long_axes < 2)
    return () if is_vector else (len(entry.shape) - 1,)


def _find_dimension(name: str, entry: Entry, dimension: str) -> int:
    if dimension in entry.dimensions:
        return entry.dimensions.index(dimension)
    if not any(entry.dimensions):
        raise UsageError(
            f"--snapshot-axis cannot be '{dimension}': {name} names no dimensions, so write 0, 0,1 or none"
        )
    raise QdeimError(
        f"{name}: has no dimension '{dimension}' for --snapshot-axis; it has {', '.join(entry.dimensions)}"
    )


def warning_about_axis(first: Entry, shape: tuple[int, int], inputs: int, steps: int) -> str | None:
    """Say why the last axis, which counts snapshots by default, may not be the one meant. Return None if it is sound.

    `first` is the first of the `steps` arrays in the first of the `inputs`, and `shape` that of the whole matrix.
    """
    axis = time_axis(first) if first.snapshot_axes is None else None
    if axis is not None and axis == first.unlimited and _runs_through_space(first, axis):
        return (
            f"the record dimension '{first.dimensions[axis]}' counts snapshots, but it runs through space; "
            "--snapshot-axis picks another, or none"
        )
    counts_time = axis is not None
    if counts_time or first.snapshot_axes in ((), (0,)):
        return None
    has_several_axes = first.long_axes > 1
    if has_several_axes and first.dimensions and _SPATIAL_NAME.fullmatch(first.dimensions[-1]):
        return f"the last of ({', '.join(first.dimensions)}) counts snapshots; --snapshot-axis picks another, or none"
    if len(first.shape) > 2 and not any(first.dimensions) and 1 < first.shape[-1] <= MAX_COMPONENTS:
        return (
            f"the last axis of {first.shape} counts snapshots, but may hold components; --snapshot-axis picks another"
        )
    if has_several_axes and steps > 1:
        return "the last axis counts snapshots; if each array is one, use --snapshot-axis none"
    rows, snapshots = shape
    if snapshots > rows:
        alternative = ", or none if each file is one snapshot" if inputs > 1 and has_several_axes else ""
        return f"{snapshots} snapshots of only {rows} rows; --snapshot-axis 0 may be meant{alternative}"
    return None


def _runs_through_space(entry: Entry, axis: int) -> bool:
    """Tell whether positions vary along an axis, and no time does."""
    if axis >= len(entry.dimensions) or TIME.fullmatch(entry.dimensions[axis]) or not entry.companions:
        return False
    along = [other for other in entry.companions() if entry.dimensions[axis] in other.dimensions]
    kinds = {kind_of(other) for other in along}
    is_vertical = any("positive" in other.attributes for other in along)
    return "time" not in kinds and (is_vertical or bool(kinds & {"latitude", "longitude", "x", "y", "z"}))


def matrix_shape(entry: Entry, axes: Axes) -> tuple[int, int]:
    """Count the rows and the snapshots of an array with these snapshot axes."""
    rows = math.prod(extent for axis, extent in enumerate(entry.shape) if axis not in axes)
    snapshots = math.prod(entry.shape[axis] for axis in axes)
    return rows, snapshots


def require_within_limits(name: str, shape: tuple[int, int]) -> None:
    """Refuse a matrix that is empty or absurdly long."""
    if min(shape) == 0:
        raise QdeimError(f"{name}: is empty; there are no numbers in it")
    if max(shape) > MAX_LONG_SIDE:
        raise QdeimError(
            f"{name}: {shape[0]:,} x {shape[1]:,} is past the limit of {MAX_LONG_SIDE:,} for the longer side; "
            "check --snapshot-axis"
        )


def as_matrix(name: str, entry: Entry, given: Axes | None, judge: SuspectJudge | None = None) -> Matrix:
    """Open an array as a matrix with the `given` snapshot axes, or the default. With `()` it is one column.

    Matrices that will be joined as columns share a `judge`.
    """
    axes = snapshot_axes(name, entry, given)
    shape = matrix_shape(entry, axes)
    require_within_limits(name, shape)
    with reading(name):
        if not entry.sparse:
            return Flattened(name, entry, axes, shape, judge or SuspectJudge())
        values = entry.load()
        if axes and axes[0] == 0:
            values = values.T
        return Sparse(values.reshape(shape), name)
