"""Where an HDF5 dataset's values really are, and whether they can be read.

HDF5 answers with fill values, not errors, where data are absent.
"""

import math
import os
import posixpath
from contextlib import nullcontext, suppress
from typing import Any

import h5py

from ..errors import QdeimError
from .address import Address
from .entry import text_of
from .files import Files


def open_for_reading(path: str) -> Any:
    """Without locks, which many cluster file systems refuse."""
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=0)
    except OSError as error:
        if "lock" not in str(error):
            raise
        return h5py.File(path, "r")  # the calling program has the file open, and HDF5 insists on the same settings


def require_readable(files: Files, address: Address, own_file: Any) -> None:
    """Check the dataset, and all that it leads to through links and virtual sources. Each counts as an input."""
    waiting, seen = [address], set()
    while waiting:
        source = waiting.pop()
        if (location := source.location) in seen:
            continue
        seen.add(location)
        files.opened(source)
        if not os.path.exists(source.path):
            raise QdeimError(f"{address}: needs {source.path}, which is missing")
        opening = nullcontext(own_file) if source.path == address.path else files.handle(source.path, open_for_reading)
        with opening as file:
            if target := _link_target(file, source):
                waiting.append(target)
            elif (dataset := file.get(source.name)) is None:
                raise QdeimError(f"{address}: needs {source}, which is missing")
            elif dataset.is_virtual:
                mappings = dataset.virtual_sources()
                _check_mapped(files, str(source), mappings, dataset.size)
                waiting += _virtual_sources(mappings, source.path)
            else:
                _check_written(files, str(source), dataset)
                _require_filters(str(source), dataset)


def _located(named: str, referrer: str, variable: str) -> str:
    """HDF5's search for a file that another one names."""
    if named == ".":
        return referrer
    home = os.path.dirname(referrer)
    folders = [*filter(None, os.environ.get(variable, "").replace("${ORIGIN}", home or ".").split(":")), home, ""]
    paths = [os.path.join(folder, name) for name in (named, os.path.basename(named)) for folder in folders]
    return next(filter(os.path.exists, paths), named)


def _link_target(file: Any, address: Address) -> Address | None:
    parts = address.name.split("/")
    for depth in range(len(parts)):
        link = file.get("/".join(parts[: depth + 1]), getlink=True)
        if isinstance(link, h5py.SoftLink | h5py.ExternalLink):
            inside = isinstance(link, h5py.SoftLink)
            name = posixpath.join("/", *parts[:depth] * inside, link.path, *parts[depth + 1 :])
            path = address.path if inside else _located(link.filename, address.path, "HDF5_EXT_PREFIX")
            return Address(path, posixpath.normpath(name).strip("/"))
        if link is None:
            break
    return None


def _virtual_sources(mappings: list[Any], path: str) -> set[Address]:
    return {
        Address(_located(source.file_name, path, "HDF5_VDS_PREFIX"), source.dset_name.strip("/"))
        for source in mappings
        if "%" not in source.file_name + source.dset_name  # a pattern stands for as many as there are
    }


def _check_mapped(files: Files, label: str, mappings: list[Any], size: int) -> None:
    with suppress(RuntimeError):  # a selection without end cannot be counted
        mapped = sum(source.vspace.get_select_npoints() for source in mappings)
        if 0 <= mapped < size:
            files.warn_once(label, f"{size - mapped:,} values have no source, and read as the fill value")


def _check_written(files: Files, label: str, dataset: Any) -> None:
    if dataset.size and not dataset.external and not dataset.id.get_storage_size():
        raise QdeimError(f"{label}: the dataset was declared, but no data were ever written to it")
    if dataset.chunks:
        count = math.prod(-(-extent // chunk) for extent, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        if absent := count - dataset.id.get_num_chunks():
            files.warn_once(label, f"{absent:,} of {count:,} chunks were never written, and read as the fill value")


def _require_filters(label: str, dataset: Any) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401 - importing it registers its filters
        if not h5py.h5z.filter_avail(code):
            title = text_of(name).split(";")[0] or "unnamed"
            raise QdeimError(f"{label}: needs the HDF5 filter {code} ({title}); run: pip install hdf5plugin")
