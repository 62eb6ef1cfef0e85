"""Zarr arrays and groups, versions 2 and 3, in a folder."""

import base64
import json
import os
import struct
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import zarr

from ....errors import QdeimError
from ...arrival import on_disk
from ...attributes import with_native_fill
from ...cf import base_name, labels_from
from ...entry import Container, Entry, Reader, is_numeric, whole
from .chunks import count_chunks
from .direct import array_reader
from .folder import group_version, is_zarr

_UNWRITTEN_BYTES = 1 << 28  # a larger array without any chunk is not taken to be all fill values
_BASE64_DOUBLE_LENGTH = 12


class _NamedArray(NamedTuple):
    name: str
    array: Any  # a `zarr.Array`


class Zarr(Container):
    format = "Zarr"

    def entries(self) -> list[Entry]:
        return self.find("")

    def find(self, name: str) -> list[Entry]:
        if not is_zarr(os.path.join(self.path, name)):
            return []
        with warnings.catch_warnings(action="ignore"):  # about codecs and types outside the specification
            arrays = self._walk(name, named=True)
            return [self._describe(found.name, found.array) for found in arrays if is_numeric(found.array.dtype)]

    def attributes(self) -> dict[str, Any]:
        if not group_version(self.path):
            return {}
        store = zarr.storage.LocalStore(on_disk(self.path), read_only=True)
        return dict(zarr.open_group(store, mode="r", use_consolidated=False).attrs)

    def text(self, name: str) -> Entry | None:
        with warnings.catch_warnings(action="ignore"):
            for found, array in self._walk(name):
                if found == name and array.dtype.kind in "OSUT":
                    return self._describe(name, array)
        return None

    def labels(self, group: str) -> list[Entry]:
        found = []
        with warnings.catch_warnings(action="ignore"):
            for name, array in self._walk(group):
                if array.dtype.kind in "OSUT" and array.ndim in (1, 2):
                    text = self._describe(name, array)
                    found += labels_from(base_name(text), whole(text), text.dimensions, dict(text.attributes))
        return found

    def _walk(self, name: str, named: bool = False) -> Iterator[_NamedArray]:
        """Yield the arrays at or below `name`. A pickled one is skipped, or refused if the user `named` it.

        It goes by folder: consolidated metadata may be stale, and one unreadable member must not hide the rest.
        """
        folder = os.path.join(self.path, name)
        if _is_pickled(folder):
            if named:
                raise QdeimError(
                    f"{self._label(name)}: the array is stored with the pickle codec, which qdeim never runs"
                )
            return
        node = zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")
        if isinstance(node, zarr.Array):
            yield _NamedArray(name, node)
            return
        for child in sorted(os.listdir(folder)):
            if is_zarr(os.path.join(folder, child)):
                yield from self._walk(f"{name}/{child}".lstrip("/"))

    def _label(self, name: str) -> str:
        return os.path.join(str(self.path), name) if name else str(self.path)

    def _describe(self, name: str, array: Any) -> Entry:
        attributes = read_attributes(array)
        names = array.attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
        dimensions = tuple(map(str, names)) if names else ()
        load = partial(self._load, name, array, attributes)
        return Entry(name, array.shape, array.dtype, load, attributes, dimensions, array.chunks)

    def _load(self, name: str, array: Any, attributes: dict[str, Any]) -> Reader:
        """Check that the array's chunks are there, and make its reader."""
        label = self._label(name)
        folder = os.path.join(self.path, name)
        chunks = count_chunks(label, folder, array)
        if not chunks.stored and array.nbytes > _UNWRITTEN_BYTES:
            raise QdeimError(f"{label}: the array was declared, but no chunks were ever written to it")
        if chunks.stored < chunks.total and is_numeric(array.dtype):
            fill = np.array(array.fill_value or 0, array.dtype)[()]
            if not _marks_missing(fill, attributes):
                self.files.warn_once(
                    label,
                    f"{chunks.total - chunks.stored:,} of {chunks.total:,} chunks are absent, "
                    f"and are read as {fill:g}; they were never written or are lost, unless they held only that value",
                )
        return array_reader(label, folder, array)


def _marks_missing(value: Any, attributes: dict[str, Any]) -> bool:
    """Tell whether a stored value will be decoded as missing."""
    marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
    with np.errstate(over="ignore"):  # a mark may lie beyond the range of the array's type
        return bool(np.isnan(value)) or any(np.any(value == mark) for mark in marks)


def read_attributes(array: Any) -> dict[str, Any]:
    """Return the attributes of a `zarr.Array`, with its fill value as a `Decoder` expects it."""
    attributes = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _decode_fill(attributes["_FillValue"])
    if array.dtype.kind not in "iufc" or array.fill_value is None:
        return attributes
    if "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2:  # where xarray declares _FillValue
        return {"_FillValue": array.fill_value} | attributes
    return with_native_fill(attributes, array.fill_value)


def _decode_fill(value: Any) -> Any:
    """Decode `_FillValue`. In version 3, xarray writes a float as the base64 of a double, a complex number as two."""
    if isinstance(value, str) and len(value) == _BASE64_DOUBLE_LENGTH and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    if isinstance(value, list) and len(value) == 2 and all(isinstance(part, str) for part in value):
        real, imaginary = value
        return complex(float(_decode_fill(real)), float(_decode_fill(imaginary)))
    return value


def _is_pickled(folder: str) -> bool:
    """Tell whether an array names the pickle codec. Version 2 lets any array, and it would run on the first read."""
    for name in (".zarray", "zarr.json"):
        path = os.path.join(folder, name)
        if not os.path.exists(path):
            continue
        with open(path, "rb") as stream:
            metadata = json.load(stream)
        if any(_mentions_pickle(metadata.get(key)) for key in ("filters", "compressor", "codecs")):
            return True
    return False


def _mentions_pickle(item: Any) -> bool:
    """Search a codec's description, or a list of them, at any depth."""
    if isinstance(item, dict):
        codec = f"{item.get('id')}{item.get('name')}"
        return "pickle" in codec or any(map(_mentions_pickle, item.values()))
    if isinstance(item, list):
        return any(map(_mentions_pickle, item))
    return False
