"""Arrays that a Python caller hands over. Whatever can be sliced is read in blocks, and none is changed."""

import threading
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from ...engine.matrix import Array
from ...engine.rawfile import Box
from ...errors import QdeimError
from ..attributes import DECODING
from ..entry import Entry, is_numeric

_LIBRARY_LOCK = threading.Lock()  # netCDF4, for one, must not be entered by two threads


def array_entry(role: str, source: Any) -> Entry:
    """Describe an array of any library, or whatever NumPy can turn into one. Messages call it by its `role`."""
    if hasattr(source, "tocsr"):
        return Entry("", source.shape, source.dtype, source.copy, sparse=True)  # SciPy sorts and sums in place
    try:
        array = source if _is_sliceable(source) else _convert_whole(source)
    except (TypeError, ValueError) as error:
        raise QdeimError(f"{role}: is neither an address nor an array ({error})") from None
    if not is_numeric(array.dtype):
        raise QdeimError(f"{role}: holds values of type {array.dtype}, not numbers")
    read = partial(_read_box, array)
    return Entry(
        "",
        tuple(array.shape),
        array.dtype,
        load=lambda: read,
        attributes=_decoding_attributes(source),
        dimensions=_dimension_names(source),
        chunks=_chunk_shape(source),
    )


def _is_pandas(source: Any) -> bool:
    return hasattr(source, "iloc")


def _is_sliceable(source: Any) -> bool:
    """Tell whether an object has a type and axes, and takes slices as a NumPy array does."""
    has_numpy_type = isinstance(getattr(source, "dtype", None), np.dtype)
    return has_numpy_type and not _is_pandas(source) and len(getattr(source, "shape", ())) > 0


def _read_box(array: Any, box: Box) -> Array:
    index = box[0] if len(box) == 1 else box
    lock = nullcontext() if isinstance(array, np.ndarray) else _LIBRARY_LOCK
    with lock:
        return _to_numpy(array[index])


def _decoding_attributes(source: Any) -> dict[str, Any]:
    """Return the attributes that decode the values. Only h5py and Zarr give values as they are stored."""
    library = type(source).__module__.split(".")[0]
    if library == "zarr":
        from .zarr.reader import read_attributes

        return read_attributes(source)
    if library == "h5py":
        return {key: source.attrs[key] for key in DECODING if key in source.attrs}
    return {}


def _convert_whole(source: Any) -> Array:
    """Convert an object that cannot be read in blocks."""
    values = _to_numpy(source)
    if values.dtype.hasobject and _is_pandas(source):  # pandas' nullable or mixed columns
        return np.asarray(source.to_numpy(float, na_value=np.nan))
    return values


def _to_numpy(values: Any) -> Array:
    """Convert to a plain NumPy array, with NaN for what is masked."""
    if hasattr(values, "dask"):
        values = values.compute()
    values = np.asanyarray(values)
    if hasattr(values, "mask") and np.any(values.mask):
        return np.where(values.mask, np.nan, np.asarray(values))
    return np.asarray(values)


def _dimension_names(source: Any) -> tuple[str, ...]:
    """Find the names of the axes, wherever the array's library keeps them."""
    if _is_pandas(source):  # a column's name would pass for an attribute
        return ()
    if hasattr(source, "is_virtual"):  # h5py
        from .hdf5.reader import dimension_names

        return dimension_names(source, set(source.attrs))
    metadata = getattr(source, "metadata", None)
    names = (
        getattr(metadata, "dimension_names", None)  # Zarr 3
        or getattr(source, "dimensions", None)  # netCDF4
        or getattr(source, "dims", None)  # xarray
        or getattr(source, "attrs", {}).get("_ARRAY_DIMENSIONS", ())  # Zarr 2
    )
    return tuple(map(str, names))


def _chunk_shape(source: Any) -> tuple[int, ...] | None:
    """Return the shape of the largest chunk, or None if the array has no chunks."""
    chunks = source.chunking() if hasattr(source, "chunking") else getattr(source, "chunks", None)
    if not isinstance(chunks, tuple | list) or not chunks:
        return None
    return tuple(int(np.max(extent)) for extent in chunks)  # Dask lists every chunk's extent
