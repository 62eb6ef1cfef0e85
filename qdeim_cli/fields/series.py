"""The snapshots' own axis: their times, and a choice among them.

A *series* is the vector of the snapshots' times or labels. Few runs need it, so it is passed as a function.
"""

import operator
import re
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, length
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import Rearranged, View
from ..errors import QdeimError, UsageError
from ..formats.cf import kind_of
from ..formats.entry import Entry, held, whole
from .axes import Axes
from .dates import convert_times
from .decoding import descriptive

Series = Callable[[], Entry | None]

_SLICE = re.compile(r"(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?")  # the step is not 0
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
    if not axes and _find_series(entry, axes):
        return "time"
    return "snapshot"


def join_series(dimension: str, steps: list[tuple[Entry, Axes]]) -> Series:
    """Join the series of arrays that stand side by side, each given with its snapshot axes. Read them on first use."""
    return cache(partial(_read_joined_series, dimension, steps))


def _read_joined_series(dimension: str, steps: list[tuple[Entry, Axes]]) -> Entry | None:
    parts = []
    for entry, axes in steps:
        part = _find_series(entry, axes)
        if part is None:
            return None
        parts.append(part)
    mixes_labels_and_numbers = len({part.dtype.hasobject for part in parts}) > 1
    if mixes_labels_and_numbers:
        return None

    values = []
    for part in parts:
        converted = convert_times(part, like=parts[0])  # each file of a run may count from its own start
        if converted is None:
            return None
        values.append(converted)
    attributes = {key: value for key, value in descriptive(parts[0]).items() if key not in ("bounds", "climatology")}
    return held(dimension, np.concatenate(values), (dimension,), attributes)


def _find_series(entry: Entry, axes: Axes) -> Entry | None:
    """Find the coordinate along the snapshot axis. Prefer one of times, and then one named as the dimension."""
    dimensions = tuple(entry.dimensions[axis] for axis in axes if axis < len(entry.dimensions))
    if len(axes) > 1 or len(dimensions) < len(axes) or not entry.companions:
        return None
    along = [other for other in entry.companions() if other.dimensions == dimensions and len(other.shape) == len(axes)]
    times = [other for other in along if kind_of(other) == "time"]
    for candidate in times or along:
        if (candidate.name,) == dimensions:
            return candidate
    return times[0] if times else None


def picked_series(series: Series, columns: Array) -> Entry | None:
    """Return the times or labels of these snapshots alone."""
    entry = series()
    if entry is None:
        return None
    return held(entry.name, whole(entry)[columns], entry.dimensions, entry.attributes)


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
        raise QdeimError(f"{matrix.name}: every snapshot has a gap, so --gaps drop leaves none; remove the worst rows")
    return PickedSnapshots(matrix, complete), complete


def _columns_with_gaps(absent: Block) -> Array:
    is_masked = absent.values.all(axis=1)
    return np.asarray(absent.values[~is_masked].any(axis=0))
