"""Companions as a dataset holds them: decoded, and with attributes that name only what is there."""

import posixpath
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.matrix import Array, split
from ..engine.rawfile import Box
from ..fields.decoding import Decoder, descriptive
from ..fields.layout import Coordinate
from ..formats.attributes import UNDECLARED
from ..formats.cf import PARTIAL_FORMULA, Described, attribute, kind_of, named_in
from ..formats.entry import Entry, Reader

# Attributes that name other arrays.
_REFERRING = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables")
_CLAUSE = re.compile(r"\S+:(?:\s+\S*[^\s:](?!\S))*")  # a word with a colon, and the words up to the next such
_COMPARED_VALUES = 1 << 16  # at a time


def are_same(one: Entry, other: Entry) -> bool:
    """Tell whether two companions of one name mean the same."""
    if one is other or (one.identity is not None and one.identity == other.identity):
        return True
    if one.shape != other.shape or one.dtype.hasobject != other.dtype.hasobject:
        return False
    keys = {"units", "calendar"}
    if "grid_mapping_name" in one.attributes:
        keys = {*descriptive(one), *descriptive(other)}
    if any(attribute(one, key) != attribute(other, key) for key in keys):
        return False
    first = Coordinate(one)
    second = Coordinate(other)
    for span in split(slice(0, one.size), _COMPARED_VALUES):
        places = np.arange(span.start, span.stop)
        if not np.array_equal(first.take(places), second.take(places), equal_nan=not one.dtype.hasobject):
            return False
    return True


def has_description(attributes: Mapping[str, Any]) -> bool:
    return "long_name" in attributes or "standard_name" in attributes


def describe_companion(companion: Entry, new_names: Mapping[str, str], coordinate: str | None) -> dict[str, Any]:
    """Return a companion's attributes in the dataset. `coordinate` is its name for users, if it is a coordinate."""
    stale = {*_REFERRING, PARTIAL_FORMULA, "coordinates"}
    attributes = {key: value for key, value in descriptive(companion).items() if key not in stale}
    attributes |= follow_renaming(companion, new_names)
    if is_grid_mapping(companion):
        if "scale_factor" in companion.attributes:  # of the projection
            attributes["scale_factor"] = companion.attributes["scale_factor"]
    elif _decoded_dtype(companion).kind in "iu":
        attributes |= _find_integer_mark(companion)
    if coordinate is None:
        return attributes
    if coordinate != new_names[companion.name]:
        attributes["qdeim_name"] = coordinate
    if not has_description(attributes):
        kind = kind_of(companion)
        if kind in ("latitude", "longitude"):
            attributes["standard_name"] = kind
        else:
            attributes["long_name"] = coordinate
    return attributes


def is_grid_mapping(entry: Entry) -> bool:
    return "grid_mapping_name" in entry.attributes


def _find_integer_mark(entry: Entry) -> dict[str, Any]:
    """Return the attribute that marks missing integers, which cannot become NaN. NetCDF's default needs none."""
    for key in ("missing_value", "_FillValue"):
        marks = np.ravel(entry.attributes.get(key, []))
        is_declared = key == "missing_value" or UNDECLARED not in entry.attributes
        if is_declared and marks.size and marks.dtype.kind in "iu":
            return {"missing_value": marks[:1].astype(_decoded_dtype(entry).newbyteorder("="))[0]}
    return {}


def follow_renaming(owner: Described, new_names: Mapping[str, str]) -> dict[str, str]:
    """Return the owner's attributes that name other arrays, with their new names and without what is not written."""
    found = {}
    for key in _REFERRING:
        text = attribute(owner, key)
        clauses = _CLAUSE.findall(text) or text.split()
        kept = [_rename(clause, key, new_names) for clause in clauses if _resolves(clause, key, new_names)]
        if kept:
            found[key] = " ".join(kept)

    formula = attribute(owner, "formula_terms") or attribute(owner, PARTIAL_FORMULA)
    terms = named_in(owner, "formula_terms", PARTIAL_FORMULA)
    is_whole = "formula_terms" in owner.attributes and all(posixpath.basename(term) in new_names for term in terms)
    if formula and not is_whole:
        found.pop("formula_terms", None)
        found[PARTIAL_FORMULA] = _rename(formula, "formula_terms", new_names)
    return found


def _names_array(word: str, key: str) -> bool:
    """Tell whether a word names an array. In `area: a` the first does not, but in `crs: x y` it does."""
    return key == "grid_mapping" or not word.endswith(":")


def _resolves(clause: str, key: str, new_names: Mapping[str, str]) -> bool:
    names = [posixpath.basename(word.rstrip(":")) for word in clause.split() if _names_array(word, key)]
    return bool(names) and all(name in new_names for name in names)


def _rename(clause: str, key: str, new_names: Mapping[str, str]) -> str:
    words = []
    for word in clause.split():
        name = posixpath.basename(word.rstrip(":"))
        if _names_array(word, key) and name in new_names:
            word = new_names[name] + (":" if word.endswith(":") else "")
        words.append(word)
    return " ".join(words)


def decode_companion(entry: Entry) -> Entry:
    """Unpack an entry, with NaN for what is missing, so that it needs none of its attributes to be read."""
    if entry.dtype.hasobject or is_grid_mapping(entry):
        return entry
    dtype = _decoded_dtype(entry)

    def load() -> Reader:
        read = entry.load()
        decode = Decoder(entry.name, entry.dtype, entry.attributes, lambda message: None)

        def read_decoded(box: Box) -> Array:
            values = np.asarray(read(box))
            if dtype.kind == "f":
                values = decode(values.reshape(-1)).reshape(values.shape)
            return values.astype(dtype)

        return read_decoded

    return replace(entry, dtype=dtype, load=load)


def _decoded_dtype(entry: Entry) -> np.dtype:
    """Choose a type that NetCDF has, and that holds the entry's decoded values."""
    if entry.attributes.keys() & {"scale_factor", "add_offset", "_Unsigned"}:
        return np.dtype(float)
    if entry.dtype.kind == "b":
        return np.dtype("i1")
    if entry.dtype.kind == "f":
        return np.promote_types(entry.dtype, "f4")
    return entry.dtype
