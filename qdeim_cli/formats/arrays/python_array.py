"""Arrays that a Python caller hands over. Whatever can be sliced is read in blocks, and none is changed."""

import threading
from contextlib import nullcontext
from typing import Any

import numpy as np

from ...engine.matrix import Array
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..attributes import DECODING
from ..entry import Entry, is_numeric

_LIBRARY_LOCK = threading.Lock()  # netCDF4, for one, must not be entered by two threads


def array_entry(role: str, source: Any) -> Entry:
    if hasattr(source, "tocsr"):
        return Entry("", source.shape, source.dtype, source.copy, sparse=True)  # SciPy sorts and sums in place
    try:
        sliceable = isinstance(getattr(source, "dtype", None), np.dtype) and not hasattr(source, "iloc")
        array = source if sliceable and len(getattr(source, "shape", ())) else _whole(source)
    except (TypeError, ValueError) as error:
        raise QdeimError(f"{role}: is neither an address nor an array ({error})") from None
    if not is_numeric(array.dtype):
        raise QdeimError(f"{role}: holds values of type {array.dtype}, not numbers")

    def read(box: Box) -> Array:
        with nullcontext() if isinstance(array, np.ndarray) else _LIBRARY_LOCK:
            return _filled(array[box[0] if len(box) == 1 else box])

    return Entry(
        "", tuple(array.shape), array.dtype, lambda: read, _attributes(source), _dimensions(source), _chunks(source)
    )


def _attributes(source: Any) -> dict[str, Any]:
    """h5py and Zarr give values as they are stored; the other libraries have decoded them."""
    library = type(source).__module__.split(".")[0]
    if library == "zarr":
        from .zarr.reader import attributes_of

        return attributes_of(source)
    return {key: source.attrs[key] for key in DECODING if key in source.attrs} if library == "h5py" else {}


def _whole(source: Any) -> Array:
    values = _filled(source)
    if values.dtype.hasobject and hasattr(source, "iloc"):  # pandas' nullable or mixed columns
        return np.asarray(source.to_numpy(float, na_value=np.nan))
    return values


def _filled(values: Any) -> Array:
    """With NaN for what is masked."""
    values = np.asanyarray(values.compute() if hasattr(values, "dask") else values)
    if hasattr(values, "mask") and np.any(values.mask):
        return np.where(values.mask, np.nan, np.asarray(values))
    return np.asarray(values)


def _dimensions(source: Any) -> tuple[str, ...]:
    if hasattr(source, "iloc"):  # a column's name would pass for an attribute
        return ()
    if hasattr(source, "is_virtual"):
        from .hdf5.reader import dimension_names

        return dimension_names(source, set(source.attrs))
    named = getattr(getattr(source, "metadata", None), "dimension_names", None)
    named = named or getattr(source, "dimensions", None) or getattr(source, "dims", None)
    return tuple(map(str, named or getattr(source, "attrs", {}).get("_ARRAY_DIMENSIONS", ())))


def _chunks(source: Any) -> tuple[int, ...] | None:
    chunks = source.chunking() if hasattr(source, "chunking") else getattr(source, "chunks", None)
    if not isinstance(chunks, tuple | list) or not chunks:
        return None
    return tuple(int(np.max(extent)) for extent in chunks)  # Dask lists every chunk's extent
