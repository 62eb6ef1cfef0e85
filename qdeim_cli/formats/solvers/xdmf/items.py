"""Data items: arrays in HDF5, in binary files or in the XML itself, and selections from them.

*Heavy data* is XDMF's term for values outside the XML. A *hyperslab* is a box of an array, with a stride on each axis.
"""

import math
import os
import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ....engine.matrix import Array
from ....engine.rawfile import Box, RawArray, packed_strides
from ....errors import QdeimError
from ...catalogue import imported
from ...entry import Reader, reading, require_length
from ..geometry import as_indices
from .tree import XdmfTree, declared_shape, get_setting, parse_sizes

_DEEPEST_ITEM = 3  # a join of hyperslabs of arrays
_MOST_JOINED = 9  # the components of a tensor
_MOST_AXES = 32
_JOIN = re.compile(r"join\(([$\d,\s]+)\)")
_DERIVED_TYPES = ("function", "coordinates", "coordinate", "collection", "tree", "hyperslab")
# NumPy's kind for each NumberType, and the bytes of those that do not take them from the Precision.
_KINDS = {"float": "f", "double": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u", "short": "i", "ushort": "u"}
_WIDTHS = {"double": "8", "char": "1", "uchar": "1", "short": "2", "ushort": "2"}
_BYTE_ORDERS = {"big": ">", "little": "<"}


class DataItem(NamedTuple):
    """An array that is read on demand."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Reader

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read_all(self) -> Array:
        return np.asarray(self.read(tuple(slice(0, extent) for extent in self.shape)))


class HeavyData(NamedTuple):
    file: str  # empty for values in the XML
    dataset: str  # only in HDF5


class _Hyperslab(NamedTuple):
    start: Sequence[int]
    stride: Sequence[int]
    counts: Sequence[int]

    def fits(self, shape: tuple[int, ...]) -> bool:
        if not len(shape) == len(self.start) == len(self.stride) == len(self.counts):
            return False
        for start, stride, count, extent in zip(self.start, self.stride, self.counts, shape, strict=True):
            last = start + (count - 1) * stride
            if start < 0 or stride <= 0 or count < 0 or last >= extent:
                return False
        return True

    def span(self, box: Box) -> Box:
        """Find the smallest box of the source that holds a box of the hyperslab."""
        spans = []
        for start, stride, part in zip(self.start, self.stride, box, strict=True):
            first = start + part.start * stride
            last = start + (part.stop - 1) * stride
            spans.append(slice(first, max(first, last + 1)))
        return tuple(spans)


def locate_heavy_data(element: Element) -> HeavyData:
    """Parse the place that an item's text names."""
    storage = get_setting(element, "Format")
    text = (element.text or "").strip()
    if storage.startswith("hdf"):
        separator = ":/" if ":/" in text else ":"  # a file's name may have a colon too
        file, _, dataset = text.partition(separator)
        return HeavyData(file, dataset.strip().lstrip("/"))
    if storage == "binary":
        return HeavyData(text, "")
    return HeavyData("", "")


def identify_element(tree: XdmfTree, element: Element, depth: int = 0) -> Hashable:
    """Return something that is equal for elements that name the same stored values. None of them is read."""
    if depth > _DEEPEST_ITEM + 1:
        raise tree.cycle_error()
    file = locate_heavy_data(element).file
    path = tree.register_file(element, file) if file else ""  # an included file has its own folder
    children = [identify_element(tree, child, depth + 1) for child in tree.find_children(element, "DataItem")]
    return path, (element.text or "").strip(), *element.attrib.items(), *children


def read_item(tree: XdmfTree, element: Element) -> Array:
    """Read all of an item as a vector."""
    item = open_item(tree, element)
    tree.files.require_room(tree.path, 2 * item.size * item.dtype.itemsize, "each array is read whole")
    return item.read_all().ravel()


def open_item(tree: XdmfTree, element: Element, depth: int = 0) -> DataItem:
    """Open an item that lies within `depth` others. Only values in the XML are read yet."""
    if depth > _DEEPEST_ITEM:
        raise tree.cycle_error()
    item_type = get_setting(element, "ItemType", "Type", default="uniform")
    shape = declared_shape(element)
    children = tree.find_children(element, "DataItem")
    if item_type == "hyperslab" and len(children) == 2:
        return _open_hyperslab(tree, selection=children[0], source=children[1], depth=depth + 1)
    if item_type == "function":
        arguments = _find_join_arguments(element, children)
        if arguments is not None and len(arguments) <= _MOST_JOINED:
            return _join_components([open_item(tree, argument, depth + 1) for argument in arguments])
    if item_type in _DERIVED_TYPES:
        raise QdeimError(f"{tree.path}: a data item of type '{item_type}' is not evaluated; store its values instead")

    item = _open_stored(tree, element, shape)
    # Only the outermost item is checked, since writers are careless about the source of a hyperslab.
    if depth == 0 and shape and item.size != math.prod(shape):
        place = ":".join(part for part in locate_heavy_data(element) if part) or "an inline array"
        raise QdeimError(
            f"{tree.path}: {place} has {item.size:,} values, but its Dimensions say {math.prod(shape):,}; "
            "it is cut short or from another run, so correct them, or leave the step out with --slice"
        )
    return item


def _open_stored(tree: XdmfTree, element: Element, shape: tuple[int, ...]) -> DataItem:
    """Open an item that is not derived from others."""
    storage = get_setting(element, "Format", default="xml")
    if storage.startswith("hdf"):
        return _open_hdf5(tree, element)
    if storage == "xml":  # in double precision, since writers leave out the types of times and spacings
        values = np.array((element.text or "").split(), float)
        return DataItem(values.shape, values.dtype, values.__getitem__)
    if storage == "binary" and get_setting(element, "Compression", default="raw") == "raw":
        return _open_binary(tree, element, shape)
    raise QdeimError(f"{tree.path}: has data that are not HDF, XML or raw Binary; write them as HDF5")


def _open_binary(tree: XdmfTree, element: Element, shape: tuple[int, ...]) -> DataItem:
    path = tree.require_file(element, locate_heavy_data(element).file)
    number_type = get_setting(element, "NumberType", "DataType", default="float")
    byte_order = _BYTE_ORDERS.get(get_setting(element, "Endian"), "=")
    width = _WIDTHS.get(number_type, get_setting(element, "Precision", default="4"))
    dtype = np.dtype(byte_order + _KINDS[number_type] + width)
    (offset,) = parse_sizes(element.get("Seek", "0"))
    require_length(path, offset + math.prod(shape) * dtype.itemsize, os.path.getsize(path))
    read = RawArray(path, tree.files.opener(path), offset, dtype, packed_strides(shape, dtype))
    return DataItem(shape, dtype, read)


def _open_hdf5(tree: XdmfTree, element: Element) -> DataItem:
    """Open `FILE:DATASET`, which a selection may follow as `|START:STRIDE:COUNT:SHAPE`."""
    place = locate_heavy_data(element)
    name, _, selection = place.dataset.partition("|")
    dataset = _open_dataset(tree, tree.require_file(element, place.file), name)
    if not selection:
        return dataset
    start, stride, counts, *rest = map(parse_sizes, selection.split(":"))
    source_shape = rest[0] if rest else ()
    return _select_hyperslab(tree, dataset, source_shape, _Hyperslab(start, stride, counts))


def _open_dataset(tree: XdmfTree, path: str, name: str) -> DataItem:
    """Open an HDF5 dataset. Its fill value is read as NaN, and a chunk that was never written is an error."""
    container = imported("arrays.hdf5.reader:Hdf5")(path, tree.files)
    container.may_fill = False
    with reading(path):
        found = [entry for entry in container.find(name) if entry.name == name]
    if not found or found[0].dtype.names:
        raise QdeimError(
            f"{path}: lacks the array '{name}' that {tree.path} names; "
            "if the run was cut short, leave its last steps out with --slice"
        )
    entry = found[0]

    def read(box: Box) -> Array:
        values: Array = entry.load()(box)
        fill_value = entry.attributes.get("_FillValue")
        if fill_value is None:
            return values
        return np.where(values == fill_value, np.nan, values)

    return DataItem(entry.shape, entry.dtype, read)


def _open_hyperslab(tree: XdmfTree, selection: Element, source: Element, depth: int) -> DataItem:
    """Open a hyperslab from its two items. The `selection` has three rows: the start, the stride and the count."""
    table = open_item(tree, selection, depth)
    if table.size > 3 * _MOST_AXES:
        raise ValueError("a hyperslab has too many axes")
    start, stride, counts = as_indices(table.read_all()).reshape(3, -1).tolist()
    source_item = open_item(tree, source, depth)
    return _select_hyperslab(tree, source_item, declared_shape(source), _Hyperslab(start, stride, counts))


def _select_hyperslab(tree: XdmfTree, source: DataItem, xml_shape: tuple[int, ...], slab: _Hyperslab) -> DataItem:
    """Select from a source. Its shape according to the XML counts if its own has another number of axes."""
    needs_reshape = len(source.shape) != len(slab.start) and math.prod(xml_shape) == source.size
    shape = xml_shape if needs_reshape else source.shape
    if not slab.fits(shape):
        raise QdeimError(
            f"{tree.path}: a selection of {list(slab.counts)} from {list(slab.start)} does not fit an array of "
            f"{list(shape)}; if the run was cut short, leave its last steps out with --slice"
        )

    def read(box: Box) -> Array:
        span = slab.span(box)
        size = source.size if needs_reshape else math.prod(part.stop - part.start for part in span)
        tree.files.require_room(tree.path, size * source.dtype.itemsize, "a selection's span is read whole")
        values = source.read_all().reshape(shape)[span] if needs_reshape else source.read(span)
        return values[tuple(slice(None, None, stride) for stride in slab.stride)]

    return DataItem(tuple(slab.counts), source.dtype, read)


def _find_join_arguments(function: Element, children: list[Element]) -> list[Element] | None:
    """Find the children that `JOIN($0, $1, ...)` names. Return None for any other function."""
    match = _JOIN.fullmatch(get_setting(function, "Function"))
    if not match:
        return None
    return [children[int(number)] for number in re.findall(r"\$(\d+)", match[1])]


def _join_components(components: list[DataItem]) -> DataItem:
    """Make scalar items the columns of one item of sites x components."""

    def read(box: Box) -> Array:
        columns = [component.read_all().ravel() for component in components]
        return np.column_stack(columns)[box]

    dtype = np.result_type(*(component.dtype for component in components))
    return DataItem((components[0].size, len(components)), dtype, read)
