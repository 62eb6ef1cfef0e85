"""Zarr arrays and groups, versions 2 and 3, in a folder."""

import base64
import json
import os
import struct
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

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

_UNWRITTEN_BYTES = 1 << 28


class Zarr(Container):
    format = "Zarr"

    def entries(self) -> list[Entry]:
        return self.find("")

    def find(self, name: str) -> list[Entry]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs and types outside the specification
            arrays = self._walk(name, named=True) if is_zarr(os.path.join(self.path, name)) else []
            return [self._entry(*named) for named in arrays if is_numeric(named[1].dtype)]

    def attributes(self) -> dict[str, Any]:
        if not group_version(self.path):
            return {}
        return dict(
            zarr.open_group(
                zarr.storage.LocalStore(on_disk(self.path), read_only=True), mode="r", use_consolidated=False
            ).attrs
        )

    def labels(self, group: str) -> list[Entry]:
        with warnings.catch_warnings(action="ignore"):
            texts = [
                self._entry(*named)
                for named in self._walk(group)
                if named[1].dtype.kind in "OSUT" and named[1].ndim in (1, 2)
            ]
            return [
                label
                for text in texts
                for label in labels_from(base_name(text), whole(text), text.dimensions, dict(text.attributes))
            ]

    def _walk(self, name: str, named: bool = False) -> Iterator[tuple[str, Any]]:
        """By folder: consolidated metadata may be stale, and one unreadable member must not hide the rest."""
        folder = os.path.join(self.path, name)
        if _is_pickled(folder):
            if named:
                raise QdeimError(
                    f"{self._label(name)}: the array is stored with the pickle codec, which qdeim never runs"
                )
            return
        node = zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")
        if isinstance(node, zarr.Array):
            yield name, node
            return
        for child in sorted(os.listdir(folder)):
            if is_zarr(os.path.join(folder, child)):
                yield from self._walk(f"{name}/{child}".lstrip("/"))

    def _label(self, name: str) -> str:
        return os.path.join(str(self.path), name) if name else str(self.path)

    def _entry(self, name: str, array: Any) -> Entry:
        attributes, named = attributes_of(array), array.attrs.get("_ARRAY_DIMENSIONS")
        dimensions = tuple(str(axis) for axis in named or getattr(array.metadata, "dimension_names", None) or ())
        load = partial(self._load, name, array, attributes)
        return Entry(name, array.shape, array.dtype, load, attributes, dimensions, array.chunks)

    def _load(self, name: str, array: Any, attributes: dict[str, Any]) -> Reader:
        label = self._label(name)
        stored, count = count_chunks(label, os.path.join(self.path, name), array)
        if not stored and array.nbytes > _UNWRITTEN_BYTES:
            raise QdeimError(f"{label}: the array was declared, but no chunks were ever written to it")
        if stored < count and is_numeric(array.dtype):
            value = np.array(array.fill_value or 0, array.dtype)[()]
            marks = [attributes[key] for key in ("_FillValue", "missing_value") if key in attributes]
            if not np.isnan(value) and not any(np.any(value == mark) for mark in marks):  # else it counts as missing
                self.files.warn_once(
                    label,
                    f"{count - stored:,} of {count:,} chunks are absent, and are read as {value:g}; "
                    "they were never written or are lost, unless they held only that value",
                )
        return array_reader(label, os.path.join(self.path, name), array)


def attributes_of(array: Any) -> dict[str, Any]:
    """What a `Decoder` needs to know of a `zarr.Array`."""
    attributes = {key: value for key, value in array.attrs.items() if key != "_ARRAY_DIMENSIONS"}
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _fill_attribute(attributes["_FillValue"])
    if array.dtype.kind not in "iufc" or array.fill_value is None:
        return attributes
    if "_ARRAY_DIMENSIONS" in array.attrs and array.metadata.zarr_format == 2:  # where xarray declares _FillValue
        return {"_FillValue": array.fill_value} | attributes
    return with_native_fill(attributes, array.fill_value)


def _fill_attribute(value: Any) -> Any:
    """In version 3, xarray writes a float as the base64 of a double, and a complex number as two of them."""
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    if isinstance(value, list) and len(value) == 2 and all(isinstance(part, str) for part in value):
        return complex(*(float(_fill_attribute(part)) for part in value))
    return value


def _is_pickled(folder: str) -> bool:
    """Version 2 lets any array name the pickle codec, which would run on the first read."""

    def mentions_pickle(item: Any) -> bool:
        if isinstance(item, dict):
            return "pickle" in f"{item.get('id')}{item.get('name')}" or mentions_pickle(list(item.values()))
        return isinstance(item, list) and any(map(mentions_pickle, item))

    for name in (".zarray", "zarr.json"):
        if os.path.exists(path := os.path.join(folder, name)):
            with open(path, "rb") as stream:
                metadata = json.load(stream)
            if mentions_pickle([metadata.get(key) for key in ("filters", "compressor", "codecs")]):
                return True
    return False
