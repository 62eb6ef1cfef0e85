"""The CF conventions: which arrays of a file describe another, and what each measures.

An array's *companions* are the arrays that describe it: coordinates, labels, bounds, cell measures and grid mappings.
A coordinate's *kind* is what it measures: latitude, longitude, time, x, y, z or label.
"""

import posixpath
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from .entry import Container, Entry, held, text_of

# Attributes that name arrays which are no coordinates.
ATTACHING = ("bounds", "climatology", "grid_mapping", "cell_measures")
# Attributes that name coordinates, in CF and in UGRID.
_LOCATING = ("coordinates", "node_coordinates", "face_coordinates", "edge_coordinates")
TIME = re.compile(r"n?t|n?_?times?|dates?|time_?steps?|time[_\d].*|.*_time", re.IGNORECASE)
_KINDS_BY_UNITS = {
    "latitude": r"degrees?_?n(orth)?",
    "longitude": r"degrees?_?e(ast)?",
    "time": r"\w+ since .*",
}
_KINDS_BY_NAME = {
    "latitude": r"(nav_|x)?lat(itude)?(_.*)?",
    "longitude": r"(nav_|x)?lon(g|gitude)?(_.*)?",
    "time": TIME.pattern,
    "x": r"x|points:0|projection_x_coordinate|grid_longitude",
    "y": r"y|points:1|projection_y_coordinate|grid_latitude",
    "z": r"z|points:2",
}
_USUAL_COORDINATES = ("lat", "lon", "latitude", "longitude")
_BOUNDS_SUFFIXES = ("_bnds", "_bounds")
_SPACE_DIMENSIONS = 3
_MESH_PARTS = re.compile(
    r"geometry|topology|coord(inate)?s|.*connect.*|points|nodes|vertices|cells|faces|triangles|elements"
)


def attribute(entry: Entry, key: str) -> str:
    """Return an attribute as text, or "" if the entry lacks it."""
    return text_of(entry.attributes.get(key, "")).strip()


def base_name(entry: Entry) -> str:
    """Return the entry's name without its groups."""
    return posixpath.basename(entry.name)


def named_in(entry: Entry, *keys: str) -> list[str]:
    """Return the names of the arrays that these attributes refer to."""
    names = []
    for key in keys:
        for word in attribute(entry, key).split():
            # In `area: cell_area` the first word is no array, but in the grid mapping `crs: x y` it is.
            if key == "grid_mapping" or not word.endswith(":"):
                names.append(word.rstrip(":"))
    return names


def kind_of(entry: Entry) -> str | None:
    """Tell what an array measures, by its units, or else its standard name, its name or its axis."""
    if entry.dtype.hasobject:
        return "label"
    clues = (
        (attribute(entry, "units"), _KINDS_BY_UNITS),
        (attribute(entry, "standard_name"), _KINDS_BY_NAME),
        (base_name(entry), _KINDS_BY_NAME),
        (attribute(entry, "axis"), _KINDS_BY_NAME),
    )
    for text, patterns in clues:
        for kind, pattern in patterns.items():
            if re.fullmatch(pattern, text, re.IGNORECASE):
                return kind
    return None


def find_auxiliaries(entries: list[Entry]) -> set[str]:
    """Return the names of the arrays that are times, coordinates, bounds or a mesh, and so not the data."""
    referred_to: set[str] = set()
    for entry in entries:
        referred_to.update(named_in(entry, *ATTACHING, *_LOCATING), entry.dimensions)
    return {entry.name for entry in entries if base_name(entry) in referred_to or _looks_auxiliary(entry)}


def _looks_auxiliary(entry: Entry) -> bool:
    """Tell from an array's own name, shape and attributes whether it describes others."""
    name = base_name(entry)
    if "cf_role" in entry.attributes or name.endswith(_BOUNDS_SUFFIXES):
        return True
    if _MESH_PARTS.fullmatch(name.lower()):
        if len(entry.shape) != 2:
            return False
        may_be_points = min(entry.shape) <= _SPACE_DIMENSIONS
        may_be_connectivity = entry.dtype.kind in "iu"
        return may_be_points or may_be_connectivity
    kind = kind_of(entry)
    if kind == "time":
        return entry.long_axes < 2
    return kind in ("latitude", "longitude")


def with_companions(container: Container, entry: Entry) -> Entry:
    """Give an entry its companions, unless its format did. They are looked for on first use."""
    if entry.companions:
        return entry
    return replace(entry, companions=cache(lambda: _CompanionSearch(container, entry).find_all()))


def _has_all_dimensions(entry: Entry) -> bool:
    return len(entry.dimensions) == len(entry.shape)


class _CompanionSearch:
    """Looks through a container for the companions of one entry."""

    def __init__(self, container: Container, entry: Entry) -> None:
        self._container = container
        self._entry = entry
        self._group = posixpath.dirname(entry.name)
        self._extents = dict(zip(entry.dimensions, entry.shape, strict=False))

    def find_all(self) -> list[Entry]:
        """Return the companions, named without their groups. Bounds come last."""
        dimensions = [name for name in self._extents if name]
        if not dimensions or not _has_all_dimensions(self._entry):
            return []
        declared = dimensions + self._declared_names()
        found = {other.name: other for other in self._find_each(dict.fromkeys(declared)) if self._fits(other)}

        without_coordinate = [
            name
            for name, extent in self._extents.items()
            if name not in found and extent > 1 and not TIME.fullmatch(name)
        ]
        if without_coordinate:
            if not any(kind_of(other) in ("latitude", "x") for other in found.values()):
                found |= self._undeclared_coordinates()
            found |= self._labels(without_coordinate, declared)

        bounds_names = [name for other in found.values() for name in named_in(other, "bounds")]
        bounds = [other for other in self._find_each(bounds_names) if _has_all_dimensions(other)]
        return [*found.values(), *bounds]

    def _declared_names(self) -> list[str]:
        """Return the names that the entry's attributes give, and those of its UGRID mesh."""
        names = named_in(self._entry, "coordinates", "grid_mapping", "cell_measures")
        for mesh_name in named_in(self._entry, "mesh"):
            mesh = self._find(mesh_name)
            if mesh:
                return names + named_in(mesh, *_LOCATING)
        return names

    def _undeclared_coordinates(self) -> dict[str, Entry]:
        """Find latitudes and longitudes that no attribute refers to."""
        usual = self._find_each(_USUAL_COORDINATES)
        return {other.name: other for other in usual if other.shape and self._fits(other)}

    def _labels(self, dimensions: list[str], declared: list[str]) -> dict[str, Entry]:
        """Find the best array of labels along these dimensions, and all others that are declared.

        One that has a `cf_role` is best, and then one that is declared.
        """
        in_group = self._container.labels(self._group)
        labels = [other for other in in_group if self._fits(other) and other.dimensions[0] in dimensions]
        if not labels:
            return {}
        labels.sort(key=lambda other: ("cf_role" not in other.attributes, other.name not in declared))
        chosen = [labels[0], *(other for other in labels if other.name in declared)]
        return {other.name: other for other in chosen}

    def _fits(self, other: Entry) -> bool:
        """Tell whether each of an array's dimensions is one of the entry's, and as long."""
        if not _has_all_dimensions(other):
            return False
        pairs = zip(other.dimensions, other.shape, strict=True)
        return all(self._extents.get(name) == extent for name, extent in pairs)

    def _find_each(self, names: Iterable[str]) -> list[Entry]:
        return [other for other in map(self._find, names) if other]

    def _find(self, name: str) -> Entry | None:
        """Look for an array in the entry's own group, and then in those above."""
        groups = self._group.split("/") if self._group else []
        for depth in reversed(range(len(groups) + 1)):
            path = posixpath.normpath(posixpath.join("/", *groups[:depth], name)).strip("/")
            found = self._array_at(path)
            if found is None:
                continue
            is_dimension_coordinate = name in self._extents and len(found.shape) == 1
            dimensions = (name,) if is_dimension_coordinate else found.dimensions
            return replace(found, name=base_name(found), dimensions=dimensions)
        return None

    def _array_at(self, path: str) -> Entry | None:
        """Return the dense array at a path, unless it is the entry itself."""
        if not path or path == self._entry.name:
            return None
        with suppress(QdeimError):  # a broken coordinate is no reason to refuse the data
            for found in self._container.find(path):
                if found.name == path and not found.sparse:
                    return found
        return None


def labels_from(name: str, values: Array, dimensions: tuple[str, ...], attributes: dict[str, object]) -> list[Entry]:
    """Make an entry of labels from a vector of strings, or from NetCDF's labels x characters.

    Return it in a list, which is empty for any other shape.
    """
    is_text_matrix = values.ndim == 2 and values.dtype.kind in "SU"
    if is_text_matrix and np.char.str_len(values).max(initial=0) <= 1:
        nothing = values.dtype.type()  # "" or b""
        values = np.array([nothing.join(row) for row in values], object)
    if values.ndim != 1:
        return []
    texts = np.array([text_of(value).strip("\0 ") for value in values], object)
    dimension = dimensions[0] if dimensions else name
    return [held(name, texts, (dimension,), attributes)]
