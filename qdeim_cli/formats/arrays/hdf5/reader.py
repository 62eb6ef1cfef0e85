"""HDF5, which includes NetCDF 4."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from ....errors import QdeimError
from ...address import Address
from ...attributes import with_native_fill
from ...cf import labels_from
from ...entry import Container, Entry, Reader, is_numeric, text_of
from .links import Missing, followed, open_for_reading
from .storage import dataset_reader, element_of, fill_of, has_plain_chunks, plain_offset, plain_reader
from .virtual import virtual_chunks

_NETCDF_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"
_BOOKKEEPING = {"CLASS", "NAME", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}
_MOST_MEMBERS = 1000  # a larger group is a series of steps, not a dataset with stations
_DIMENSION_KEYS = {"_ARRAY_DIMENSIONS", "Dimensions", "dimensions", "DIMENSION_LABELS"}


class Hdf5(Container):
    format = "HDF5"
    may_fill = True  # unset for a solver's data, where a chunk that was never written means a run cut short

    @cached_property
    def _plain(self) -> dict[str, tuple[int, tuple[int, ...]]]:
        """The offset and shape of each plain dataset that was seen, so that loading it need not open the file again."""
        return {}

    def open(self) -> AbstractContextManager[Any]:
        return self.files.handle(self.path, open_for_reading)

    def entries(self) -> list[Entry]:
        return self.find("")

    def find(self, name: str) -> list[Entry]:
        try:
            return list(self._walk(name, Address(self.path, name), frozenset()))
        except Missing as missing:
            if str(missing) == str(Address(self.path, name)):
                return []
            raise QdeimError(f"{self.path}: {_broken_link(name, missing)}") from None

    def _walk(self, name: str, address: Address, ancestors: frozenset[Any]) -> Iterator[Entry]:
        """`name` is what the user calls the item at `address`, which may be in another file."""
        with followed(self.files, address) as (route, item):
            if entry := self.entry(name, item):
                if route == [Address(self.path, name)] and (offset := plain_offset(item)) is not None:
                    self._plain[name] = offset, item.shape
                yield entry
            elif isinstance(item, h5py.Group) and item.id not in ancestors:
                for key in (key.decode(errors="surrogateescape") for key in item.id):
                    if key.startswith("#"):  # MATLAB's bookkeeping
                        continue
                    child = Address(route[-1].path, f"{route[-1].name}/{key}".lstrip("/"))
                    try:
                        yield from self._walk(f"{name}/{key}".lstrip("/"), child, ancestors | {item.id})
                    except Missing as missing:
                        self.files.warn_once(str(Address(self.path, name)), f"{_broken_link(key, missing)}; left out")

    def entry(self, name: str, item: Any) -> Entry | None:
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        try:
            dtype, inner = element_of(item.dtype)
        except (TypeError, ValueError):  # a type that NumPy lacks
            return None
        if not is_numeric(dtype):
            return None
        attributes = _attributes(item)
        if text_of(attributes.get("NAME")).startswith(_NETCDF_PLACEHOLDER):
            return None
        dimensions = dimension_names(item, set(attributes))
        dimensions += ("",) * len(inner) if dimensions else ()
        is_netcdf = attributes.keys() & {"_Netcdf4Dimid", "_Netcdf4Coordinates"} and None in item.maxshape
        attributes = _own(attributes)
        if item.dtype.kind in "iuf":
            attributes = with_native_fill(attributes, fill_of(item))
        load = partial(self._load, name, item.dtype, item.ndim)
        chunks = virtual_chunks(item) if item.is_virtual else item.chunks
        unlimited = item.maxshape.index(None) if is_netcdf else None
        return Entry(
            name,
            item.shape + inner,
            dtype,
            load,
            attributes,
            dimensions,
            chunks and chunks + inner,
            unlimited=unlimited,
            plain_chunks=has_plain_chunks(item),
        )

    def attributes(self) -> dict[str, Any]:
        with self.open() as file:
            return _attributes(file)

    def labels(self, group: str) -> list[Entry]:
        found = []
        with followed(self.files, Address(self.path, group)) as (_, members):
            for name in members if len(members) <= _MOST_MEMBERS else ():
                item = members.get(name)
                if isinstance(item, h5py.Dataset) and item.ndim in (1, 2) and h5py.check_string_dtype(item.dtype):
                    attributes = _attributes(item)
                    found += labels_from(name, item[()], dimension_names(item, set(attributes)), _own(attributes))
        return found

    def _load(self, name: str, dtype: np.dtype, axes: int) -> Reader:
        address, place = Address(self.path, name), self._plain.get(name)
        if place:
            read = plain_reader(self.files, address, *place, dtype)
        else:
            read = dataset_reader(self.files, address, dtype, self.may_fill)
        if not dtype.subdtype:
            return read
        return lambda box: read(box[:axes])[(slice(None),) * axes + box[axes:]]  # HDF5 cannot select in an array type


def _broken_link(name: str, missing: Missing) -> str:
    return f"'{name}' is a link to {missing}, which is missing"


def _attributes(item: Any) -> dict[str, Any]:
    """An attribute without a value, or of a type that NumPy lacks, counts as absent."""
    found = {}
    for key in item.attrs if h5py.h5a.get_num_attrs(item.id) else ():
        with suppress(OSError, TypeError):
            if key not in ("DIMENSION_LIST", "REFERENCE_LIST") and not isinstance(value := item.attrs[key], h5py.Empty):
                found[key] = value
    return found


def _own(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key not in _BOOKKEEPING | _DIMENSION_KEYS}


def dimension_names(dataset: Any, attributes: set[str]) -> tuple[str, ...]:
    for key in sorted(attributes & _DIMENSION_KEYS):
        names = [text_of(name) for name in np.atleast_1d(dataset.attrs[key])]
        names = names[0].replace(",", " ").split() if len(names) == 1 else names
        if len(names) == dataset.ndim and any(names):
            return tuple(names)
    if "DIMENSION_LIST" in dataset.attrs:
        with suppress(KeyError, OSError, RuntimeError, ValueError):  # copying a dataset leaves dangling references
            scales = dataset.attrs["DIMENSION_LIST"]
            return tuple(dataset.file[axis[0]].name.rsplit("/", 1)[-1] if len(axis) else "" for axis in scales)
    return ()
