"""From places to rows: read a table whose lines name sites by label or by position.

A table's *records* are its columns, as text, by their headings.
"""

import math
import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, split
from ..engine.rows import RowMask
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..formats.cf import kind_of
from ..formats.entry import held
from ..linalg.dense import spread
from .labels import ABSENT, Warn, find_site_names, match_labels, parse_heading, read_labels, warn_of_case
from .layout import EARTH_RADIUS, Coordinate, Layout, Variable
from .matching import are_close
from .sites import positions, unquote_formula

Records = dict[str, list[str]]
SiteKey = tuple[Any, ...]  # a site's values of some coordinates
# For each point, the distance to the nearest row so far, and that row. Ranks exchange only plain tuples.
_NearestRows = tuple[Array, Array]

_BATCH = 1 << 16
_LABEL_HEADINGS = ("label", "", "name", "station", "site", "id")  # the best first
_BEFORE_UNITS = re.compile(r"[ (\[]")  # as in "lat (deg)"
_KINDS_BY_ROLE = {"lat": "latitude", "lon": "longitude", "x": "x", "y": "y", "z": "z"}
_SPREADSHEET_ROUNDING = 1e-4
_SAMPLED_SITES = 20_000
_SPACING_PROBES = 200
_NEIGHBOURS = 4  # the spacing at a site is its distance from the farthest of these
_FAR = 2  # times the spacing


class _CoordinateColumn(NamedTuple):
    """A coordinate of a variable, and what some lines of the table give for it."""

    coordinate: Coordinate
    fields: list[str]


def parse_numbers(name: str, fields: list[str]) -> Array:
    """Parse a column of the table called `name`. An empty field is NaN."""
    try:
        return np.array([field or "nan" for field in fields], float)
    except ValueError as error:
        raise QdeimError(f"{name}: a column of numbers holds something else ({error})") from None


def _find_columns(variable: Variable, records: Records, lines: list[int]) -> list[_CoordinateColumn]:
    """Find the variable's coordinates in these lines of the table, by name or else by what they measure."""
    by_name = {unquote_formula(heading).lower(): fields for heading, fields in records.items()}
    by_kind = {kind_of_heading(heading): fields for heading, fields in by_name.items()}
    other_label_headings = [heading for heading in by_name if parse_heading(heading).role == "label"]
    for heading in (*_LABEL_HEADINGS, *other_label_headings):
        if heading in by_name and heading != "index":
            by_kind["label"] = by_name[heading]
            break

    columns = []
    for coordinate in variable.coordinates:
        fields = by_name.get(coordinate.name.lower())
        if not fields and coordinate.kind and coordinate is variable.coordinate(coordinate.kind):
            fields = by_kind.get(coordinate.kind)
        if not fields and coordinate is find_site_names(variable) and "index" not in by_name:
            fields = by_kind.get("label")
        if fields:
            columns.append(_CoordinateColumn(coordinate, [fields[line] for line in lines]))
    return columns


def kind_of_heading(heading: str) -> str | None:
    """Tell what a column measures, by its heading's role, or as if it were an array named by its first word."""
    role = parse_heading(heading).role
    if role in _KINDS_BY_ROLE:
        return _KINDS_BY_ROLE[role]
    first_word = _BEFORE_UNITS.split(heading)[0]
    return kind_of(held(first_word, np.empty(0)))


def find_disagreement(name: str, layout: Layout, records: Records, rows: Array) -> str | None:
    """Check that line i of the table describes `rows[i]`. Return the coordinate or column that does not, if any."""
    variable_names = records.get("variable") if len(layout.variables) > 1 else None
    for variable, places, own_rows in layout.parts(rows):
        lines = places.tolist()
        if variable_names and any(unquote_formula(variable_names[line]) != variable.name for line in lines):
            return "variable"
        for column in _find_columns(variable, records, lines):
            if not _agrees(name, column, variable.at(column.coordinate, own_rows)):
                return column.coordinate.name
    return None


def _agrees(name: str, column: _CoordinateColumn, actual: Array) -> bool:
    """Compare a column with the true values. A spreadsheet may have dropped leading zeros, and rounded numbers."""
    kind = column.coordinate.kind
    if kind == "label":
        labels = [unquote_formula(text).lstrip("0") for text in column.fields]
        return labels == [text.lstrip("0") for text in actual]
    given = parse_numbers(name, column.fields)
    if are_close(given, actual, kind, skip_missing=True):
        return True
    with np.errstate(invalid="ignore"):  # a missing coordinate makes the tolerance NaN
        return np.allclose(given, actual, _SPREADSHEET_ROUNDING, _SPREADSHEET_ROUNDING * np.abs(actual).max())


class SiteFinder:
    """Finds the rows of a basis at the sites that a table gives. No position is matched to a `barred` row."""

    def __init__(self, engine: Engine, basis: Matrix, layout: Layout, barred: RowMask | None, warn: Warn) -> None:
        self._warn = warn
        self._engine = engine
        self._basis = basis
        self._layout = layout
        self._barred = barred

    def find_rows(self, name: str, records: Records) -> Array | None:
        """Find all rows at the table's sites, in its order. Return None if it gives neither labels nor positions."""
        line_count = len(next(iter(records.values())))
        rows_by_line: list[list[int]] = [[] for _ in range(line_count)]
        gives_sites = False
        for variable, start in zip(self._layout.variables, self._layout.starts, strict=False):
            lines = self._lines_about(variable, records, line_count)
            columns = _find_columns(variable, records, lines)
            if not (columns and lines):
                continue
            gives_sites = True
            coordinates, keys = self._identify_sites(name, variable, start, columns)
            rows_by_key = _find_rows_at(variable, coordinates, set(keys))
            for line, key in zip(lines, keys, strict=True):
                rows_by_line[line] += [start + row for row in rows_by_key.get(key, [])]
        if not gives_sites:
            return None

        for line, rows in enumerate(rows_by_line):
            if not rows:
                text = " ".join(fields[line] for fields in records.values())
                raise QdeimError(f"{name}: the model has no site '{text}'")
        distinct_rows = dict.fromkeys(row for rows in rows_by_line for row in rows)
        return np.array(list(distinct_rows), np.int64)

    def _lines_about(self, variable: Variable, records: Records, line_count: int) -> list[int]:
        """List the lines that name this variable, or name none."""
        if "variable" not in records or len(self._layout.variables) == 1:
            return list(range(line_count))
        return [line for line, text in enumerate(records["variable"]) if unquote_formula(text) in ("", variable.name)]

    def _identify_sites(
        self, name: str, variable: Variable, start: int, columns: list[_CoordinateColumn]
    ) -> tuple[list[Coordinate], list[SiteKey]]:
        """Choose the coordinates that identify sites, and return them with each line's key.

        Labels serve if the variable knows them all. Otherwise a line stands for the site nearest to its position.
        """
        names = find_site_names(variable)
        labelled = [column for column in columns if column.coordinate is names or column.coordinate.kind == "label"]
        numeric = [column for column in columns if column not in labelled]
        if labelled:
            coordinate, fields = labelled[0]
            match = match_labels([unquote_formula(text) for text in fields], read_labels(coordinate))
            if not numeric or not match.absent:
                warn_of_case(match.reversed(), "site", self._warn)
                values = coordinate.all().tolist()
                return [coordinate], [(None if place == ABSENT else values[place],) for place in match.places]

        coordinates = [column.coordinate for column in numeric]
        points = positions(coordinates, [parse_numbers(name, column.fields) for column in numeric])
        if not np.isfinite(points).all():
            raise QdeimError(f"{name}: a line lacks one of its coordinates")
        visit = partial(self._find_nearest, variable, start, coordinates, points)
        distances, nearest = self._engine.sweep("Finding sites", [self._basis], visit, _keep_nearer)
        is_far = distances > _FAR * _measure_spacing(variable, coordinates, nearest)
        if is_far.any():
            line = int(np.argmax(np.where(is_far, distances, 0)))
            position = ", ".join(f"{column.coordinate.name} {column.fields[line]}" for column in numeric)
            distance = _describe_distance(coordinates, distances[line])
            self._warn(f"the nearest usable site of '{variable.name}' to {position} is {distance} away")
        return coordinates, _read_keys(variable, coordinates, nearest)

    def _find_nearest(
        self, variable: Variable, start: int, coordinates: list[Coordinate], points: Array, block: Block
    ) -> _NearestRows:
        """Find for each of k x d points the variable's nearest row in a block that is not zero, masked or barred."""
        from scipy.spatial import KDTree

        is_usable = block.values.any(axis=1) & (block.ids >= start) & (block.ids < start + variable.size)
        if self._barred:
            is_usable &= ~self._barred.contains(block.ids)
        own_rows = block.ids[is_usable] - start
        sites = positions(coordinates, [variable.at(coordinate, own_rows) for coordinate in coordinates])
        has_position = np.isfinite(sites).all(axis=1)
        if not has_position.any():
            return np.full(len(points), np.inf), np.zeros(len(points), np.int64)
        distances, places = KDTree(sites[has_position]).query(points)
        return distances, own_rows[has_position][places]


def _measure_spacing(variable: Variable, coordinates: list[Coordinate], own_rows: Array) -> Array:
    """Estimate how far apart the sites are around each of these rows, but no less than they typically are."""
    from scipy.spatial import KDTree

    def locate(rows: Array) -> Array:
        return positions(coordinates, [variable.at(coordinate, rows) for coordinate in coordinates])

    sample = locate(spread(variable.size, _SAMPLED_SITES))
    sample = np.unique(sample[np.isfinite(sample).all(axis=1)], axis=0)
    centres = locate(own_rows)
    if len(sample) < 2 or not np.isfinite(centres).all():
        return np.full(len(own_rows), np.inf)
    tree = KDTree(sample)
    farthest = [1 + min(_NEIGHBOURS, len(sample) // 2)]  # the nearest is the site itself
    typical, _ = tree.query(sample[spread(len(sample), _SPACING_PROBES)], farthest)
    local, _ = tree.query(centres, farthest)
    return np.asarray(np.maximum(local[:, 0], np.median(typical)))


def _describe_distance(coordinates: list[Coordinate], straight: float) -> str:
    """Write a straight distance between positions, on the globe as km along the surface."""
    if {coordinate.kind for coordinate in coordinates} != {"latitude", "longitude"}:
        return f"{straight:.3g}"
    along_surface = 2 * EARTH_RADIUS * math.asin(min(1, straight / 2 / EARTH_RADIUS))
    return f"{along_surface:,.1f} km"


def _keep_nearer(first: _NearestRows, second: _NearestRows) -> _NearestRows:
    first_distances, first_rows = first
    second_distances, second_rows = second
    rows = np.where(second_distances < first_distances, second_rows, first_rows)
    return np.minimum(first_distances, second_distances), rows


def _read_keys(variable: Variable, coordinates: list[Coordinate], own_rows: Array) -> list[SiteKey]:
    columns = [variable.at(coordinate, own_rows).tolist() for coordinate in coordinates]
    return list(zip(*columns, strict=True))


def _find_rows_at(variable: Variable, coordinates: list[Coordinate], keys: set[SiteKey]) -> dict[SiteKey, list[int]]:
    """Find the variable's own rows at each of these sites."""
    first = coordinates[0]
    first_values = {key[0] for key in keys}
    rows_by_key: dict[SiteKey, list[int]] = {}
    for span in split(slice(0, variable.size), _BATCH):
        rows = np.arange(span.start, span.stop)
        # The first coordinate rules out most rows, for which no key need be built.
        rows = rows[_is_among(variable.at(first, rows), first_values)]
        for row, key in zip(rows.tolist(), _read_keys(variable, coordinates, rows), strict=True):
            if key in keys:
                rows_by_key.setdefault(key, []).append(row)
    return rows_by_key


def _is_among(values: Array, wanted: set[Any]) -> Array:
    if values.dtype.hasobject:  # np.isin would compare every label with every other
        return np.array([value in wanted for value in values], bool)
    return np.isin(values, list(wanted))
