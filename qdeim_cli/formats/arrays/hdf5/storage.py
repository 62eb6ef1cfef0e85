"""Where an HDF5 dataset's values really are, and whether they can be read.

HDF5 answers with fill values, not errors, where data are absent.
"""

import math
import os
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import h5py
import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Box, RawArray, packed_strides
from ....errors import QdeimError
from ...address import Address
from ...entry import NeverWritten, Reader, reading, require_length, text_of
from ...files import Files
from .chunk_index import chunk_grid
from .chunks import chunk_reader
from .links import Missing, follow_links, open_for_reading, stored_name
from .virtual import VirtualArray

_LONGEST_SHORT_CHUNK = 1024  # NetCDF gives a record coordinate chunks of 4 KiB


def split_array_type(dtype: np.dtype) -> tuple[np.dtype, tuple[int, ...]]:
    """Return the type of one number, and the axes that an array type adds to a dataset's own."""
    shape: tuple[int, ...] = ()
    while dtype.shape:
        shape += dtype.shape
        dtype = dtype.base
    return dtype, shape


def fill_value(dataset: Any) -> Any:
    """Return the value that stands for absent data, or None if the dataset's author left it undefined."""
    state = dataset.id.get_create_plist().fill_value_defined()
    if state == h5py.h5d.FILL_VALUE_UNDEFINED:
        return None
    if state == h5py.h5d.FILL_VALUE_DEFAULT or dataset.dtype.subdtype:
        return np.zeros((), dataset.dtype)[()]
    return dataset.fillvalue


def dataset_reader(
    files: Files, address: Address, dtype: np.dtype, may_fill: bool = True, within: tuple[Address, ...] = ()
) -> Reader:
    """Check a dataset and all that it leads to, and make its reader. Boxes span the dataset's own axes.

    Each file and dataset on the way counts as an input.
    `may_fill`: the fill value may stand for a chunk that was never written.
    `within`: the virtual datasets of which this one is a source.
    """
    try:
        with follow_links(files, address) as end:
            for step in end.route:
                files.opened(step)
            real = end.address
            dataset = end.item
            if not dataset.is_virtual:
                return _stored_reader(files, real, dataset, dtype, may_fill)
            if any(real.location == outer.location for outer in within):
                raise QdeimError(f"{real}: this virtual dataset is among its own sources")
            load = partial(dataset_reader, files, dtype=dataset.dtype, may_fill=may_fill, within=(*within, real))
            return VirtualArray(files, real, dataset, fill_value(dataset), load)
    except Missing as missing:
        raise QdeimError(f"{address}: needs {missing}, which is missing") from None


def _stored_reader(files: Files, address: Address, dataset: Any, dtype: np.dtype, may_fill: bool) -> Reader:
    """Make the fastest reader for a dataset that is not virtual."""
    label = str(address)
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    has_gaps = False
    if dataset.external:
        folder = _find_external_folder(address, dataset)
        _check_external_files(files, address, dataset, folder)
        access.set_efile_prefix(os.fsencode(folder))
    else:
        has_gaps = _check_written(files, label, dataset, may_fill)
        _require_filters(label, dataset)
    converts = dataset.dtype != dtype

    def read_by_library(box: Box) -> Array:
        with reading(label), files.handle(address.path, open_for_reading) as file:
            stored = h5py.Dataset(h5py.h5d.open(file.id, stored_name(address.name), access), readonly=True)
            if has_gaps and not may_fill:
                _require_chunks(label, stored, box)
            if converts:
                stored = stored.astype(dtype)
            return np.asarray(stored[box])

    if converts:
        return read_by_library
    if has_numpy_chunks(dataset):
        return chunk_reader(files, address, dataset, read_by_library)
    offset = plain_offset(dataset)
    if offset is None:
        return read_by_library
    return plain_reader(files, address, offset, dataset.shape, dtype)


def plain_offset(dataset: Any) -> int | None:
    """Return where the values of a *plain* dataset start, or None for any other item.

    A dataset is plain if its values were written, and lie in one piece in its own file just as NumPy has them.
    """
    if not isinstance(dataset, h5py.Dataset):
        return None
    offset: int | None = dataset.id.get_offset()
    if offset is None or dataset.external or not dataset.id.get_storage_size():
        return None
    return offset if _has_numpy_type(dataset) else None


def has_numpy_chunks(dataset: Any) -> bool:
    """Tell whether the dataset has chunks that, once their filters are undone, are just as NumPy has them."""
    return bool(dataset.chunks) and not dataset.dtype.subdtype and _has_numpy_type(dataset)


def has_plain_chunks(dataset: Any) -> bool:
    """Tell whether the dataset has chunks that need no decoding."""
    return has_numpy_chunks(dataset) and not dataset.id.get_create_plist().get_nfilters()


def is_short_record(dataset: Any) -> bool:
    """Tell whether a dataset is the coordinate of a dimension, and lies in one small chunk that was written."""
    if not isinstance(dataset, h5py.Dataset):  # MATLAB stores a sparse matrix as a group
        return False
    if dataset.ndim != 1 or not dataset.chunks or dataset.dtype.kind not in "iuf":
        return False
    is_small = dataset.size <= dataset.chunks[0] <= _LONGEST_SHORT_CHUNK
    return bool(is_small and dataset.is_scale and dataset.id.get_storage_size())


def _has_numpy_type(dataset: Any) -> bool:
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


def plain_reader(files: Files, address: Address, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Reader:
    """Make a reader for a plain dataset. h5py serialises its calls, while reads by position run in parallel."""
    files.opened(address)
    require_length(str(address), offset + math.prod(shape) * dtype.itemsize, os.path.getsize(address.path))
    element, inner = split_array_type(dtype)
    raw = RawArray(str(address), files.opener(address.path), offset, element, packed_strides(shape + inner, element))
    if not inner:
        return raw
    whole_items = tuple(slice(0, extent) for extent in inner)
    return lambda box: raw((*box, *whole_items))


def _find_external_folder(address: Address, dataset: Any) -> str:
    """Find the raw files that hold an external dataset's values: where HDF5 looks, or else beside its file."""
    home = os.path.dirname(os.path.abspath(address.path))
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", home)
    if prefix:
        return prefix
    first_name, _, _ = dataset.external[0]
    for folder in ("", home, os.path.dirname(os.path.realpath(address.path))):
        if os.path.exists(os.path.join(folder, os.fsdecode(first_name))):
            return folder
    return ""


def _check_external_files(files: Files, address: Address, dataset: Any, folder: str) -> None:
    """Count each raw file as an input, and require that it holds its share of the values."""
    remaining = dataset.size * dataset.id.get_type().get_size()
    for name, offset, size in dataset.external:
        path = os.path.join(folder, os.fsdecode(name))
        files.opened(Address(path))
        used = min(size, remaining)
        if not used:
            continue
        if not os.path.exists(path):
            raise Missing(path)
        file_bytes = os.path.getsize(path)
        needed = offset + used
        if os.path.isfile(path) and file_bytes < needed:
            raise QdeimError(f"{address}: needs {needed:,} bytes of {path}, which is cut short at {file_bytes:,}")
        remaining -= used


def _check_written(files: Files, label: str, dataset: Any, may_fill: bool) -> bool:
    """Refuse or warn of data that were never written. Return whether any chunks are absent."""
    if dataset.size and not dataset.id.get_storage_size():
        raise NeverWritten(f"{label}: the dataset was declared, but no data were ever written to it")
    if not dataset.chunks:
        return False
    count = math.prod(chunk_grid(dataset))
    absent = count - dataset.id.get_num_chunks()
    if absent > 0 and may_fill:
        problem = f"{absent:,} of {count:,} chunks were never written"
        if fill_value(dataset) is None or dataset.id.get_create_plist().get_fill_time() == h5py.h5d.FILL_TIME_NEVER:
            raise QdeimError(f"{label}: {problem}, and no fill value stands for them; complete the dataset")
        files.warn_once(label, f"{problem}, and read as the fill value")
    if dataset.file.swmr_mode:  # in which HDF5 does not check the file's length
        ends = [0]
        dataset.id.chunk_iter(lambda chunk: ends.append(chunk.byte_offset + chunk.size))
        require_length(label, max(ends), os.path.getsize(dataset.file.filename))
    return bool(absent > 0)


def _require_chunks(label: str, dataset: Any, box: Box) -> None:
    """Refuse a box that touches a chunk which was never written."""
    starts = [
        range(span.start - span.start % chunk, span.stop, chunk)
        for span, chunk in zip(box, dataset.chunks, strict=True)
    ]
    for corner in product(*starts):
        if dataset.id.get_chunk_info_by_coord(corner).byte_offset is None:
            raise QdeimError(
                f"{label}: the chunk at {list(corner)} was never written; "
                "if the run was cut short, leave its last steps out with --slice"
            )


def _require_filters(label: str, dataset: Any) -> None:
    """Refuse a dataset whose filters the library lacks, even with hdf5plugin."""
    properties = dataset.id.get_create_plist()
    for place in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(place)
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 - importing it registers its filters
        if not h5py.h5z.filter_avail(code):
            title = text_of(name).split(";")[0] or "unnamed"
            raise QdeimError(f"{label}: needs the HDF5 filter {code} ({title}); run: pip install hdf5plugin")
