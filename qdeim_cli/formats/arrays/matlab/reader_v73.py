"""MATLAB's .mat of version 7.3: HDF5 with the axes reversed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from ...attributes import as_complex
from ...entry import Entry, Reader, checked_sparse, text_of
from ..hdf5.reader import Hdf5
from .names import choose_offered, entries_within

_NUMERIC_CLASSES = {
    "double",
    "single",
    "logical",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
}
_EMPTY_CLASSES = _NUMERIC_CLASSES | {"canonical empty"}
_REFERENCED = "#refs#"  # the group that holds the members of cells and struct arrays


class MatlabHdf5(Hdf5):
    format = "MATLAB v7.3"

    def entries(self) -> list[Entry]:
        return super().find("") + self._list_members("")

    def find(self, name: str) -> list[Entry]:
        members = self._list_members(name.split("/")[0])
        if name:
            members = entries_within(name, members)
            if members and not self._is_group(name):
                return members
        return choose_offered(self, name, super().find(name), members)

    def _is_group(self, name: str) -> bool:
        with self.open() as file:
            return isinstance(file.get(name), h5py.Group)

    def _list_members(self, variable: str) -> list[Entry]:
        """List the arrays in the cells and struct arrays of one variable, or of all if its name is empty."""
        members: list[Entry] = []
        with self.open() as file:
            if _REFERENCED not in file:
                return []
            for key in file:
                if not key.startswith("#") and variable in ("", key):
                    members += self._follow(key, key, file.get(key), frozenset())
        return members

    @cached_property
    def _paths(self) -> dict[int, str]:
        """The path of each referenced item, by its address. HDF5 would search the whole file for each."""
        with self.open() as file:
            return {_address(item): f"{_REFERENCED}/{key}" for key, item in file[_REFERENCED].items()}

    def _follow(self, name: str, path: str, item: Any, ancestors: frozenset[Any]) -> Iterator[Entry]:
        """Yield the arrays below an item that only references lead to. `path` is where HDF5 keeps the item."""
        if item is None or item.id in ancestors:
            return
        ancestors |= {item.id}
        kind = _matlab_class(item)
        is_referenced = name != path
        if kind == "cell":
            yield from self._follow_references(f"{name}/", "", item, ancestors)
        elif kind == "struct" and isinstance(item, h5py.Group):
            for key, field in item.items():
                if field is not None and "MATLAB_class" not in field.attrs:  # a struct array's field
                    yield from self._follow_references(f"{name}/", f"/{key}", field, ancestors)
                else:
                    yield from self._follow(f"{name}/{key}", f"{path}/{key}", field, ancestors)
        elif is_referenced:
            entry = self.entry(path, item)
            if entry is not None:
                yield replace(entry, name=name)
            elif "MATLAB_empty" in item.attrs and kind in _EMPTY_CLASSES:
                yield Entry(name, (0, 0), np.dtype("f8"), lambda: None)  # so that a series does not lose a step unseen

    def _follow_references(self, prefix: str, suffix: str, item: Any, ancestors: frozenset[Any]) -> Iterator[Entry]:
        """Yield the arrays that a dataset of references leads to. Each reference is named prefix + number + suffix."""
        if not isinstance(item, h5py.Dataset) or not h5py.check_ref_dtype(item.dtype):
            return
        file = item.file
        for number, reference in enumerate(np.ravel(item[()]), 1):
            if reference:
                member = file[reference]
                path = self._paths.get(_address(member)) or member.name
                yield from self._follow(f"{prefix}{number}{suffix}", path, member, ancestors)

    def entry(self, name: str, item: Any) -> Entry | None:
        if item is None:
            return None
        # Text, empty arrays and objects are stored as integers too; only these attributes tell.
        kind = _matlab_class(item)
        if kind not in _NUMERIC_CLASSES or "MATLAB_empty" in item.attrs:
            return None
        if isinstance(item, h5py.Group):
            shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
            dtype = item["data"].dtype if "data" in item else np.dtype("f8")
            return Entry(name, shape, dtype, partial(self._load_sparse, name, shape), sparse=True)
        stored = super().entry(name, item)
        if stored is None:
            return None

        def load() -> Reader:
            read = stored.load()
            return lambda box: read(box[::-1]).T

        return replace(
            stored,
            shape=stored.shape[::-1],
            dtype=np.dtype(bool) if kind == "logical" else stored.dtype,
            load=load,
            chunks=stored.chunks[::-1] if stored.chunks else None,
            fortran=True,
            matlab=True,
        )

    def _load_sparse(self, name: str, shape: tuple[int, int]) -> Any:
        from scipy.sparse import csc_array

        with self.open() as file:
            group = file[name]
            if "data" not in group:
                return csc_array(shape)
            size = 3 * sum(part.nbytes for part in group.values()) + 8 * shape[0]
            self.files.require_room(f"{self.path}:{name}", size, "it is a sparse matrix")
            values = as_complex(group["data"][()])
            rows = group["ir"][()].astype(np.int64)
            column_starts = group["jc"][()].astype(np.int64)
            return checked_sparse(csc_array((values, rows, column_starts), shape=shape))


def _matlab_class(item: Any) -> str:
    return text_of(item.attrs.get("MATLAB_class"))


def _address(item: Any) -> int:
    return int(h5py.h5o.get_info(item.id).addr)
