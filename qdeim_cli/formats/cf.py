"""The CF conventions: which arrays of a file describe another, and what each measures."""

import posixpath
import re
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np

from ..engine.matrix import Array
from ..errors import QdeimError
from .entry import Container, Entry, held, text_of

# Attributes that name other arrays. Those of the first kind are no coordinates.
ATTACHING = ("bounds", "climatology", "grid_mapping", "cell_measures")
_LOCATING = ("coordinates", "node_coordinates", "face_coordinates", "edge_coordinates")
TIME = re.compile(r"n?t|n?_?times?|dates?|time_?steps?|time[_\d].*|.*_time", re.IGNORECASE)
_KINDS = {  # by units, and else by standard name, name or axis
    "latitude": (r"degrees?_?n(orth)?", r"(nav_|x)?lat(itude)?(_.*)?"),
    "longitude": (r"degrees?_?e(ast)?", r"(nav_|x)?lon(g|gitude)?(_.*)?"),
    "time": (r"\w+ since .*", TIME.pattern),
    "x": ("(?!)", r"x|points:0|projection_x_coordinate|grid_longitude"),
    "y": ("(?!)", r"y|points:1|projection_y_coordinate|grid_latitude"),
    "z": ("(?!)", r"z|points:2"),
}
_MESH_PARTS = re.compile(
    r"geometry|topology|coord(inate)?s|.*connect.*|points|nodes|vertices|cells|faces|triangles|elements"
)


def attribute(entry: Entry, key: str) -> str:
    return text_of(entry.attributes.get(key, "")).strip()


def base_name(entry: Entry) -> str:
    return posixpath.basename(entry.name)


def named_in(entry: Entry, *keys: str) -> list[str]:
    """The arrays that these attributes name. A word such as `area:` is a key, unless it is a grid mapping."""
    words = [(key, word) for key in keys for word in attribute(entry, key).split()]
    return [word.rstrip(":") for key, word in words if key == "grid_mapping" or not word.endswith(":")]


def kind_of(entry: Entry) -> str | None:
    """latitude, longitude, time, x, y, z or label."""
    if entry.dtype.hasobject:
        return "label"
    names = attribute(entry, "standard_name"), base_name(entry), attribute(entry, "axis")
    for part, text in ((0, attribute(entry, "units")), *((1, name) for name in names)):
        for kind, patterns in _KINDS.items():
            if re.fullmatch(patterns[part], text, re.IGNORECASE):
                return kind
    return None


def auxiliaries(entries: list[Entry]) -> set[str]:
    """The names of the arrays that are times, coordinates, bounds or a mesh, and so not the data."""
    named = {name for entry in entries for name in (*named_in(entry, *ATTACHING, *_LOCATING), *entry.dimensions)}

    def describes(entry: Entry) -> bool:
        name = base_name(entry)
        if name in named or "cf_role" in entry.attributes or re.search(r"_b(ou)?nds$", name):
            return True
        if _MESH_PARTS.fullmatch(name.lower()):
            return len(entry.shape) == 2 and (min(entry.shape) <= 3 or entry.dtype.kind in "iu")
        return kind_of(entry) in ("latitude", "longitude") or (kind_of(entry) == "time" and entry.long_axes < 2)

    return {entry.name for entry in entries if describes(entry)}


def with_companions(container: Container, entry: Entry) -> Entry:
    """The entry with its companions, which are looked for on first use."""
    return entry if entry.companions else replace(entry, companions=cache(lambda: _companions(container, entry)))


def _companions(container: Container, entry: Entry) -> list[Entry]:
    extents = dict(zip(entry.dimensions, entry.shape, strict=False))
    if len(entry.dimensions) != len(entry.shape) or not any(extents):
        return []
    group = posixpath.dirname(entry.name)

    def member(name: str) -> Entry | None:
        """A name is looked for in the entry's own group, and then in those above."""
        for depth in range(group.count("/") + bool(group), -1, -1):
            path = posixpath.normpath(posixpath.join("/", *group.split("/")[:depth], name)).strip("/")
            with suppress(QdeimError):  # a broken coordinate is no reason to refuse the data
                for found in container.find(path) if path and path != entry.name else []:
                    if found.name == path and not found.sparse:
                        own_axis = name in extents and len(found.shape) == 1
                        return replace(
                            found, name=base_name(found), dimensions=(name,) if own_axis else found.dimensions
                        )
        return None

    def fits(other: Entry) -> bool:
        pairs = zip(other.dimensions, other.shape, strict=False)
        return len(other.dimensions) == len(other.shape) and all(extents.get(name) == size for name, size in pairs)

    names = [*filter(None, extents), *named_in(entry, "coordinates", "grid_mapping", "cell_measures")]
    if mesh := next(filter(None, map(member, named_in(entry, "mesh"))), None):  # UGRID
        names += named_in(mesh, *_LOCATING)
    found = {other.name: other for other in map(member, dict.fromkeys(names)) if other and fits(other)}
    if bare := [name for name, size in extents.items() if name not in found and size > 1 and not TIME.fullmatch(name)]:
        if not {"latitude", "x"} & set(map(kind_of, found.values())):
            unlisted = map(member, ("lat", "lon", "latitude", "longitude"))
            found |= {other.name: other for other in unlisted if other and other.shape and fits(other)}
        labels = [other for other in container.labels(group) if fits(other) and other.dimensions[0] in bare]
        labels.sort(key=lambda other: ("cf_role" not in other.attributes, other.name not in names))
        found |= {other.name: other for other in labels[:1]} | {
            other.name: other for other in labels if other.name in names
        }
    bounds = (member(name) for other in list(found.values()) for name in named_in(other, "bounds"))
    return [*found.values(), *(other for other in bounds if other and len(other.dimensions) == len(other.shape))]


def labels_from(name: str, values: Array, dimensions: tuple[str, ...], attributes: dict[str, object]) -> list[Entry]:
    """A vector of strings, or NetCDF's matrix of characters, as one entry of labels. None for other shapes."""
    if values.ndim == 2 and values.dtype.kind in "SU" and np.char.str_len(values).max(initial=0) <= 1:
        values = np.array([values.dtype.type().join(row) for row in values], object)
    if values.ndim != 1:
        return []
    texts = np.array([text_of(value).strip("\0 ") for value in values], object)
    return [held(name, texts, dimensions[:1] or (name,), attributes)]
