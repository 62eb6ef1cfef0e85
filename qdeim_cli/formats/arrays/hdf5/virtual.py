"""Read a virtual dataset from its sources, one at a time.

The library would hold all of them open, and answers with fill values for any that it cannot open or that is short.

A *mapping* takes a selection from a source dataset, and places it in the virtual one. If its names contain `%b`, it is
a *pattern*: it stands for the sources with the numbers 0, 1, 2 and so on.
"""

import math
import re
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import h5py
import numpy as np

from ....engine.matrix import Array, length
from ....engine.rawfile import Box
from ....errors import QdeimError
from ...address import Address
from ...entry import Reader
from ...files import Files
from .links import Missing, follow_links, locate_file
from .selections import Selection, Slab, read_selection, transfer

Shape = tuple[int, ...]
_PATTERN_GAP = 8  # how far beyond a pattern's last source to look for a stray one
_FEW_SOURCES = 16
_PIECE_BYTES = 4 << 20


class _Mapping(NamedTuple):
    source: Address
    taken: Selection  # in the source
    placed: Selection  # in the virtual dataset


class _SourceDataset(NamedTuple):
    address: Address
    shape: Shape


def virtual_chunks(dataset: h5py.Dataset) -> Shape | None:
    """Return a shape of chunks for a dataset with many sources, or None if it has few.

    Many sources are like chunks: best copied once, source by source, and not opened anew for each block of rows.
    """
    properties = dataset.id.get_create_plist()
    sources = properties.get_virtual_count()
    if not sources:
        return None
    placed = read_selection(properties.get_virtual_vspace(0), dataset.shape)
    if not isinstance(placed, Slab) or not placed.size:
        return None
    if placed.is_endless:
        placed = placed.block(0)
    elif sources <= _FEW_SOURCES:
        return None
    extents = [max(1, min(size, extent)) for size, extent in zip(placed.shape, dataset.shape, strict=True)]
    most_values = max(1, _PIECE_BYTES // dataset.dtype.itemsize)
    for axis in range(len(extents)):
        while extents[axis] > 1 and math.prod(extents) > most_values:
            extents[axis] = (extents[axis] + 1) // 2
    return tuple(extents)


class VirtualArray:
    """A `Reader` of a virtual dataset. Creating one opens and checks every source.

    `load` makes the reader of a source. Without a `fill` value, a gap between the sources is an error.
    """

    def __init__(
        self,
        files: Files,
        address: Address,
        dataset: h5py.Dataset,
        fill: Array | None,
        load: Callable[[Address], Reader],
    ) -> None:
        self._files = files
        self._label = str(address)
        self._dtype = dataset.dtype
        self._fill = fill
        self._mappings = [mapping for mapping in _read_mappings(files, address, dataset) if mapping.placed.size]
        sources = dict.fromkeys(mapping.source for mapping in self._mappings)
        self._readers = {source: load(source) for source in sources}

        bounds = np.array([mapping.placed.bounds for mapping in self._mappings], int)
        bounds = bounds.reshape(len(self._mappings), len(dataset.shape), 2)
        self._starts = bounds[..., 0]  # (mappings, axes)
        self._stops = bounds[..., 1]
        self._warn_of_overhang(dataset.shape)
        self._unmapped = math.prod(dataset.shape) - sum(mapping.placed.size for mapping in self._mappings)
        if self._unmapped > 0:
            self._report_gap(f"{self._unmapped:,}")

    def __call__(self, box: Box) -> Array:
        extents = [length(span) for span in box]
        values = np.zeros(extents, self._dtype)
        covered = np.zeros(extents, bool)
        overlaps = (self._starts < [span.stop for span in box]) & (self._stops > [span.start for span in box])
        for index in np.flatnonzero(overlaps.all(axis=1)):
            mapping = self._mappings[index]
            for places, part in transfer(self._readers[mapping.source], mapping.taken, mapping.placed, box):
                values[places] = part
                covered[places] = True
        if not covered.all():
            if self._unmapped <= 0:  # overlapping sources hid the gap from the count
                self._report_gap("some")
            values[~covered] = self._fill
        return values

    def _warn_of_overhang(self, shape: Shape) -> None:
        overhanging = np.flatnonzero((self._stops > shape).any(axis=1))
        if overhanging.size:
            source = self._mappings[overhanging[0]].source
            self._files.warn_once(self._label, f"{source} reaches beyond this dataset's shape; the rest is left out")

    def _report_gap(self, amount: str) -> None:
        if self._fill is None or not self._mappings:
            raise QdeimError(f"{self._label}: {amount} values have no source; write the sources, or map them")
        self._files.warn_once(self._label, f"{amount} values have no source, and read as the fill value")


def _read_mappings(files: Files, address: Address, dataset: h5py.Dataset) -> Iterator[_Mapping]:
    """Yield a checked mapping for each source, with patterns spelled out and endless selections ended."""
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_virtual_count()):
        named = Address(properties.get_virtual_filename(index), properties.get_virtual_dsetname(index))
        placed = read_selection(properties.get_virtual_vspace(index), dataset.shape)
        if not placed.size:
            continue
        if isinstance(placed, Slab) and _is_pattern(named):
            for number, source in enumerate(_find_numbered_sources(files, address, named)):
                taken = read_selection(properties.get_virtual_srcspace(index), source.shape)
                yield _fit_mapping(address, source, taken, placed.block(number))
        else:
            source = _find_source(files, address, named, 0)
            taken = read_selection(properties.get_virtual_srcspace(index), source.shape)
            yield _fit_mapping(address, source, taken, placed)


def _fit_mapping(address: Address, source: _SourceDataset, taken: Selection, placed: Selection) -> _Mapping:
    """End an endless mapping where its source ends, and refuse one that the source cannot fill."""
    if isinstance(taken, Slab) and isinstance(placed, Slab) and taken.is_endless:
        taken = taken.ending_within(source.shape)
        placed = placed.ending_after(taken.size)
    if taken.size != placed.size or (taken.size and not _lies_within(taken, source.shape)):
        raise QdeimError(
            f"{address}: maps {placed.size:,} values from {source.address}, whose shape {source.shape} does not fit; "
            "complete that file, or make the virtual dataset anew"
        )
    return _Mapping(source.address, taken, placed)


def _lies_within(selection: Selection, shape: Shape) -> bool:
    if len(selection.bounds) != len(shape):
        return False
    return all(stop <= extent for (_, stop), extent in zip(selection.bounds, shape, strict=True))


def _is_pattern(named: Address) -> bool:
    return any("%b" in text.replace("%%", "") for text in (named.path, named.name))


def _spell_out(pattern: str, number: int) -> str:
    """Replace `%b` by the number, and `%%` by a percent sign."""
    replacements = {"%b": str(number), "%%": "%"}
    return re.sub("%[b%]", lambda code: replacements[code.group()], pattern)


def _find_source(files: Files, virtual: Address, named: Address, number: int) -> _SourceDataset:
    """Find the source that a mapping names. Raise `Missing` if it is not there."""
    path = locate_file(_spell_out(named.path, number), virtual.path, "HDF5_VDS_PREFIX")
    address = Address(path, _spell_out(named.name, number).strip("/"))
    with follow_links(files, address) as end:
        if not isinstance(end.item, h5py.Dataset) or end.item.shape is None:
            raise Missing(str(address))
        return _SourceDataset(address, end.item.shape)


def _find_numbered_sources(files: Files, virtual: Address, pattern: Address) -> Iterator[_SourceDataset]:
    """Yield the sources of a pattern until they end. Raise `Missing` if they go on after a gap."""
    absent: list[Missing] = []
    for number in count():
        try:
            source = _find_source(files, virtual, pattern, number)
        except Missing as error:
            absent.append(error)
            if len(absent) > _PATTERN_GAP:
                return
            continue
        if absent:
            raise absent[0]
        yield source
