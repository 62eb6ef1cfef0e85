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
from ...entry import Reader, reading, require_length, text_of
from ...files import Files
from .chunk_index import grid_of
from .chunks import chunk_reader
from .links import Missing, followed, open_for_reading, stored_name
from .virtual import virtual_reader


def element_of(dtype: np.dtype) -> tuple[np.dtype, tuple[int, ...]]:
    """The type of one number, and the axes that an array type adds to a dataset's own."""
    shape: tuple[int, ...] = ()
    while dtype.shape:
        dtype, shape = dtype.base, shape + dtype.shape
    return dtype, shape


def fill_of(dataset: Any) -> Any:
    """None if the dataset's author left it undefined."""
    state = dataset.id.get_create_plist().fill_value_defined()
    if state == h5py.h5d.FILL_VALUE_UNDEFINED:
        return None
    is_zero = state == h5py.h5d.FILL_VALUE_DEFAULT or dataset.dtype.subdtype
    return np.zeros((), dataset.dtype)[()] if is_zero else dataset.fillvalue


def dataset_reader(
    files: Files, address: Address, dtype: np.dtype, may_fill: bool = True, within: tuple[Address, ...] = ()
) -> Reader:
    """Check the dataset and all that it leads to, each of which counts as an input. Boxes span the dataset's own axes.

    `may_fill`: the fill value may stand for a chunk that was never written.
    `within`: the virtual datasets of which this one is a source.
    """
    try:
        with followed(files, address) as (route, dataset):
            for step in route:
                files.opened(step)
            real = route[-1]
            if not dataset.is_virtual:
                return _stored_reader(files, real, dataset, dtype, may_fill)
            if any(real.location == outer.location for outer in within):
                raise QdeimError(f"{real}: this virtual dataset is among its own sources")
            load = partial(dataset_reader, files, dtype=dataset.dtype, may_fill=may_fill, within=(*within, real))
            return virtual_reader(files, real, dataset, fill_of(dataset), load)
    except Missing as missing:
        raise QdeimError(f"{address}: needs {missing}, which is missing") from None


def _stored_reader(files: Files, address: Address, dataset: Any, dtype: np.dtype, may_fill: bool) -> Reader:
    label, access = str(address), h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    has_gaps = False
    if dataset.external:
        access.set_efile_prefix(os.fsencode(_external_folder(files, address, dataset)))
    else:
        has_gaps = _check_written(files, label, dataset, may_fill)
        _require_filters(label, dataset)
    converts = dataset.dtype != dtype

    def read(box: Box) -> Array:
        with reading(label), files.handle(address.path, open_for_reading) as file:
            stored = h5py.Dataset(h5py.h5d.open(file.id, stored_name(address.name), access), readonly=True)
            if has_gaps and not may_fill:
                _require_chunks(label, stored, box)
            return np.asarray((stored.astype(dtype) if converts else stored)[box])

    if not converts and has_numpy_chunks(dataset):
        return chunk_reader(files, address, dataset, read)
    offset = None if converts else plain_offset(dataset)
    return read if offset is None else plain_reader(files, address, offset, dataset.shape, dtype)


def plain_offset(dataset: Any) -> int | None:
    """Where the values start, if they were written, and lie in one piece in its own file just as NumPy has them."""
    offset: int | None = dataset.id.get_offset() if isinstance(dataset, h5py.Dataset) else None
    if offset is None or dataset.external or not dataset.id.get_storage_size():
        return None
    return offset if _has_numpy_type(dataset) else None


def has_numpy_chunks(dataset: Any) -> bool:
    """Tell whether the dataset has chunks that, once their filters are undone, are just as NumPy has them."""
    return bool(dataset.chunks) and not dataset.dtype.subdtype and _has_numpy_type(dataset)


def has_plain_chunks(dataset: Any) -> bool:
    """Tell whether the dataset has chunks that need no decoding."""
    return has_numpy_chunks(dataset) and not dataset.id.get_create_plist().get_nfilters()


def _has_numpy_type(dataset: Any) -> bool:
    return bool(dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype))


def plain_reader(files: Files, address: Address, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> Reader:
    """h5py serialises its calls; plain reads at the dataset's offset run in parallel."""
    files.opened(address)
    require_length(str(address), offset + math.prod(shape) * dtype.itemsize, os.path.getsize(address.path))
    element, inner = element_of(dtype)
    raw = RawArray(str(address), files.opener(address.path), offset, element, packed_strides(shape + inner, element))
    return (lambda box: raw((*box, *(slice(0, extent) for extent in inner)))) if inner else raw


def _external_folder(files: Files, address: Address, dataset: Any) -> str:
    """Where the raw files that hold the values are: where HDF5 looks, or else beside the dataset's file."""
    home = os.path.dirname(os.path.abspath(address.path))
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", home)
    folders = [prefix] if prefix else ["", home, os.path.dirname(os.path.realpath(address.path))]
    names = [os.fsdecode(name) for name, _, _ in dataset.external]
    folder = next((folder for folder in folders if os.path.exists(os.path.join(folder, names[0]))), folders[0])
    remaining = dataset.size * dataset.id.get_type().get_size()
    for name, (_, offset, size) in zip(names, dataset.external, strict=True):
        files.opened(Address(path := os.path.join(folder, name)))
        if used := min(size, remaining):
            if not os.path.exists(path):
                raise Missing(path)
            if os.path.isfile(path) and (held := os.path.getsize(path)) < offset + used:
                raise QdeimError(f"{address}: needs {offset + used:,} bytes of {path}, which is cut short at {held:,}")
        remaining -= used
    return folder


def _check_written(files: Files, label: str, dataset: Any, may_fill: bool) -> bool:
    """Whether some of its chunks were never written."""
    if dataset.size and not dataset.id.get_storage_size():
        raise QdeimError(f"{label}: the dataset was declared, but no data were ever written to it")
    if not dataset.chunks:
        return False
    count = math.prod(grid_of(dataset))
    if (absent := count - dataset.id.get_num_chunks()) > 0 and may_fill:
        doubt = f"{absent:,} of {count:,} chunks were never written"
        if fill_of(dataset) is None or dataset.id.get_create_plist().get_fill_time() == h5py.h5d.FILL_TIME_NEVER:
            raise QdeimError(f"{label}: {doubt}, and no fill value stands for them; complete the dataset")
        files.warn_once(label, f"{doubt}, and read as the fill value")
    if dataset.file.swmr_mode:  # in which HDF5 does not check the file's length
        ends = [0]
        dataset.id.chunk_iter(lambda chunk: ends.append(chunk.byte_offset + chunk.size))
        require_length(label, max(ends), os.path.getsize(dataset.file.filename))
    return bool(absent > 0)


def _require_chunks(label: str, dataset: Any, box: Box) -> None:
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
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 - importing it registers its filters
        if not h5py.h5z.filter_avail(code):
            title = text_of(name).split(";")[0] or "unnamed"
            raise QdeimError(f"{label}: needs the HDF5 filter {code} ({title}); run: pip install hdf5plugin")
