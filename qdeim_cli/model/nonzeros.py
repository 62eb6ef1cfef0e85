"""Sparse matrices as snapshots: each is one column of values, on the union of all their patterns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..engine.matrix import Array, double, precision_of
from ..errors import QdeimError, UsageError
from ..fields.axes import as_matrix
from ..fields.inputs import Named, Opened
from ..fields.layout import Layout, Variable
from ..fields.series import parse_slice
from ..fields.snapshots import Field, Reading
from ..formats.entry import Entry, held, reading
from ..formats.files import Files
from .model import Model

Kept = Callable[[], Array]


def nonzeros_field(inputs: list[Opened], how: Reading, like: Model | None = None) -> tuple[Field, tuple[int, ...]]:
    """The snapshots, and the matrices' shape. One matrix is in memory at a time. `like` fixes the pattern.

    An entry's *key* is its place in the dense matrix, flattened in C order.
    """
    if replace(how, variables=(), slice=None) != Reading() or len(how.names) > 1:
        raise UsageError("--nonzeros takes each sparse matrix whole; only one --variable and --slice apply to it")
    files = inputs[0].container.files
    matrices = [named for opened in inputs for named in opened.arrays(*how.names)][
        parse_slice(how.slice) or slice(None)
    ]
    if not matrices:
        raise QdeimError(f"{inputs[0].address}: --slice {how.slice} leaves no matrix")
    shape = _common_shape(matrices, like)
    union = _model_keys(like, shape) if like else np.empty(0, np.int64)
    loaded = []
    for name, entry in matrices:
        keys, values = _keys_and_values(name, entry)
        if not np.array_equal(keys, union):
            files.require_room(name, 32 * (len(union) + len(keys)), "it is a sparse pattern")
            wider = _union(union, keys)
            if like and len(wider) > len(union):
                raise QdeimError(f"{name}: has entries outside the pattern of {like.basis.name}; make a new model")
            union = wider
        loaded.append((_kept(files, keys), _kept(files, values)))

    dtype, scratch = double(*(entry.dtype for _, entry in matrices)), files.engine.scratch
    size, column_bytes = (len(union), len(matrices)), len(union) * dtype.itemsize
    start = scratch.reserve(column_bytes * len(matrices))
    for place, (kept_keys, kept_values) in enumerate(loaded):
        column, keys = np.zeros(len(union), dtype), kept_keys()
        column[slice(None) if len(keys) == len(union) else np.searchsorted(union, keys)] = kept_values()
        scratch.write(start + place * column_bytes, column)
    entry = Entry("", size, dtype, lambda: scratch.array(start, size, dtype, True), fortran=True)
    matrix = as_matrix(matrices[0][0] + f" (and {len(matrices) - 1} more)" * (len(matrices) > 1), entry, (1,))
    matrix.precision = max(precision_of(entry.dtype) for _, entry in matrices)
    return Field(matrix, like.layout if like else _layout(union, shape)), shape


def _common_shape(matrices: list[Named], like: Model | None) -> tuple[int, ...]:
    other, shape = matrices[0][0], matrices[0][1].shape
    if like:
        other, shape = like.basis.name, tuple(map(int, np.ravel(like.attributes["matrix_shape"])))
    for name, entry in matrices:
        if not entry.sparse or len(entry.shape) != 2:
            raise QdeimError(f"{name}: is not a sparse matrix; --nonzeros reads .mtx, SciPy's .npz and sparse .mat")
        if entry.shape != shape:
            raise QdeimError(f"{name}: is {entry.shape[0]} x {entry.shape[1]}, but {other} is {shape[0]} x {shape[1]}")
    if max(shape) >= 2**31:
        raise QdeimError(f"{other}: has more than {2**31 - 1:,} rows or columns, which --nonzeros cannot number")
    return shape


def _keys_and_values(name: str, entry: Entry) -> tuple[Array, Array]:
    """Sorted by key. An entry that is listed twice counts as the sum, and a stored zero belongs to the pattern."""
    with reading(name):
        matrix: Any = entry.load().tocsr()
    matrix.sum_duplicates()
    keys = np.repeat(np.arange(entry.shape[0]) * entry.shape[1], np.diff(matrix.indptr)) + matrix.indices
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        row, column = divmod(int(keys[bad[0]]), entry.shape[1])
        raise QdeimError(f"{name}: the entry in row {row}, column {column} (counted from 0) is {matrix.data[bad[0]]}")
    return keys, matrix.data


def _union(first: Array, second: Array) -> Array:
    both = np.sort(np.concatenate([first, second]), kind="stable")  # this merges two sorted runs in linear time
    return np.asarray(both[np.diff(both, prepend=-1) > 0])


def _kept(files: Files, values: Array) -> Kept:
    read, everything = files.keep(values), (slice(0, len(values)),)
    return lambda: read(everything)


def _model_keys(model: Model, shape: tuple[int, ...]) -> Array:
    places = {coordinate.name: coordinate.all() for coordinate in model.layout.variables[0].coordinates}
    return np.asarray(places["row"].astype(np.int64) * shape[1] + places["column"].astype(np.int64))


def _layout(keys: Array, shape: tuple[int, ...]) -> Layout:
    places = [
        held(name, values.astype(np.int32), ("entry",), {"long_name": f"{name} of the matrix, counted from 0"})
        for name, values in zip(("row", "column"), np.divmod(keys, shape[1]), strict=True)
    ]
    return Layout((Variable("nonzeros", ("entry",), keys.shape, {"coordinates": "row column"}, places.copy, True),))
