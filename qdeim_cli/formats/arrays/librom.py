"""libROM's bases and snapshots: an HDF5 file per MPI rank, each with that rank's rows as a flat, row-major vector."""

import glob
import re
from bisect import bisect_right
from functools import partial

import numpy as np

from ...engine.matrix import Array, length
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..address import Address
from ..arrival import Copy
from ..entry import Container, Entry, Reader
from .hdf5.links import may_name
from .hdf5.reader import Hdf5

# Older versions end each name with the number of a time interval.
_MATRIX = re.compile(r"(?P<stem>spatial_basis|snapshot_matrix)(?P<interval>_\d{6})?")
_SINGULAR_VALUES = re.compile(r"singular_value(_\d{6})?")
_RANK_FILE = re.compile(r"(?P<prefix>.*\.)(?P<rank>\d{6})")
_ROW_COUNTS = (
    "spatial_basis_num_rows",
    "spatial_basis_num_rows_000000",
    "snapshot_matrix_num_rows",
    "snapshot_matrix_num_rows_000000",
)
_VALUES_PER_READ = 1 << 17


def _read_across_ranks(readers: list[Reader], starts: list[int], width: int, dtype: np.dtype, box: Box) -> Array:
    """Read a box from the ranks' flat vectors. Rank i holds the rows from `starts[i]` to `starts[i + 1]`."""
    rows, columns = box
    values = np.empty((length(rows), length(columns)), dtype)
    rows_per_read = max(1, _VALUES_PER_READ // width)
    row = rows.start
    while row < rows.stop:
        rank = bisect_right(starts, row) - 1
        stop = min(rows.stop, starts[rank + 1], row + rows_per_read)
        span = slice((row - starts[rank]) * width, (stop - starts[rank]) * width)
        whole_rows = readers[rank]((span,)).reshape(-1, width)
        values[row - rows.start : stop - rows.start] = whole_rows[:, columns]
        row = stop
    return values


def _require_array(rank: Hdf5, name: str) -> Entry:
    """Return an array that every rank's file must have."""
    for entry in rank.find(name):
        if entry.name == name:
            return entry
    raise QdeimError(f"{rank.path}: lacks the array '{name}'; this rank may have stopped before it had written all")


class Librom(Container):
    format = "libROM"

    def accepts(self) -> bool:
        if not may_name(self.path, b"_num_rows"):
            return False
        with Hdf5(self.path, self.files).open() as file:
            found = any(name in file for name in _ROW_COUNTS)
        if found and isinstance(self.path, Copy):
            self.files.warn_once(self.path, "only this rank's rows are read; the others are found for plain files only")
        return found

    def entries(self) -> list[Entry]:
        ranks = [Hdf5(path, self.files) for path in self._find_rank_files()]
        matrices = []
        singular_values = []
        for entry in ranks[0].entries():
            match = _MATRIX.fullmatch(entry.name)
            if match:
                matrices.append(self._join_ranks(ranks, match))
            elif _SINGULAR_VALUES.fullmatch(entry.name):
                singular_values.append(entry)
        return matrices + singular_values

    def _find_rank_files(self) -> list[str]:
        """List the files of all ranks, in order."""
        match = _RANK_FILE.fullmatch(self.path)
        if match is None:
            return [self.path]
        prefix = match["prefix"]
        if int(match["rank"]) != 0:
            raise QdeimError(f"{self.path}: holds one rank's rows; name {prefix}000000 alone, and all ranks are read")
        paths = sorted(glob.glob(glob.escape(prefix) + "[0-9]" * 6))
        for rank, path in enumerate(paths):
            expected = f"{prefix}{rank:06d}"
            if path != expected:
                raise QdeimError(f"{expected}: this rank's file is missing, though {path} exists")
        return paths

    def _join_ranks(self, ranks: list[Hdf5], match: re.Match[str]) -> Entry:
        """Describe the matrix whose name was matched, with the rows of all ranks."""
        name = match.group()
        stem = match["stem"]
        interval = match["interval"] or ""
        pieces = []
        starts = [0]
        widths = []
        for rank in ranks:
            pieces.append(_require_array(rank, name))
            with rank.open() as file:
                height = int(file[f"{stem}_num_rows{interval}"][0])
                width = int(file[f"{stem}_num_cols{interval}"][0])
            starts.append(starts[-1] + height)
            widths.append(width)
            if width != widths[0] or pieces[-1].shape != (height * width,):
                raise QdeimError(
                    f"{rank.path}: holds {pieces[-1].size} values for {height} x {width}; "
                    f"the first rank has {widths[0]} columns"
                )
        dtype = pieces[0].dtype

        def load() -> Reader:
            for rank in ranks:
                self.files.opened(Address(rank.path))
            readers = [piece.load() for piece in pieces]
            return partial(_read_across_ranks, readers, starts, width, dtype)

        return Entry(name.removesuffix("_000000"), (starts[-1], width), dtype, load)
