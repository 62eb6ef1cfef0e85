"""The snapshots' own axis: their times, and a choice among them."""

import re
from collections.abc import Callable
from functools import cache

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, length
from ..engine.staging import stage
from ..engine.sweep import Engine
from ..engine.views import Rearranged, View
from ..errors import QdeimError, UsageError
from ..formats.cf import attribute, kind_of
from ..formats.entry import Entry, held, whole
from .axes import Axes
from .decoding import descriptive
from .layout import Coordinate

Series = Callable[[], Entry | None]

_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9}
_SINCE = re.compile(r"(d|h|min|s|ms|milli|micro|nano)\w* since (\d+)-(\d+)-(\d+)(?:[ T](\d+):(\d+)(?::([\d.]+))?)?.*")
_COMMON_YEAR = (31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_LEAP_YEAR = (31, 29, *_COMMON_YEAR[2:])
_MONTHS = {
    "360_day": (30,) * 12,
    "noleap": _COMMON_YEAR,
    "365_day": _COMMON_YEAR,
    "all_leap": _LEAP_YEAR,
    "366_day": _LEAP_YEAR,
}


def parse_slice(text: str | slice | None) -> slice | None:
    if text is None or isinstance(text, slice):
        return text
    if not re.fullmatch(r"(-?\d+)?:(-?\d+)?(:(-?0*[1-9]\d*)?)?", str(text)):
        raise UsageError(f"--slice cannot be '{text}'; write A:B or A:B:STEP, such as :85, 85: or ::2")
    return slice(*(int(part) if part else None for part in text.split(":")))


def joined_series(steps: list[tuple[Entry, Axes]]) -> tuple[str, Series]:
    """The name of the snapshots' dimension, and their times or labels, from arrays that are joined as columns."""
    first, axes = steps[0]
    name = first.dimensions[axes[0]] if len(axes) == 1 and len(first.dimensions) == len(first.shape) else ""
    name = name or ("time" if not axes and _own_series(first, axes) else "snapshot")

    @cache
    def series() -> Entry | None:
        parts = [part for step in steps if (part := _own_series(*step))]
        if len(parts) < len(steps) or len({part.dtype.hasobject for part in parts}) > 1:
            return None
        values = [_in_units_of(part, parts[0]) for part in parts]
        if any(part is None for part in values):
            return None
        attributes = {
            key: value for key, value in descriptive(parts[0]).items() if key not in ("bounds", "climatology")
        }
        return held(name, np.concatenate(values), (name,), attributes)  # type: ignore[arg-type]

    return name, series


def _own_series(entry: Entry, axes: Axes) -> Entry | None:
    dimensions = tuple(entry.dimensions[axis] for axis in axes if axis < len(entry.dimensions))
    if len(axes) > 1 or len(dimensions) < len(axes) or not entry.companions:
        return None
    along = [other for other in entry.companions() if other.dimensions == dimensions and len(other.shape) == len(axes)]
    timed = [other for other in along if kind_of(other) == "time"]
    own = [other for other in along if (other.name,) == dimensions]
    return next(iter([other for other in timed if other in own] or timed or own), None)


def _in_units_of(part: Entry, first: Entry) -> Array | None:
    """Each file of a run may count from its own start."""
    values = Coordinate(part).all()
    if attribute(part, "units") == attribute(first, "units"):
        return values
    (mine, theirs), calendars = (
        (_epoch(part), _epoch(first)),
        {attribute(item, "calendar") in _MONTHS and attribute(item, "calendar") for item in (part, first)},
    )
    return (values * mine[0] + (mine[1] - theirs[1])) / theirs[0] if mine and theirs and len(calendars) == 1 else None


def _epoch(entry: Entry) -> tuple[float, float] | None:
    """The seconds in its unit, and from some fixed day to its start."""
    if not (match := _SINCE.fullmatch(attribute(entry, "units"))):
        return None
    year, month, day, hour, minute, second = (float(part or 0) for part in match.groups()[1:])
    if months := _MONTHS.get(attribute(entry, "calendar")):
        days = year * sum(months) + sum(months[: int(month) - 1])
    else:
        days = np.datetime64(int(12 * (year - 1970) + month - 1), "M").astype("M8[D]").astype(float)
    return _SECONDS[match[1]], (days + day) * 86400 + hour * 3600 + minute * 60 + second


def dates_of(entry: Entry) -> Array | None:
    """Times as NumPy's dates, if they are on the ordinary calendar."""
    if (epoch := _epoch(entry)) is None or attribute(entry, "calendar") in _MONTHS:
        return None
    return np.asarray(np.round(whole(entry) * epoch[0] + epoch[1] - 86400).astype("M8[s]"))


def picked_series(series: Series, columns: Array) -> Entry | None:
    entry = series()
    return entry and held(entry.name, whole(entry)[columns], entry.dimensions, entry.attributes)


class Columns(Rearranged):
    """Some columns of the source, in any order."""

    def __init__(self, source: Matrix, columns: Array) -> None:
        super().__init__(source, (source.shape[0], len(columns)))
        self._columns = columns

    def read_stored(self, rows: slice, columns: slice) -> Array:
        wanted, storage = self._columns[columns], self.storage
        # Where each column is a read of its own, those between are skipped, unless they are too short to matter.
        skips = (storage.by_column or storage.costly) and length(rows) >= 512
        runs = (
            np.split(wanted, np.flatnonzero(np.abs(np.diff(wanted)) > storage.chunk_columns) + 1) if skips else [wanted]
        )
        tiles = []
        for run in runs:
            tile = self.source.read_stored(rows, slice(int(run.min()), int(run.max()) + 1))
            tiles.append(tile if (np.diff(run) == 1).all() else tile[:, run - run.min()])
        return tiles[0] if len(tiles) == 1 else np.hstack(tiles)

    def locate(self, row: int, column: int) -> str:
        return self.source.locate(row, int(self._columns[column]))


class _Absent(View):
    """1 where the source has no value."""

    def read(self, rows: slice, columns: slice) -> Array:
        return np.isnan(self.source.read(rows, columns)).astype(float)


def complete_columns(engine: Engine, matrix: Matrix) -> tuple[Matrix, Array]:
    """The columns that have a value in every row but the masked ones, and their numbers."""

    def visit(block: Block) -> Array:
        return np.asarray(block.values[~block.values.all(axis=1)].any(axis=0))

    matrix = stage(engine, matrix)
    complete = np.flatnonzero(~engine.sweep("Finding gaps", [_Absent(matrix)], visit, lambda a, b: a | b))
    if not len(complete):
        raise QdeimError(f"{matrix.name}: every snapshot has a gap, so --gaps drop leaves none; remove the worst rows")
    return Columns(matrix, complete), complete
