"""List the arrays of an HDF5 file, with their attributes and the names of their axes. NetCDF 4 is HDF5 too."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import h5py
import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Box
from ....errors import QdeimError
from ...address import Address
from ...attributes import with_native_fill
from ...cf import labels_from
from ...entry import Container, Entry, Reader, held, is_numeric, text_of
from .links import LinkEnd, Missing, follow_links, open_for_reading
from .storage import (
    dataset_reader,
    fill_value,
    has_plain_chunks,
    is_short_record,
    plain_offset,
    plain_reader,
    split_array_type,
)
from .virtual import virtual_chunks

_NETCDF_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"
_BOOKKEEPING = {"CLASS", "NAME", "_Netcdf4Dimid", "_Netcdf4Coordinates", "_nc3_strict"}
_NETCDF_MARKS = {"_Netcdf4Dimid", "_Netcdf4Coordinates"}
_REFERENCE_KEYS = ("DIMENSION_LIST", "REFERENCE_LIST")
_MOST_MEMBERS = 1000  # a larger group is a series of steps, not a dataset with stations
_MOST_REMEMBERED = 32  # arrays of one file, since a run may have thousands of files
_DIMENSION_KEYS = {"_ARRAY_DIMENSIONS", "Dimensions", "dimensions", "DIMENSION_LABELS"}


class _PlainPlace(NamedTuple):
    offset: int
    shape: tuple[int, ...]


class Hdf5(Container):
    format = "HDF5"
    may_fill = True  # unset for a solver's data, where a chunk that was never written means a run cut short

    @cached_property
    def _plain_places(self) -> dict[str, _PlainPlace]:
        """The offset and shape of each plain dataset that was seen, so that loading it need not open the file again."""
        return {}

    @cached_property
    def _seen(self) -> dict[str, Entry]:
        """The first arrays that were described, so that looking for coordinates need not open the file again."""
        return {}

    @cached_property
    def _short_records(self) -> dict[str, Array]:
        """The values of short record coordinates, such as times. They are read while the file is open anyway."""
        return {}

    def open(self) -> AbstractContextManager[Any]:
        return self.files.handle(self.path, open_for_reading)

    def entries(self) -> list[Entry]:
        return self.find("")

    def find(self, name: str) -> list[Entry]:
        if name in self._seen:
            return [self._seen[name]]
        try:
            return list(self._walk(name, Address(self.path, name), frozenset()))
        except Missing as missing:
            if str(missing) == str(Address(self.path, name)):
                return []
            raise QdeimError(f"{self.path}: {_broken_link(name, missing)}") from None

    def _walk(self, name: str, address: Address, ancestors: frozenset[Any]) -> Iterator[Entry]:
        """Yield the arrays at or below `address`, which may be in another file. The user calls that item `name`."""
        with follow_links(self.files, address) as end:
            entry = self.entry(name, end.item)
            if entry is not None:
                is_linked = end.route != [Address(self.path, name)]
                offset = None if is_linked else plain_offset(end.item)
                if offset is not None:
                    self._plain_places[name] = _PlainPlace(offset, end.item.shape)
                elif not is_linked and is_short_record(end.item):
                    with suppress(OSError):  # loading it in the usual way will name the cause
                        self._short_records[name] = end.item[...]
                if len(self._seen) < _MOST_REMEMBERED:
                    self._seen[name] = entry
                yield entry
            elif isinstance(end.item, h5py.Group) and end.item.id not in ancestors:
                yield from self._walk_group(name, end, ancestors | {end.item.id})

    def _walk_group(self, name: str, group: LinkEnd, ancestors: frozenset[Any]) -> Iterator[Entry]:
        """Yield the arrays below a group. A broken link is left out, with a warning."""
        for stored_key in group.item.id:
            key = stored_key.decode(errors="surrogateescape")
            if key.startswith("#"):  # MATLAB's bookkeeping
                continue
            child = Address(group.address.path, f"{group.address.name}/{key}".lstrip("/"))
            try:
                yield from self._walk(f"{name}/{key}".lstrip("/"), child, ancestors)
            except Missing as missing:
                self.files.warn_once(str(Address(self.path, name)), f"{_broken_link(key, missing)}; left out")

    def entry(self, name: str, item: Any) -> Entry | None:
        """Describe an item of the file. Return None unless it is an array of numbers."""
        if not isinstance(item, h5py.Dataset) or item.shape is None:
            return None
        try:
            dtype, item_shape = split_array_type(item.dtype)
        except (TypeError, ValueError):  # a type that NumPy lacks
            return None
        if not is_numeric(dtype):
            return None
        stored_attributes = _read_attributes(item)
        if text_of(stored_attributes.get("NAME")).startswith(_NETCDF_PLACEHOLDER):
            return None

        dimensions = dimension_names(item, set(stored_attributes))
        if dimensions:
            dimensions += ("",) * len(item_shape)
        attributes = _without_bookkeeping(stored_attributes)
        if item.dtype.kind in "iuf":
            attributes = with_native_fill(attributes, fill_value(item))
        chunks = virtual_chunks(item) if item.is_virtual else item.chunks
        if chunks:
            chunks += item_shape
        unlimited = None
        if stored_attributes.keys() & _NETCDF_MARKS and None in item.maxshape:
            unlimited = item.maxshape.index(None)
        return Entry(
            name,
            item.shape + item_shape,
            dtype,
            load=partial(self._load, name, item.dtype, item.ndim),
            attributes=attributes,
            dimensions=dimensions,
            chunks=chunks,
            unlimited=unlimited,
            plain_chunks=has_plain_chunks(item),
        )

    def attributes(self) -> dict[str, Any]:
        with self.open() as file:
            return _read_attributes(file)

    def labels(self, group: str) -> list[Entry]:
        found = []
        with follow_links(self.files, Address(self.path, group)) as end:
            members = end.item
            if len(members) > _MOST_MEMBERS:
                return []
            for name in members:
                item = members.get(name)
                if isinstance(item, h5py.Dataset) and item.ndim in (1, 2) and h5py.check_string_dtype(item.dtype):
                    attributes = _read_attributes(item)
                    dimensions = dimension_names(item, set(attributes))
                    found += labels_from(name, item[()], dimensions, _without_bookkeeping(attributes))
        return found

    def text(self, name: str) -> Entry | None:
        with suppress(Missing), follow_links(self.files, Address(self.path, name)) as end:
            item = end.item
            if not isinstance(item, h5py.Dataset):
                return None
            attributes = _read_attributes(item)
            if item.shape is None:  # it has attributes alone
                return held(name, np.array("", object), (), _without_bookkeeping(attributes))
            if h5py.check_string_dtype(item.dtype):
                dimensions = dimension_names(item, set(attributes))
                return held(name, np.asarray(item[...]), dimensions, _without_bookkeeping(attributes))
        return None

    def _load(self, name: str, dtype: np.dtype, axes: int) -> Reader:
        """Make the reader of a dataset that has this many axes of its own."""
        address = Address(self.path, name)
        if name in self._short_records:
            self.files.opened(address)
            return self._short_records[name].__getitem__
        place = self._plain_places.get(name)
        if place is not None:
            read = plain_reader(self.files, address, place.offset, place.shape, dtype)
        else:
            read = dataset_reader(self.files, address, dtype, self.may_fill)
        if not dtype.subdtype:
            return read

        def read_within_items(box: Box) -> Array:
            whole_items = read(box[:axes])  # HDF5 cannot select in an array type
            every_item = (slice(None),) * axes
            return whole_items[every_item + box[axes:]]

        return read_within_items


def _broken_link(name: str, missing: Missing) -> str:
    return f"'{name}' is a link to {missing}, which is missing"


def _read_attributes(item: Any) -> dict[str, Any]:
    """Read an item's attributes. One without a value, or of a type that NumPy lacks, counts as absent."""
    if not h5py.h5a.get_num_attrs(item.id):
        return {}
    found = {}
    for key in item.attrs:
        if key in _REFERENCE_KEYS:
            continue
        with suppress(OSError, TypeError):
            value = item.attrs[key]
            if not isinstance(value, h5py.Empty):
                found[key] = value
    return found


def _without_bookkeeping(attributes: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if key not in _BOOKKEEPING | _DIMENSION_KEYS}


def dimension_names(dataset: Any, attributes: set[str]) -> tuple[str, ...]:
    """Name a dataset's axes, from an attribute or else its dimension scales. `attributes` lists those that it has."""
    for key in sorted(attributes & _DIMENSION_KEYS):
        names = [text_of(name) for name in np.atleast_1d(dataset.attrs[key])]
        if len(names) == 1:  # perhaps all of them in one string
            names = names[0].replace(",", " ").split()
        if len(names) == dataset.ndim and any(names):
            return tuple(names)
    if "DIMENSION_LIST" in dataset.attrs:
        with suppress(KeyError, OSError, RuntimeError, ValueError):  # copying a dataset leaves dangling references
            return tuple(_scale_name(dataset, scales) for scales in dataset.attrs["DIMENSION_LIST"])
    return ()


def _scale_name(dataset: Any, scales: Any) -> str:
    """Name an axis after the first of its dimension scales, which are references to datasets."""
    if len(scales) == 0:
        return ""
    path: str = dataset.file[scales[0]].name
    return path.rsplit("/", 1)[-1]
