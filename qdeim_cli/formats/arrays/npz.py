"""NumPy's .npz archives, and SciPy's sparse matrices in them. Members are spooled, which also checks their CRC."""

import copy
import math
import shutil
import zipfile
from functools import partial
from typing import Any

import numpy as np

from ...errors import QdeimError
from ..entry import Container, Entry, Reader, checked_sparse, is_numeric, reading, require_length
from ..output.writer import ConvertingWriter
from .npy import numeric_header, read_header, spooled

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


class Npz(Container):
    format = ".npz"

    def entries(self) -> list[Entry]:
        headers = {}
        with zipfile.ZipFile(self.path) as archive:
            for member in archive.infolist():
                if member.filename.endswith(".npy"):
                    with archive.open(member) as stream:
                        shape, _, dtype = headers[member.filename] = read_header(stream)
                    if not dtype.hasobject:
                        require_length(self.path, math.prod(shape) * dtype.itemsize, member.file_size)
            unpacked = sum(member.file_size for member in archive.infolist())
        if headers.keys() >= _SPARSE_MEMBERS and headers["format.npy"][2].kind in "SU":
            return [self._sparse_entry(headers["data.npy"][2], unpacked)]
        entries = [
            Entry(member.removesuffix(".npy"), shape, dtype, partial(self._load, member), fortran=fortran)
            for member, (shape, fortran, dtype) in headers.items()
            if is_numeric(dtype)
        ]
        if not entries and any(dtype.hasobject for _, _, dtype in headers.values()):
            raise QdeimError(f"{self.path}: holds only pickled Python objects, which qdeim never loads")
        return entries

    def _load(self, member: str) -> Reader:
        with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
            return spooled(self.path, stream, numeric_header(self.path, stream), self.files)

    def _sparse_entry(self, dtype: np.dtype, unpacked: int) -> Entry:
        with np.load(self.path, allow_pickle=False) as archive:
            shape = tuple(int(extent) for extent in archive["shape"])

        def load() -> Any:
            from scipy.sparse import load_npz

            self.files.require_room(self.path, 3 * unpacked + 8 * shape[0], "it is a sparse matrix")
            return checked_sparse(load_npz(self.path))

        return Entry("", shape, dtype, load, sparse=True)


class NpzWriter(ConvertingWriter):
    def check(self, name: str, explicit: bool) -> None:
        super().check(name, explicit)
        if self.extends_target():
            with reading(str(self.target)), zipfile.ZipFile(self.target) as old:
                if {"format.npy", "shape.npy", "data.npy"} <= set(old.namelist()):
                    raise self.cannot_add(name, "holds a sparse matrix, which takes the whole file")

    def finish(self) -> None:
        members = {f"{name}.npy": array.path for name, array in self.arrays.items()}
        with zipfile.ZipFile(self.draft, "w") as archive:
            if self.extends_target():
                self._copy_others(archive, set(members))
            for member, path in members.items():
                archive.write(path, member)

    def _copy_others(self, archive: zipfile.ZipFile, replaced: set[str]) -> None:
        with reading(str(self.target)):
            old = zipfile.ZipFile(self.target)
        with old:
            archive.comment = old.comment
            for member in old.infolist():
                if member.filename not in replaced:
                    with old.open(member) as source, archive.open(copy.copy(member), "w", force_zip64=True) as sink:
                        shutil.copyfileobj(source, sink)
