"""HDF5, which includes NetCDF 4."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any

import h5py
import numpy as np

from ..engine.matrix import Array
from ..engine.rawfile import Box, RawArray, packed_strides
from ..errors import QdeimError
from .address import Address
from .decoding import ATTRIBUTES, with_native_fill
from .entry import Container, Entry, Reader, is_numeric, require_length, text_of
from .hdf5_storage import open_for_reading, require_readable

_NETCDF_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


class Hdf5(Container):
    format = "HDF5"

    def open(self) -> AbstractContextManager[Any]:
        return self.files.handle(self.path, open_for_reading)

    def entries(self) -> list[Entry]:
        return self.find("")

    def find(self, name: str) -> list[Entry]:
        with self.open() as file:
            item = file.get(name) if name else file
            if item is None and (cause := _broken_link(file, name)):
                raise QdeimError(f"{self.path}: {cause}")
            return [] if item is None else list(self._walk(name, item, frozenset()))

    def _walk(self, name: str, item: Any, ancestors: frozenset[Any]) -> Iterator[Entry]:
        if entry := self.entry(name, item):
            yield entry
        elif isinstance(item, h5py.Group) and item.id not in ancestors:
            for key in item:
                if not key.startswith("#"):  # MATLAB's bookkeeping
                    child = item.get(key)
                    if child is None:
                        self.files.warn_once(f"{self.path}:{name}".rstrip(":"), f"{_broken_link(item, key)}; left out")
                    yield from self._walk(f"{name}/{key}".lstrip("/"), child, ancestors | {item.id})

    def entry(self, name: str, item: Any) -> Entry | None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or not is_numeric(item.dtype):
            return None
        present = set(item.attrs)
        if "NAME" in present and text_of(item.attrs["NAME"]).startswith(_NETCDF_PLACEHOLDER):
            return None
        attributes = {key: item.attrs[key] for key in present & ATTRIBUTES}
        if item.dtype.kind in "iuf":
            attributes = with_native_fill(attributes, item.fillvalue)
        dimensions = _dimension_names(item, present)
        return Entry(name, item.shape, item.dtype, partial(self._load, name), attributes, dimensions, item.chunks)

    def _load(self, name: str) -> Reader:
        label = f"{self.path}:{name}"
        with self.open() as file:
            require_readable(self.files, Address(self.path, name), file)
            dataset = file[name]
            offset = dataset.id.get_offset() if dataset.file == file else None
            # h5py serialises its calls; plain reads at the dataset's offset run in parallel.
            if offset is not None and dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype):
                require_length(label, offset + dataset.nbytes, os.fstat(file.id.get_vfd_handle()).st_size)
                strides = packed_strides(dataset.shape, dataset.dtype)
                return RawArray(label, self._descriptor, offset, dataset.dtype, strides)
        return partial(self._read, name)

    @contextmanager
    def _descriptor(self) -> Iterator[int]:
        with self.open() as file:
            yield file.id.get_vfd_handle()

    def _read(self, name: str, box: Box) -> Array:
        with self.open() as file:
            return np.asarray(file[name][box])


def _broken_link(group: Any, name: str) -> str | None:
    """Of a name that leads nowhere."""
    with suppress(KeyError):
        if link := group.get(name, getlink=True):
            target = Address(link.filename, link.path) if isinstance(link, h5py.ExternalLink) else link.path
            return f"'{name}' is a link to {target}, which is missing"
    return None


def _dimension_names(dataset: Any, attributes: set[str]) -> tuple[str, ...]:
    for key in sorted(attributes & {"_ARRAY_DIMENSIONS", "Dimensions", "dimensions", "DIMENSION_LABELS"}):
        names = [text_of(name) for name in np.atleast_1d(dataset.attrs[key])]
        names = names[0].replace(",", " ").split() if len(names) == 1 else names
        if len(names) == dataset.ndim and any(names):
            return tuple(names)
    if "DIMENSION_LIST" in attributes:
        with suppress(KeyError, OSError, RuntimeError, ValueError):  # copying a dataset leaves dangling references
            scales = dataset.attrs["DIMENSION_LIST"]
            return tuple(dataset.file[axis[0]].name.rsplit("/", 1)[-1] if len(axis) else "" for axis in scales)
    return ()
