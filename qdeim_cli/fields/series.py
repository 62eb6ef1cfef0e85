"""The snapshots' own axis: their times, and a choice among them.

A *series* is the vector of the snapshots' times or labels. Few runs need it, so it is passed as a function.
"""

import operator
import posixpath
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..engine.blocks import Block, NotANumber
from ..engine.matrix import Array, Matrix, length
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import Rearranged, View
from ..errors import UsageError
from ..formats.cf import attribute, find_coordinates, kind_of, named_in
from ..formats.entry import Entry, held, whole
from .axes import Axes
from .dates import convert_times, is_dated
from .decoding import descriptive
from .layout import Coordinate

Series = Callable[[], Entry | None]
Step = tuple[Entry, Axes]  # an array and its snapshot axes

_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?")  # the step is not 0
_CONVERSION_ROUNDING = 1e-15  # relative, of a time that was converted to other units
_MIN_ROWS_TO_SKIP = 512  # shorter columns cost less to read than to skip


def parse_slice(text: str | slice | None) -> slice | None:
    """Parse the A:B or A:B:STEP of --slice."""
    if text is None or isinstance(text, slice):
        return text
    if not _SLICE.fullmatch(str(text)):
        raise UsageError(f"--slice cannot be '{text}'; write A:B or A:B:STEP, such as :85, 85: or ::2")
    bounds = [int(part) if part else None for part in text.split(":")]
    return slice(*bounds)


def name_snapshot_dimension(entry: Entry, axes: Axes) -> str:
    """Name the dimension that counts snapshots, after the first array and its snapshot axes."""
    if len(axes) == 1 and len(entry.dimensions) == len(entry.shape):
        return entry.dimensions[axes[0]] or "snapshot"
    if not axes and find_series(entry, axes):
        return "time"
    return "snapshot"


def join_series(dimension: str, steps: list[Step]) -> Series:
    """Join the series of arrays that stand side by side. Read them on first use.

    The series' own companions are its bounds, and the other coordinates of the snapshots.
    """
    return cache(partial(_read_joined_series, dimension, steps))


def _read_joined_series(dimension: str, steps: list[Step]) -> Entry | None:
    parts = []
    for entry, axes in steps:
        part = find_series(entry, axes)
        if part is None:
            return None
        parts.append(part)
    series = _join_parts(parts, dimension, trailing_axes=0)
    if series is None:
        return None
    companions = cache(partial(_join_companions, dimension, steps, parts))
    return replace(series, name=dimension, companions=companions)


def _join_parts(parts: list[Entry], dimension: str, trailing_axes: int) -> Entry | None:
    """Join one array of each step along `dimension`, in the units of the first. Return None if they do not fit.

    Their last `trailing_axes` axes do not count snapshots, such as the one for the two ends of a bound.
    """
    first = parts[0]
    own_axes = len(first.shape) - trailing_axes
    other_extents = first.shape[own_axes:]
    values = []
    for part in parts:
        same_shape = part.shape[len(part.shape) - trailing_axes :] == other_extents
        if not same_shape or part.dtype.hasobject != first.dtype.hasobject:
            return None
        converted = convert_times(part, like=first)  # each file of a run may count from its own start
        if converted is None:
            return None
        values.append(converted.reshape(-1, *other_extents))
    return held(first.name, np.concatenate(values), (dimension, *first.dimensions[own_axes:]), descriptive(first))


def _join_companions(dimension: str, steps: list[Step], series: list[Entry]) -> list[Entry]:
    """Join the companions of the snapshots that every step has. `series` holds each step's own series."""
    by_step = [_find_snapshot_companions(entry, own) for (entry, _), own in zip(steps, series, strict=True)]
    found = []
    for name in by_step[0]:
        if all(name in companions for companions in by_step):
            parts = [companions[name] for companions in by_step]
            joined = _join_parts(parts, dimension, len(parts[0].shape) - len(series[0].shape))
            if joined is not None:
                found.append(joined)
    return found


def _find_snapshot_companions(entry: Entry, series: Entry) -> dict[str, Entry]:
    """Find an array's other coordinates along its series, and the bounds of all of them, by their names."""
    companions = entry.companions() if entry.companions else []
    along = [series]
    if series.shape:  # a scalar beside a single time may just as well describe the sites
        coordinates = find_coordinates(entry, companions)
        along += [other for other in coordinates if other.dimensions == series.dimensions and other.name != series.name]
    found = {other.name: other for other in along[1:]}

    by_name = {other.name: other for other in companions}
    for coordinate in along:
        inherited = {key: coordinate.attributes[key] for key in ("units", "calendar") if key in coordinate.attributes}
        for name in named_in(coordinate, "bounds", "climatology"):
            bounds = by_name.get(posixpath.basename(name))
            if bounds and bounds.shape and bounds.dimensions[:-1] == series.dimensions and bounds.size:
                found[bounds.name] = replace(bounds, attributes={**inherited, **bounds.attributes})
    return found


def find_series(entry: Entry, axes: Axes) -> Entry | None:
    """Find the coordinate along the snapshot axis. Prefer dates, then other times, then one named as the dimension."""
    dimensions = tuple(entry.dimensions[axis] for axis in axes if axis < len(entry.dimensions))
    if len(axes) > 1 or len(dimensions) < len(axes) or not entry.companions:
        return None
    along = [other for other in entry.companions() if other.dimensions == dimensions and len(other.shape) == len(axes)]
    times = [other for other in along if kind_of(other) == "time"]
    dates = [other for other in times if is_dated(other)]
    # A forecast's start is a date too, but not that of its snapshots.
    valid_dates = [other for other in dates if attribute(other, "standard_name") != "forecast_reference_time"]
    namesakes = [other for other in along if (other.name,) == dimensions]
    named_times = [other for other in namesakes if kind_of(other) == "time"]
    named_dates = [other for other in named_times if is_dated(other)]
    ranked = [*named_dates, *valid_dates, *named_times, *times, *namesakes]
    return ranked[0] if ranked else None


def warning_about_dates(first: Step, series: Series) -> str | None:
    """Say what is wrong with the dates of joined arrays, of which `first` is the first. Return None if nothing is."""
    own = find_series(*first)
    if own is None or not is_dated(own):
        return None
    times = series()
    if times is None:
        return "the times of the inputs cannot be joined, as some lack them or have another calendar; results have none"

    values = whole(times)
    order = np.argsort(values, kind="stable")
    with np.errstate(invalid="ignore"):  # a time may be missing
        is_repeat = np.diff(values[order]) <= _CONVERSION_ROUNDING * np.abs(values[order[1:]])
    repeats = order[1:][is_repeat]
    if not len(repeats):
        return None
    return (
        f"the record overlaps itself: {len(repeats):,} of {len(values):,} snapshots repeat the time of another, "
        f"starting with snapshot {repeats.min()} (counted from 0), and count twice; unless that is meant, cut them out"
    )


def have_other_dates(step: Step, like: Step) -> bool:
    """Tell whether two arrays both have dates, and not the same ones."""
    times = find_series(*step)
    expected = find_series(*like)
    if times is None or expected is None or not (is_dated(times) and is_dated(expected)):
        return False
    if times.identity is not None and times.identity == expected.identity:
        return False
    values = convert_times(times, like=expected)
    if values is None or times.size != expected.size:
        return True
    return not np.allclose(values, Coordinate(expected).all(), rtol=_CONVERSION_ROUNDING, atol=0, equal_nan=True)


def picked_series(series: Series, columns: Array) -> Entry | None:
    """Return the times or labels of these snapshots alone."""
    entry = series()
    if entry is None:
        return None
    return replace(_pick(entry, columns), companions=partial(_pick_companions, entry, columns))


def _pick(entry: Entry, columns: Array) -> Entry:
    return held(entry.name, whole(entry)[columns], entry.dimensions, entry.attributes)


def _pick_companions(series: Entry, columns: Array) -> list[Entry]:
    companions = series.companions() if series.companions else []
    return [_pick(companion, columns) for companion in companions]


class PickedSnapshots(Rearranged):
    """Some columns of the source, in any order."""

    def __init__(self, source: Matrix, columns: Array) -> None:
        super().__init__(source, (source.shape[0], len(columns)))
        self._columns = columns

    def read_stored(self, rows: slice, columns: slice) -> Array:
        wanted = self._columns[columns]
        storage = self.storage
        runs = [wanted]
        # Where each column is a read of its own, those between are skipped, unless they are too short to matter.
        if (storage.by_column or storage.costly) and length(rows) >= _MIN_ROWS_TO_SKIP:
            jumps = np.flatnonzero(np.abs(np.diff(wanted)) > storage.chunk_columns)
            runs = np.split(wanted, jumps + 1)
        tiles = [self._read_run(rows, run) for run in runs]
        return tiles[0] if len(tiles) == 1 else np.hstack(tiles)

    def _read_run(self, rows: slice, run: Array) -> Array:
        """Read columns that lie close together, in one piece."""
        first = int(run.min())
        tile = self.source.read_stored(rows, slice(first, int(run.max()) + 1))
        is_consecutive = (np.diff(run) == 1).all()
        return tile if is_consecutive else tile[:, run - first]

    def locate(self, row: int, column: int) -> str:
        return self.source.locate(row, int(self._columns[column]))


class _Absent(View):
    """1 where the source has no value."""

    def read(self, rows: slice, columns: slice) -> Array:
        return np.isnan(self.source.read(rows, columns)).astype(float)


def drop_gaps(engine: Engine, matrix: Matrix) -> tuple[Matrix, Array]:
    """Keep the columns that have a value in every row but the masked ones. Return them and their numbers."""
    matrix = stage(engine, matrix)
    has_gap = engine.sweep("Finding gaps", [_Absent(matrix)], _columns_with_gaps, operator.or_)
    complete = np.flatnonzero(~has_gap)
    if not len(complete):
        raise NotANumber(f"{matrix.name}: every snapshot has a gap, so --gaps drop leaves none; remove the worst rows")
    return PickedSnapshots(matrix, complete), complete


def _columns_with_gaps(absent: Block) -> Array:
    is_masked = absent.values.all(axis=1)
    return np.asarray(absent.values[~is_masked].any(axis=0))
