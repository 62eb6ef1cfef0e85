"""Data items: arrays in HDF5, in binary files or in the XML itself, and selections from them."""

import math
import os
import re
from collections.abc import Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Box, RawArray, packed_strides
from ....errors import QdeimError
from ...catalogue import imported
from ...entry import Reader, reading, require_length
from .document import Document, extents, setting

_DEEPEST = 3  # a join of hyperslabs of arrays
_MOST_JOINED = 9
_KINDS = {"float": "f", "double": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i", "ushort": "u"}
_WIDTHS = {"double": "8", "char": "1", "uchar": "1", "short": "2", "ushort": "2"}


class Item(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Reader

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> Array:
        return np.asarray(self.read(tuple(slice(0, extent) for extent in self.shape)))


def heavy_place(element: Element) -> tuple[str, str]:
    """The file that an item names, if any, and the place within it."""
    storage, text = setting(element, "Format"), (element.text or "").strip()
    if storage.startswith("hdf"):
        name, _, inner = text.partition(":/") if ":/" in text else text.partition(":")
        return name, inner.strip().lstrip("/")
    return text if storage == "binary" else "", ""


def values_of(document: Document, element: Element) -> Array:
    """All of an item, flat."""
    item = item_of(document, element)
    document.files.require_room(document.path, 2 * item.size * item.dtype.itemsize, "each array is read whole")
    return item.whole().ravel()


def item_of(document: Document, element: Element, depth: int = 0) -> Item:
    """Only inline values are read yet."""
    if depth > _DEEPEST:
        raise document.endless()
    kind, shape = setting(element, "ItemType", "Type", default="uniform"), extents(element.get("Dimensions", ""))
    parts = document.children(element, "DataItem")
    if kind == "hyperslab" and len(parts) == 2:
        selection = item_of(document, parts[0], depth + 1)
        if selection.size > 3 * 32:
            raise ValueError("a hyperslab has too many axes")
        start, stride, count = selection.whole().astype(np.int64).reshape(3, -1).tolist()
        source = item_of(document, parts[1], depth + 1)
        return _slab(document, source, extents(parts[1].get("Dimensions", "")), start, stride, count)
    if kind == "function" and (match := re.fullmatch(r"join\(([$\d,\s]+)\)", setting(element, "Function"))):
        chosen = [parts[int(number)] for number in re.findall(r"\$(\d+)", match[1])]
        if len(chosen) <= _MOST_JOINED:
            return _joined([item_of(document, part, depth + 1) for part in chosen])
    if kind in ("function", "coordinates", "coordinate", "collection", "tree", "hyperslab"):
        raise QdeimError(f"{document.path}: a data item of type '{kind}' is not evaluated; store its values instead")
    item = _stored(document, element, shape)
    if not depth and shape and item.size != math.prod(shape):  # writers are careless about the source of a hyperslab
        place = ":".join(filter(None, heavy_place(element))) or "an inline array"
        raise QdeimError(
            f"{document.path}: {place} has {item.size:,} values, but its Dimensions say {math.prod(shape):,}; "
            "it is cut short or from another run, so correct them, or leave the step out with --slice"
        )
    return item


def _stored(document: Document, element: Element, shape: tuple[int, ...]) -> Item:
    storage, (name, inner) = setting(element, "Format", default="xml"), heavy_place(element)
    if storage.startswith("hdf"):
        inner, _, suffix = inner.partition("|")
        item = _dataset(document, document.existing(element, name), inner)
        if not suffix:
            return item
        start, stride, count, *space = map(extents, suffix.split(":"))
        return _slab(document, item, space[0] if space else (), start, stride, count)
    if storage == "xml":  # in double precision, since writers leave out the types of times and spacings
        values = np.array((element.text or "").split(), float)
        return Item(values.shape, values.dtype, values.__getitem__)
    if storage != "binary" or setting(element, "Compression", default="raw") != "raw":
        raise QdeimError(f"{document.path}: has data that are not HDF, XML or raw Binary; write them as HDF5")
    number, path = setting(element, "NumberType", "DataType", default="float"), document.existing(element, name)
    order = {"big": ">", "little": "<"}.get(setting(element, "Endian"), "=")
    dtype = np.dtype(order + _KINDS[number] + _WIDTHS.get(number, setting(element, "Precision", default="4")))
    (offset,) = extents(element.get("Seek", "0"))
    require_length(path, offset + math.prod(shape) * dtype.itemsize, os.path.getsize(path))
    return Item(shape, dtype, RawArray(path, document.files.opener(path), offset, dtype, packed_strides(shape, dtype)))


def _dataset(document: Document, path: str, name: str) -> Item:
    container = imported("arrays.hdf5.reader:Hdf5")(path, document.files)
    container.may_fill = False
    with reading(path):
        found = [entry for entry in container.find(name) if entry.name == name]
    if not found or found[0].dtype.names:
        raise QdeimError(
            f"{path}: lacks the array '{name}' that {document.path} names; "
            "if the run was cut short, leave its last steps out with --slice"
        )
    entry = found[0]

    def read(box: Box) -> Array:
        values: Array = entry.load()(box)
        fill = entry.attributes.get("_FillValue")
        return values if fill is None else np.where(values == fill, np.nan, values)

    return Item(entry.shape, entry.dtype, read)


def _slab(
    document: Document,
    source: Item,
    declared: tuple[int, ...],
    start: Sequence[int],
    stride: Sequence[int],
    count: Sequence[int],
) -> Item:
    """`declared` is the source's shape according to the XML, which counts if its own has other axes."""
    reshaped = len(source.shape) != len(start) and math.prod(declared) == source.size
    shape = declared if reshaped else source.shape
    if not len(shape) == len(start) == len(stride) == len(count) or not all(
        first >= 0 and step > 0 and number >= 0 and first + (number - 1) * step < extent
        for first, step, number, extent in zip(start, stride, count, shape, strict=True)
    ):
        raise QdeimError(
            f"{document.path}: a selection of {list(count)} from {list(start)} does not fit an array of {list(shape)}; "
            "if the run was cut short, leave its last steps out with --slice"
        )

    def read(box: Box) -> Array:
        span = tuple(
            slice(first + part.start * step, first + max(part.start * step, (part.stop - 1) * step + 1))
            for first, step, part in zip(start, stride, box, strict=True)
        )
        size = source.size if reshaped else math.prod(part.stop - part.start for part in span)
        document.files.require_room(document.path, size * source.dtype.itemsize, "a selection's span is read whole")
        values = source.whole().reshape(shape)[span] if reshaped else source.read(span)
        return values[tuple(slice(None, None, step) for step in stride)]

    return Item(tuple(count), source.dtype, read)


def _joined(parts: list[Item]) -> Item:
    """Scalars as the components of a vector."""
    dtype = np.result_type(*(part.dtype for part in parts))
    return Item(
        (parts[0].size, len(parts)), dtype, lambda box: np.column_stack([part.whole().ravel() for part in parts])[box]
    )
