"""Read a virtual dataset from its sources, one at a time.

The library would hold all of them open, and answers with fill values for any that it cannot open or that is short.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import h5py
import numpy as np

from ....engine.matrix import Array, length
from ....engine.rawfile import Box
from ....errors import QdeimError
from ...address import Address
from ...entry import Reader
from ...files import Files
from .links import Missing, followed, located
from .selections import Selection, Slab, selection_of, transfer

Shape = tuple[int, ...]
_PATTERN_GAP = 8  # how far beyond a pattern's last source to look for a stray one
_FEW_SOURCES = 16
_PIECE_BYTES = 4 << 20


@dataclass(frozen=True)
class _Mapping:
    source: Address
    taken: Selection
    placed: Selection


def virtual_chunks(dataset: h5py.Dataset) -> Shape | None:
    """Many sources are like chunks: best copied once, source by source, and not opened anew for each block of rows."""
    properties = dataset.id.get_create_plist()
    sources = properties.get_virtual_count()
    placed = selection_of(properties.get_virtual_vspace(0), dataset.shape) if sources else None
    if not isinstance(placed, Slab) or not placed.size or (sources <= _FEW_SOURCES and not placed.endless):
        return None
    extents = [
        max(1, min(pair))
        for pair in zip((placed.block(0) if placed.endless else placed).shape, dataset.shape, strict=True)
    ]
    while math.prod(extents) > max(1, _PIECE_BYTES // dataset.dtype.itemsize):
        axis = next(axis for axis, extent in enumerate(extents) if extent > 1)
        extents[axis] = (extents[axis] + 1) // 2
    return tuple(extents)


def virtual_reader(
    files: Files, address: Address, dataset: h5py.Dataset, fill: Array | None, load: Callable[[Address], Reader]
) -> Reader:
    """`load` opens a source. Without a `fill` value, a gap between the sources is an error."""
    label, shape, dtype = str(address), dataset.shape, dataset.dtype
    mappings = [mapping for mapping in _mappings(files, address, dataset) if mapping.placed.size]
    readers = {source: load(source) for source in dict.fromkeys(mapping.source for mapping in mappings)}
    bounds = np.array([mapping.placed.bounds for mapping in mappings], int).reshape(len(mappings), len(shape), 2)
    for index in np.flatnonzero((bounds[..., 1] > shape).any(axis=1))[:1]:
        files.warn_once(label, f"{mappings[index].source} reaches beyond this dataset's shape; the rest is left out")

    def report_gap(amount: str) -> None:
        if fill is None or not mappings:
            raise QdeimError(f"{label}: {amount} values have no source; write the sources, or map them")
        files.warn_once(label, f"{amount} values have no source, and read as the fill value")

    if (unmapped := math.prod(shape) - sum(mapping.placed.size for mapping in mappings)) > 0:
        report_gap(f"{unmapped:,}")

    def read(box: Box) -> Array:
        extents = [length(span) for span in box]
        values, covered = np.zeros(extents, dtype), np.zeros(extents, bool)
        touching = (bounds[..., 0] < [span.stop for span in box]) & (bounds[..., 1] > [span.start for span in box])
        for index in np.flatnonzero(touching.all(axis=1)):
            mapping = mappings[index]
            for places, part in transfer(readers[mapping.source], mapping.taken, mapping.placed, box):
                values[places], covered[places] = part, True
        if not covered.all():
            if unmapped <= 0:  # overlapping sources hid the gap from the count
                report_gap("some")
            values[~covered] = fill
        return values

    return read


def _mappings(files: Files, address: Address, dataset: h5py.Dataset) -> Iterator[_Mapping]:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_virtual_count()):
        names = properties.get_virtual_filename(index), properties.get_virtual_dsetname(index)
        placed = selection_of(properties.get_virtual_vspace(index), dataset.shape)
        if not placed.size:
            continue
        numbered = isinstance(placed, Slab) and any("%b" in name.replace("%%", "") for name in names)
        for number, (source, shape) in enumerate(_sources(files, address, names, numbered)):
            taken = selection_of(properties.get_virtual_srcspace(index), shape)
            part = placed.block(number) if numbered and isinstance(placed, Slab) else placed
            if isinstance(taken, Slab) and isinstance(part, Slab) and taken.endless:
                taken = taken.ending_within(shape)
                part = part.ending_after(taken.size)
            fits = len(taken.bounds) == len(shape) and all(
                stop <= extent for (_, stop), extent in zip(taken.bounds, shape, strict=True)
            )
            if taken.size != part.size or (taken.size and not fits):
                raise QdeimError(
                    f"{address}: maps {part.size:,} values from {source}, whose shape {shape} does not fit; "
                    "complete that file, or make the virtual dataset anew"
                )
            yield _Mapping(source, taken, part)


def _sources(files: Files, address: Address, names: tuple[str, str], numbered: bool) -> Iterator[tuple[Address, Shape]]:
    """The source of a mapping with its shape; or, for names with `%b`, those of the numbers 0, 1, 2 and so on."""

    def source(number: int) -> tuple[Address, Shape]:
        path, name = (re.sub("%[b%]", lambda code: str(number) if code[0] == "%b" else "%", text) for text in names)
        found = Address(located(path, address.path, "HDF5_VDS_PREFIX"), name.strip("/"))
        with followed(files, found) as (_, item):
            if not isinstance(item, h5py.Dataset) or item.shape is None:
                raise Missing(str(found))
            return found, item.shape

    if not numbered:
        yield source(0)
        return
    absent: list[Missing] = []
    for number in count():
        try:
            found = source(number)
        except Missing as error:
            absent.append(error)
            if len(absent) > _PATTERN_GAP:
                return
        else:
            if absent:
                raise absent[0]
            yield found
