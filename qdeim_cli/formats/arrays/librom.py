"""libROM's bases and snapshots: an HDF5 file per MPI rank, each with that rank's rows as a flat, row-major vector."""

import glob
import re
from bisect import bisect_right
from itertools import accumulate

import numpy as np

from ...engine.matrix import Array, length
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..address import Address
from ..arrival import Copy
from ..entry import Container, Entry, Reader
from .hdf5.links import may_name
from .hdf5.reader import Hdf5

_MATRIX = re.compile(r"(spatial_basis|snapshot_matrix)(_\d{6})?")


class Librom(Container):
    format = "libROM"

    def accepts(self) -> bool:
        if not may_name(self.path, b"_num_rows"):
            return False
        stems = ("spatial_basis", "snapshot_matrix")
        with Hdf5(self.path, self.files).open() as file:
            found = any(f"{stem}_num_rows{old}" in file for stem in stems for old in ("", "_000000"))
        if found and isinstance(self.path, Copy):
            self.files.warn_once(self.path, "only this rank's rows are read; the others are found for plain files only")
        return found

    def entries(self) -> list[Entry]:
        ranks = [Hdf5(path, self.files) for path in self._rank_paths()]
        first = ranks[0].entries()
        matrices = [self._matrix(ranks, match) for entry in first if (match := _MATRIX.fullmatch(entry.name))]
        return matrices + [entry for entry in first if re.fullmatch(r"singular_value(_\d{6})?", entry.name)]

    def _rank_paths(self) -> list[str]:
        match = re.fullmatch(r"(.*\.)(\d{6})", self.path)
        if match is None:
            return [self.path]
        if int(match[2]):
            raise QdeimError(f"{self.path}: holds one rank's rows; name {match[1]}000000 alone, and all ranks are read")
        paths = sorted(glob.glob(glob.escape(match[1]) + "[0-9]" * 6))
        for rank, path in enumerate(paths):
            if path != f"{match[1]}{rank:06d}":
                raise QdeimError(f"{match[1]}{rank:06d}: this rank's file is missing, though {path} exists")
        return paths

    def _matrix(self, ranks: list[Hdf5], match: re.Match[str]) -> Entry:
        stem, suffix = match[1], match[2] or ""
        pieces, heights, widths = [], [], []
        for rank in ranks:
            with rank.open() as file:
                height, width = (int(file[f"{stem}_num_{side}{suffix}"][0]) for side in ("rows", "cols"))
            pieces += rank.find(match[0])
            heights.append(height)
            widths.append(width)
            if width != widths[0] or pieces[-1].shape != (height * width,):
                raise QdeimError(
                    f"{rank.path}: holds {pieces[-1].size} values for {height} x {width}; "
                    f"the first rank has {widths[0]} columns"
                )
        starts = [0, *accumulate(heights)]

        def load() -> Reader:
            for rank in ranks:
                self.files.opened(Address(rank.path))
            readers = [piece.load() for piece in pieces]

            def read(box: Box) -> Array:
                rows, columns = box
                values = np.empty((length(rows), length(columns)), pieces[0].dtype)
                step = max(1, (1 << 17) // width)
                row = rows.start
                while row < rows.stop:
                    rank = bisect_right(starts, row) - 1
                    stop = min(rows.stop, starts[rank + 1], row + step)
                    flat = readers[rank]((slice((row - starts[rank]) * width, (stop - starts[rank]) * width),))
                    values[row - rows.start : stop - rows.start] = flat.reshape(-1, width)[:, columns]
                    row = stop
                return values

            return read

        return Entry(match[0].removesuffix("_000000"), (starts[-1], width), pieces[0].dtype, load)
