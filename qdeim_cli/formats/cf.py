"""The CF conventions: which arrays of a file describe another, and what each measures.

An array's *companions* are the arrays that describe it: coordinates, labels, bounds, cell measures and grid mappings.
A coordinate's *kind* is what it measures: latitude, longitude, time, x, y, z or label.
"""

import posixpath
import re
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from ..engine.matrix import Array
from .entry import Entry, held, text_of

# Attributes that name arrays which are no coordinates.
ATTACHING = ("bounds", "climatology", "grid_mapping", "cell_measures")
# A formula that lacks a term is kept under this name, since CF would take the term as zero.
PARTIAL_FORMULA = "source_formula_terms"
# Attributes by which a companion names the arrays that *support* it.
SUPPORTING = ("bounds", "climatology", "formula_terms", PARTIAL_FORMULA)
# The key of an attribute of our own. It marks a companion that is there only to support another.
SUPPORTS = "_supports another"
# Attributes that name coordinates, in CF and in UGRID.
LOCATING = ("coordinates", "node_coordinates", "face_coordinates", "edge_coordinates")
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
_BOUNDS_SUFFIXES = ("_bnds", "_bounds")
_SPACE_DIMENSIONS = 3
_MESH_PARTS = re.compile(
    r"geometry|topology|coord(inate)?s|.*connect.*|points|nodes|vertices|cells|faces|triangles|elements"
)


class Described(Protocol):
    """Anything that has attributes."""

    @property
    def attributes(self) -> Mapping[str, Any]: ...


def attribute(entry: Described, key: str) -> str:
    """Return an attribute as text, or "" if the entry lacks it."""
    return text_of(entry.attributes.get(key, "")).strip()


def base_name(entry: Entry) -> str:
    """Return the entry's name without its groups."""
    return posixpath.basename(entry.name)


def named_in(entry: Described, *keys: str) -> list[str]:
    """Return the names of the arrays that these attributes refer to."""
    names = []
    for key in keys:
        for word in attribute(entry, key).split():
            # In `area: cell_area` the first word is no array, but in the grid mapping `crs: x y` it is.
            if key == "grid_mapping" or not word.endswith(":"):
                names.append(word.rstrip(":"))
    return names


def grid_mappings(entry: Described) -> list[str]:
    """Return the names of an array's grid mappings. In the long form `crs: x y`, the other words are coordinates."""
    words = attribute(entry, "grid_mapping").split()
    return [word.rstrip(":") for word in words if word.endswith(":")] or words


def find_coordinates(owner: Described, companions: Sequence[Entry]) -> list[Entry]:
    """Pick the coordinates among an array's companions, and leave its bounds, cell measures and the like."""
    attached: set[str] = set()
    for item in (owner, *companions):
        names = grid_mappings(item) + named_in(item, "bounds", "climatology", "cell_measures")
        attached.update(map(posixpath.basename, names))
    return [entry for entry in companions if entry.name not in attached and SUPPORTS not in entry.attributes]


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
        referred_to.update(named_in(entry, *ATTACHING, *LOCATING), entry.dimensions)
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
