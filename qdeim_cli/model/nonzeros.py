"""Sparse matrices as snapshots: each is one column of values, on the union of all their patterns.

An entry's *key* is its place in the dense matrix, flattened in C order. A *pattern* is a sorted vector of keys.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix, double, precision_of
from ..errors import QdeimError, UsageError
from ..fields.axes import as_matrix
from ..fields.inputs import Named, Opened
from ..fields.layout import Layout, Variable
from ..fields.series import parse_slice
from ..fields.snapshots import Field, Reading
from ..formats.entry import Entry, Reader, held, reading
from ..formats.files import Files
from .model import Model

_BYTES_PER_KEY = 32  # while two patterns are merged


class SparseSnapshots(NamedTuple):
    field: Field
    matrix_shape: tuple[int, ...]  # of each sparse matrix


class _KeptMatrix(NamedTuple):
    """The keys and values of a sparse matrix, put aside until the whole pattern is known."""

    size: int
    read_keys: Reader
    read_values: Reader


def nonzeros_field(inputs: list[Opened], how: Reading, like: Model | None = None) -> SparseSnapshots:
    """Turn N sparse matrices into N snapshots, with one in memory at a time. The model `like` fixes the pattern."""
    has_other_options = replace(how, variables=(), slice=None) != Reading()
    if has_other_options or len(how.names) > 1:
        raise UsageError("--nonzeros takes each sparse matrix whole; only one --variable and --slice apply to it")
    files = inputs[0].container.files
    matrices = [named for opened in inputs for named in opened.arrays(*how.names)]
    matrices = matrices[parse_slice(how.slice) or slice(None)]
    if not matrices:
        raise QdeimError(f"{inputs[0].address}: --slice {how.slice} leaves no matrix")

    shape = _common_shape(matrices, like)
    pattern = _read_model_pattern(like, shape) if like else np.empty(0, np.int64)
    kept = []
    for name, entry in matrices:
        keys, values = _read_keys_and_values(name, entry)
        if not np.array_equal(keys, pattern):
            files.require_room(name, _BYTES_PER_KEY * (len(pattern) + len(keys)), "it is a sparse pattern")
            wider = _union(pattern, keys)
            if like and len(wider) > len(pattern):
                raise QdeimError(f"{name}: has entries outside the pattern of {like.basis.name}; make a new model")
            pattern = wider
        kept.append(_KeptMatrix(len(keys), files.keep(keys), files.keep(values)))

    snapshots = _write_snapshots(files, matrices, kept, pattern)
    layout = like.layout if like else _make_layout(pattern, shape)
    return SparseSnapshots(Field(snapshots, layout), shape)


def _write_snapshots(files: Files, matrices: list[Named], kept: list[_KeptMatrix], pattern: Array) -> Matrix:
    """Write each matrix to scratch as a column over the pattern, and open those columns as one matrix."""
    scratch = files.engine.scratch
    dtype = double(*(matrix.entry.dtype for matrix in matrices))
    column_bytes = len(pattern) * dtype.itemsize
    start = scratch.reserve(column_bytes * len(matrices))
    for place, (size, read_keys, read_values) in enumerate(kept):
        everything = (slice(0, size),)
        column = np.zeros(len(pattern), dtype)
        if size == len(pattern):
            column[:] = read_values(everything)
        else:
            column[np.searchsorted(pattern, read_keys(everything))] = read_values(everything)
        scratch.write(start + place * column_bytes, column)

    name = matrices[0].name
    if len(matrices) > 1:
        name += f" (and {len(matrices) - 1} more)"
    shape = (len(pattern), len(matrices))
    entry = Entry("", shape, dtype, lambda: scratch.array(start, shape, dtype, True), fortran=True)
    snapshots = as_matrix(name, entry, (1,))
    snapshots.precision = max(precision_of(matrix.entry.dtype) for matrix in matrices)
    return snapshots


def _common_shape(matrices: list[Named], like: Model | None) -> tuple[int, ...]:
    """Check that all are sparse matrices of the model's shape, or else of the first one's, and return it."""
    if like:
        other = like.basis.name
        shape = tuple(int(extent) for extent in np.ravel(like.attributes["matrix_shape"]))
    else:
        other = matrices[0].name
        shape = matrices[0].entry.shape
    for name, entry in matrices:
        if not entry.sparse or len(entry.shape) != 2:
            raise QdeimError(f"{name}: is not a sparse matrix; --nonzeros reads .mtx, SciPy's .npz and sparse .mat")
        if entry.shape != shape:
            raise QdeimError(f"{name}: is {entry.shape[0]} x {entry.shape[1]}, but {other} is {shape[0]} x {shape[1]}")
    if max(shape) >= 2**31:
        raise QdeimError(f"{other}: has more than {2**31 - 1:,} rows or columns, which --nonzeros cannot number")
    return shape


def _read_keys_and_values(name: str, entry: Entry) -> tuple[Array, Array]:
    """Read a matrix's pattern and its values. Entries listed twice are summed, and stored zeros are kept."""
    with reading(name):
        matrix: Any = entry.load().tocsr()
    matrix.sum_duplicates()
    first_key_of_row = np.arange(entry.shape[0]) * entry.shape[1]
    keys = np.repeat(first_key_of_row, np.diff(matrix.indptr)) + matrix.indices
    bad = np.flatnonzero(~np.isfinite(matrix.data))
    if bad.size:
        row, column = divmod(int(keys[bad[0]]), entry.shape[1])
        raise QdeimError(f"{name}: the entry in row {row}, column {column} (counted from 0) is {matrix.data[bad[0]]}")
    return keys, matrix.data


def _union(first: Array, second: Array) -> Array:
    both = np.sort(np.concatenate([first, second]), kind="stable")  # this merges two sorted runs in linear time
    return np.asarray(both[np.diff(both, prepend=-1) > 0])


def _read_model_pattern(model: Model, shape: tuple[int, ...]) -> Array:
    places = {coordinate.name: coordinate.all() for coordinate in model.layout.variables[0].coordinates}
    return np.asarray(places["row"].astype(np.int64) * shape[1] + places["column"].astype(np.int64))


def _make_layout(pattern: Array, shape: tuple[int, ...]) -> Layout:
    """Describe the snapshots' rows as entries, whose coordinates are their row and column in the sparse matrix."""
    coordinates = [
        held(name, values.astype(np.int32), ("entry",), {"long_name": f"{name} of the matrix, counted from 0"})
        for name, values in zip(("row", "column"), np.divmod(pattern, shape[1]), strict=True)
    ]
    variable = Variable(
        name="nonzeros",
        dimensions=("entry",),
        shape=pattern.shape,
        attributes={"coordinates": "row column"},
        companions=coordinates.copy,
        named=True,
    )
    return Layout((variable,))
