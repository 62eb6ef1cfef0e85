"""Matrix Market files, through SciPy. It loads them whole."""

import os
from typing import Any

import numpy as np

from ..arrival import on_disk
from ..entry import Container, Entry, require_length


class MatrixMarket(Container):
    format = "Matrix Market"

    def entries(self) -> list[Entry]:
        from scipy.io import mminfo, mmread

        rows, columns, count, storage, field, symmetry = mminfo(on_disk(self.path))
        sparse = storage == "coordinate"
        lists_a_triangle = not sparse and symmetry != "general"
        listed = (count - rows) // 2 if lists_a_triangle else count
        # Every stored value takes a digit and a separator.
        require_length(self.path, 2 * listed, os.path.getsize(self.path))
        dtype = np.dtype(np.complex128 if field == "complex" else np.float64)

        def load() -> Any:
            growth = 6 if sparse else 2  # from the size of the values to SciPy's peak while it loads them
            size = growth * count * dtype.itemsize + 8 * rows
            self.files.require_room(self.path, size, "a dense matrix can be, as .npy or HDF5")
            values = mmread(on_disk(self.path))  # by name: given a stream, SciPy can abort the process
            return values if sparse else self.files.keep(values)

        return [Entry("", (rows, columns), dtype, load, sparse=sparse)]
