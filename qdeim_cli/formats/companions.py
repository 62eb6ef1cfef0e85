"""Find an array's companions in its file, by the CF conventions. No flaw in a companion stops a run."""

import posixpath
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..engine.matrix import Array, length
from ..engine.rawfile import Box
from ..errors import QdeimError
from .attributes import DECODING, NETCDF_FILLS, UNDECLARED
from .cf import LOCATING, SUPPORTING, SUPPORTS, TIME, base_name, grid_mappings, kind_of, named_in
from .entry import Container, Entry, NeverWritten, Reader, held, reading, text_of, whole

_USUAL_COORDINATES = ("lat", "lon", "latitude", "longitude")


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
        self._named = named_in(entry, "coordinates", "grid_mapping", "cell_measures")

    def find_all(self) -> list[Entry]:
        """Return the companions, named without their groups. Those that only support another come last."""
        dimensions = [name for name in self._extents if name]
        if not dimensions or not _has_all_dimensions(self._entry):
            return []
        declared = dimensions + self._declared_names()
        found = {other.name: other for other in self._find_each(dict.fromkeys(declared)) if self._fits(other)}

        numbered = {name for name, other in found.items() if not other.dtype.hasobject}
        without_coordinate = [
            name
            for name, extent in self._extents.items()
            if name not in numbered and extent > 1 and not TIME.fullmatch(name)
        ]
        if without_coordinate:
            if not any(kind_of(other) in ("latitude", "x") for other in found.values()):
                found |= self._undeclared_coordinates()
            labels = self._labels(without_coordinate, declared)
            found = {name: other for name, other in found.items() if name not in labels} | labels
        return self._with_supports(found)

    def _with_supports(self, found: dict[str, Entry]) -> list[Entry]:
        """Add the bounds and formula terms of these companions, and theirs in turn. They may have other dimensions."""
        companions = list(found.values())
        names = set(found)
        for companion in companions:  # the list grows
            wanted = [name for name in named_in(companion, *SUPPORTING) if name not in names]
            for other in self._find_each(wanted):
                if other.name not in names and _has_all_dimensions(other):
                    names.add(other.name)
                    companions.append(replace(other, attributes={**other.attributes, SUPPORTS: True}))
        return companions

    def _declared_names(self) -> list[str]:
        """Return the names that the entry's attributes give, and those of its UGRID mesh."""
        for mesh_name in named_in(self._entry, "mesh"):
            mesh = self._find(mesh_name)
            if mesh:
                return self._named + named_in(mesh, *LOCATING)
        return self._named

    def _undeclared_coordinates(self) -> dict[str, Entry]:
        """Find latitudes and longitudes that no attribute refers to."""
        usual = self._find_each(_USUAL_COORDINATES)
        return {other.name: other for other in usual if other.shape and self._fits(other)}

    def _labels(self, dimensions: list[str], declared: list[str]) -> dict[str, Entry]:
        """Find the best array of labels along these dimensions, and all others that are declared.

        One that has a `cf_role` is best, and then one that is declared.
        """
        in_group = [other for other in self._container.labels(self._group) if len(other.shape) == 1]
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
            found = self._array_at(path, may_be_text=name in self._named)
            if found is None:
                continue
            if name in grid_mappings(self._entry):
                return _as_grid_mapping(found)
            if name in self._extents and len(found.shape) == 1:
                found = replace(found, dimensions=(name,))
            if found.dtype.kind in "OSUT":
                found = self._as_text(found)
            else:
                found = _made_readable(self._container, found)
            return replace(found, name=base_name(found), identity=(self._container, path))
        return None

    def _array_at(self, path: str, may_be_text: bool) -> Entry | None:
        """Return the dense array of numbers or text at a path, unless it is the entry itself."""
        if not path or path == self._entry.name:
            return None
        with suppress(QdeimError), reading(path):  # a broken coordinate is no reason to refuse the data
            for found in self._container.find(path):
                if found.name == path and not found.sparse:
                    return found
            if may_be_text:
                return self._container.text(path)
        return None

    def _as_text(self, found: Entry) -> Entry:
        """Make an array of `str`. NetCDF spells each string along a last dimension of its own."""
        values = whole(found)
        dimensions = found.dimensions
        is_spelt = values.ndim > 0 and values.dtype in ("S1", "U1")
        if is_spelt and dimensions and dimensions[-1] not in self._extents:
            nothing = values.dtype.type()  # "" or b""
            shape = values.shape[:-1]
            strings = [nothing.join(values[index]) for index in np.ndindex(shape)]
            dimensions = dimensions[:-1]
        else:
            shape = values.shape
            strings = list(values.ravel())
        texts = np.array([text_of(string).strip("\0 ") for string in strings], object)
        return held(found.name, texts.reshape(shape), dimensions, found.attributes)


def _as_grid_mapping(found: Entry) -> Entry:
    """Keep a grid mapping's attributes. Its type, shape and values mean nothing, and often it has no value."""
    return held(base_name(found), np.zeros((), np.int32), (), found.attributes)


def _made_readable(container: Container, entry: Entry) -> Entry:
    """Make a numeric companion safe to read. If its values cannot be had, they count as missing."""
    attributes = entry.attributes
    for key in ("scale_factor", "add_offset"):
        if key in attributes and not _is_one_number(attributes[key]):
            container.files.warn_once(
                container.path, f"the {key} of '{entry.name}' is not a number, so its values are taken as stored"
            )
            attributes = {name: value for name, value in attributes.items() if name not in DECODING - {"_FillValue"}}
    if entry.dtype.kind in "iu" and attributes.get(UNDECLARED):
        attributes = {**attributes, UNDECLARED: False}  # unlike a measurement, a coordinate does not saturate
    return replace(entry, attributes=attributes, load=partial(_load_or_fill, container, entry))


def _is_one_number(value: object) -> bool:
    try:
        float(text_of(value) or 0)
    except ValueError:
        return False
    return True


def _load_or_fill(container: Container, entry: Entry) -> Reader:
    try:
        with reading(f"{container.path}:{entry.name}"):
            read: Reader = entry.load()
    except NeverWritten:
        return partial(_read_fill, entry)
    except QdeimError as error:
        container.files.warn_once(container.path, f"'{entry.name}' is taken as missing: {error}")
        return partial(_read_fill, entry)
    return read


def _read_fill(entry: Entry, box: Box) -> Array:
    """Return a box of missing values."""
    values = np.zeros([length(span) for span in box], entry.dtype)
    if entry.dtype.kind == "f":
        values[...] = np.nan
    elif entry.dtype.kind in "iu":
        default = NETCDF_FILLS.get(entry.dtype.str[1:], 0)
        values[...] = np.ravel(entry.attributes.get("_FillValue", default))[0]
    return values
