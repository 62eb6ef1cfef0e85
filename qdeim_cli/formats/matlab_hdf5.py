"""MATLAB's .mat of version 7.3: HDF5 with the axes reversed."""

from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from .decoding import as_complex
from .entry import Entry, Reader, checked_sparse, text_of
from .hdf5 import Hdf5
from .matlab import NUMERIC_CLASSES


class MatlabHdf5(Hdf5):
    format = "MATLAB v7.3"

    def entry(self, name: str, item: Any) -> Entry | None:
        # Text, empty arrays and objects are stored as integers too; only these attributes tell.
        kind = None if item is None else text_of(item.attrs.get("MATLAB_class"))
        if kind not in NUMERIC_CLASSES or "MATLAB_empty" in item.attrs:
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
            chunks=stored.chunks and stored.chunks[::-1],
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
            indices = (group[key][()].astype(np.int64) for key in ("ir", "jc"))
            return checked_sparse(csc_array((as_complex(group["data"][()]), *indices), shape=shape))
