"""Zarr arrays and groups, versions 2 and 3, in a folder."""

import base64
import json
import os
import struct
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import zarr

from ..errors import QdeimError
from .decoding import ATTRIBUTES, with_native_fill
from .entry import Container, Entry, Reader, is_numeric
from .zarr_folder import is_metadata, is_zarr

_UNWRITTEN_BYTES = 1 << 28


class Zarr(Container):
    format = "Zarr"

    def entries(self) -> list[Entry]:
        return self.find("")

    def find(self, name: str) -> list[Entry]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about codecs and types outside the specification
            return list(self._walk(name, named=True)) if is_zarr(os.path.join(self.path, name)) else []

    def _walk(self, name: str, named: bool = False) -> Iterator[Entry]:
        """By folder: consolidated metadata may be stale, and one unreadable member must not hide the rest."""
        folder = os.path.join(self.path, name)
        if _is_pickled(folder):
            if named:
                raise QdeimError(f"{folder}: the array is stored with the pickle codec, which qdeim never runs")
            return
        node = zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")
        if isinstance(node, zarr.Array):
            if is_numeric(node.dtype):
                yield self._entry(name, node)
            return
        for child in sorted(os.listdir(folder)):
            if is_zarr(os.path.join(folder, child)):
                yield from self._walk(f"{name}/{child}".lstrip("/"))

    def _entry(self, name: str, array: Any) -> Entry:
        attributes = {key: value for key, value in array.attrs.items() if key in ATTRIBUTES}
        if isinstance(fill := attributes.get("_FillValue"), str) and len(fill) == 12:
            attributes["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]  # as xarray writes floats
        named = array.attrs.get("_ARRAY_DIMENSIONS")
        if array.dtype.kind in "iuf":
            attributes = with_native_fill(attributes, array.fill_value, means_missing=named is not None)
        dimensions = tuple(str(axis) for axis in named or getattr(array.metadata, "dimension_names", None) or ())
        load = partial(self._load, name, array)
        return Entry(name, array.shape, array.dtype, load, attributes, dimensions, array.chunks)

    def _load(self, name: str, array: Any) -> Reader:
        folder = os.path.join(self.path, name)
        if array.nbytes > _UNWRITTEN_BYTES and all(map(is_metadata, os.listdir(folder))):
            raise QdeimError(f"{folder}: the array was declared, but no chunks were ever written to it")
        read: Reader = array.__getitem__
        return read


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
