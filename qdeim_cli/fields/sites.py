"""From rows to places: the table of locations that `select` writes, and positions between which to measure."""

import csv
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..engine.matrix import Array
from .layout import EARTH_RADIUS, Coordinate, Layout, Variable

Location = dict[str, Any]  # one line of the table, by its headings

_FORMULA = re.compile(r"[=+\-@\t\r].*", re.DOTALL)  # what a spreadsheet would run
_RESERVED_HEADINGS = ("index", "variable")
_ANGLES = ("latitude", "longitude")


def locations(layout: Layout, rows: Array, one_based: bool = False) -> list[Location]:
    """List for each row its index, its variable, its coordinates, and its place on any dimension that has none."""
    first_index = int(one_based)
    lines: list[Location] = [{"index": int(row) + first_index} for row in rows]
    for variable, places, own_rows in layout.parts(rows):
        columns = _tabulate_sites(variable, own_rows, first_index)
        for number, place in enumerate(places):
            lines[place]["variable"] = variable.name
            for heading, values in columns.items():
                lines[place][heading] = values[number]
    return lines


def _tabulate_sites(variable: Variable, own_rows: Array, first_index: int) -> dict[str, list[Any]]:
    """Make the columns that locate these rows of one variable, by their headings."""
    columns = {}
    located_dimensions = set()
    for coordinate in variable.coordinates:
        columns[_choose_heading(variable, coordinate)] = to_python(coordinate, variable.at(coordinate, own_rows))
        if len(coordinate.dimensions) == 1:
            located_dimensions.add(coordinate.dimensions[0])
    if len(variable.shape) > 1:
        for name in variable.dimensions:
            if name not in located_dimensions and name not in columns and name not in _RESERVED_HEADINGS:
                columns[name] = (variable.places(own_rows, (name,)) + first_index).tolist()
    return columns


def _choose_heading(variable: Variable, coordinate: Coordinate) -> str:
    if coordinate is variable.coordinate("label"):
        return "label"
    if coordinate.name in _RESERVED_HEADINGS:
        return f"{coordinate.name}_coordinate"
    return coordinate.name


def to_python(coordinate: Coordinate, values: Array) -> list[Any]:
    """Convert a coordinate's values to Python's, which print as the file's own type would."""
    dtype = coordinate.entry.dtype
    if dtype.kind in "iu" and np.array_equal(values, np.round(values)):
        return [int(value) for value in values]
    if dtype.kind == "f":
        return [float(str(value)) for value in values.astype(dtype)]
    return list(values.tolist())


def write_table(path: Path, lines: list[Location], separator: str) -> None:
    """Write locations as delimited text, with a column for every heading that any of them has."""
    headings = list(dict.fromkeys(heading for line in lines for heading in line))
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as stream:
        writer = csv.writer(stream, delimiter=separator, lineterminator="\n")
        writer.writerow([quote_formula(heading) for heading in headings])
        for line in lines:
            writer.writerow([quote_formula(line.get(heading, "")) for heading in headings])


def quote_formula(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run."""
    if isinstance(value, str) and _FORMULA.fullmatch(value):
        return f"'{value}"
    return value


def unquote_formula(text: str) -> str:
    """Remove the apostrophe that `write_table` puts before a formula."""
    if text.startswith("'") and _FORMULA.fullmatch(text[1:]):
        return text[1:]
    return text


def positions(coordinates: list[Coordinate], values: list[Array]) -> Array:
    """Turn each coordinate's k values into k x d points, between which straight lines measure distance.

    Latitude and longitude become three columns, in km from the centre of the globe.
    """
    kinds = [coordinate.kind for coordinate in coordinates]
    if "latitude" not in kinds or "longitude" not in kinds:
        return np.column_stack(values).astype(float)
    latitude = np.deg2rad(values[kinds.index("latitude")].astype(float))
    longitude = np.deg2rad(values[kinds.index("longitude")].astype(float))
    with np.errstate(invalid="ignore"):  # an infinite angle gives NaN, like a missing one
        x = np.cos(latitude) * np.cos(longitude)
        y = np.cos(latitude) * np.sin(longitude)
        z = np.sin(latitude)
    others = [column for column, kind in zip(values, kinds, strict=True) if kind not in _ANGLES]
    return np.column_stack([EARTH_RADIUS * x, EARTH_RADIUS * y, EARTH_RADIUS * z, *others])
