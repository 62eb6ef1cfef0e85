"""NumPy's .npz archives, and SciPy's sparse matrices in them. Members are spooled, which also checks their CRC."""

import copy
import shutil
import zipfile
from functools import partial
from typing import Any

import numpy as np

from ...errors import QdeimError
from ..entry import Container, Entry, Reader, checked_sparse, is_numeric, reading, require_length
from ..output.writer import ConvertingWriter
from .npy import NpyHeader, read_header, read_numeric_header, spool_data

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


class Npz(Container):
    format = ".npz"

    def entries(self) -> list[Entry]:
        with zipfile.ZipFile(self.path) as archive:
            headers = self._read_headers(archive)
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
        if headers.keys() >= _SPARSE_MEMBERS and headers["format.npy"].dtype.kind in "SU":
            return [self._describe_sparse(headers["data.npy"].dtype, unpacked_bytes)]
        entries = []
        for member, header in headers.items():
            if is_numeric(header.dtype):
                load = partial(self._load, member)
                name = member.removesuffix(".npy")
                entries.append(Entry(name, header.shape, header.dtype, load, fortran=header.fortran))
        if not entries and any(header.dtype.hasobject for header in headers.values()):
            raise QdeimError(f"{self.path}: holds only pickled Python objects, which qdeim never loads")
        return entries

    def _read_headers(self, archive: zipfile.ZipFile) -> dict[str, NpyHeader]:
        """Read the header of each .npy member, and check that the member is long enough."""
        headers = {}
        for member in archive.infolist():
            if not member.filename.endswith(".npy"):
                continue
            with archive.open(member) as stream:
                header = read_header(stream)
            if not header.dtype.hasobject:
                require_length(self.path, header.data_bytes, member.file_size)
            headers[member.filename] = header
        return headers

    def _load(self, member: str) -> Reader:
        with zipfile.ZipFile(self.path) as archive, archive.open(member) as stream:
            header = read_numeric_header(self.path, stream)
            return spool_data(self.path, stream, header, self.files)

    def _describe_sparse(self, dtype: np.dtype, unpacked_bytes: int) -> Entry:
        """Describe the one matrix of an archive that `scipy.sparse.save_npz` wrote."""
        with np.load(self.path, allow_pickle=False) as archive:
            shape = tuple(int(extent) for extent in archive["shape"])

        def load() -> Any:
            from scipy.sparse import load_npz

            self.files.require_room(self.path, 3 * unpacked_bytes + 8 * shape[0], "it is a sparse matrix")
            return checked_sparse(load_npz(self.path))

        return Entry("", shape, dtype, load, sparse=True)


class NpzWriter(ConvertingWriter):
    def check(self, name: str, explicit: bool) -> None:
        super().check(name, explicit)
        if self.extends_target():
            with reading(str(self.target)), zipfile.ZipFile(self.target) as old:
                if _SPARSE_MEMBERS.issubset(old.namelist()):
                    raise self.cannot_add(name, "holds a sparse matrix, which takes the whole file")

    def finish(self) -> None:
        members = {f"{name}.npy": array.path for name, array in self.arrays.items()}
        with zipfile.ZipFile(self.draft, "w") as archive:
            if self.extends_target():
                self._copy_others(archive, set(members))
            for member, path in members.items():
                archive.write(path, member)

    def _copy_others(self, archive: zipfile.ZipFile, replaced: set[str]) -> None:
        """Copy the target's members to the new archive, except those that are replaced."""
        with reading(str(self.target)):
            old = zipfile.ZipFile(self.target)
        with old:
            archive.comment = old.comment
            for member in old.infolist():
                if member.filename not in replaced:
                    with old.open(member) as source, archive.open(copy.copy(member), "w", force_zip64=True) as sink:
                        shutil.copyfileobj(source, sink)
