"""Read sets of rows, which are given as indices, as a mask, or as a table of sites."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix, split
from ..engine.rows import RowMask
from ..errors import QdeimError
from ..formats.entry import Entry, held, reading
from ..formats.files import Files
from .axes import as_matrix
from .columns import arrays_for, column_of
from .inputs import Named, Opened, Source, open_sources
from .layout import Layout
from .site_tables import Records, SiteFinder, find_disagreement, parse_numbers

_BATCH = 1 << 16
_PAGE_BYTES = 4096


class Indices(NamedTuple):
    name: str  # of the input, for messages
    rows: Array  # counted from 0


def read_indices(
    files: Files,
    source: Source,
    role: str,
    basis: Matrix,
    layout: Layout,
    one_based: bool,
    barred: RowMask | None = None,
) -> Indices:
    """Read distinct row numbers, in the order given. No position is matched to a `barred` row."""
    name, batches = _RowSetReader(files, role, basis, layout, one_based).read(source, barred)
    rows = _concatenate(batches)
    ordered = np.sort(rows)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise QdeimError(f"{name}: index {repeated[0] + one_based} is repeated; each row can be used once")
    return Indices(name, rows)


def read_row_mask(files: Files, source: Source, role: str, basis: Matrix, layout: Layout, one_based: bool) -> RowMask:
    """Read a set of rows that may be too large to list, as a bit for each row."""
    name, batches = _RowSetReader(files, role, basis, layout, one_based).read(source, barred=None)
    mask = RowMask(layout.rows)
    for batch in batches:
        mask.add(batch)
        # Only the pages that are touched take memory, and each row touches at most one.
        needed = min(layout.rows, mask.count * _PAGE_BYTES) // 2
        files.engine.require(needed, f"{name}: a bit for each of {layout.rows:,} rows")
    return mask


class _RowSetReader:
    """Reads a set of the rows of a basis, in any of its forms."""

    def __init__(self, files: Files, role: str, basis: Matrix, layout: Layout, one_based: bool) -> None:
        self._files = files
        self._role = role
        self._basis = basis
        self._layout = layout
        self._one_based = one_based

    def read(self, source: Source, barred: RowMask | None) -> tuple[str, Iterable[Array]]:
        """Return the input's name, and batches of its rows, counted from 0."""
        inputs = open_sources(self._files, source, self._role, plain=True)
        records = self._read_records(inputs)
        if records:
            name = str(inputs[0].address)
            rows = self._read_index_column(name, records)
            if rows is None:
                rows = SiteFinder(self._files.engine, self._basis, self._layout, barred).find_rows(name, records)
            if rows is not None:
                return name, [rows]
        arrays = arrays_for(inputs, self._role, self._layout)
        return arrays[0].name, self._read_arrays(arrays)

    def _read_records(self, inputs: list[Opened]) -> Records | None:
        """Read the input as text, if it is one whole table with a header."""
        address, container = inputs[0]
        if len(inputs) > 1 or address.name:
            return None
        with reading(str(address)):
            records = container.records()
        if records:
            self._files.opened(address)
        return records

    def _read_index_column(self, name: str, records: Records) -> Array | None:
        """Read a table's column `index`. Return None if it has none, or its other columns should decide.

        They decide where they contradict the indices, as in a table that was written for another model. That suits
        rows to keep or exclude, but --indices must be this model's own.
        """
        if "index" not in records:
            return None
        listed = Named(name, held("", parse_numbers(name, records["index"])))
        rows = _concatenate(self._read_arrays([listed]))
        column = find_disagreement(name, self._layout, records, rows)
        if not column:
            return rows
        if self._role == "indices":
            raise QdeimError(
                f"{name}: its {column} is not that of its indices in {self._basis.name}; it is for another model, "
                f"or --one-based must be {'dropped' if self._one_based else 'added'}"
            )
        return None

    def _read_arrays(self, arrays: list[Named]) -> Iterator[Array]:
        """Yield batches of rows, counted from 0, from a list of indices or from a mask."""
        name, entry = arrays[0]
        if not entry.size:
            return
        column = as_matrix(name, entry, ())
        if _is_mask(entry, column):
            yield from self._read_mask(arrays)
            return
        if entry.long_axes > 1:
            raise QdeimError(
                f"{name}: has shape {entry.shape}, which is neither a list of indices nor a mask of 0 and 1"
            )
        for _, values in _read_batches(column):
            _check_indices(name, values, self._layout.rows, self._one_based)
            yield values.real.astype(np.int64) - self._one_based

    def _read_mask(self, arrays: list[Named]) -> Iterator[Array]:
        name, entry = arrays[0]
        layout = self._layout
        can_broadcast = len(layout.variables) > 1 or len(layout.variables[0].shape) > 1
        if entry.size != layout.rows and not can_broadcast:
            raise QdeimError(f"{name}: the mask of 0 and 1 has {entry.size} values, but there are {layout.rows} rows")
        for start, flags in _read_batches(column_of(self._files, arrays, layout)):
            yield start + np.flatnonzero(flags)


def _concatenate(batches: Iterable[Array]) -> Array:
    """Join batches of rows, of which there may be none."""
    return np.concatenate([np.empty(0, np.int64), *batches])


def _read_batches(column: Matrix) -> Iterator[tuple[int, Array]]:
    """Yield the first row and the values of each batch of an n x 1 matrix."""
    step = max(_BATCH, column.storage.chunk_rows)
    for span in split(slice(0, column.shape[0]), step):
        yield span.start, column.read_rows(span)[:, 0]


def _is_mask(entry: Entry, column: Matrix) -> bool:
    """Tell whether an array holds booleans, or more zeros and ones than a set of indices could."""
    if entry.dtype.kind == "b":
        return True
    if entry.size <= 2:
        return False
    return all(((values == 0) | (values == 1)).all() for _, values in _read_batches(column))


def _check_indices(name: str, values: Array, rows: int, one_based: bool) -> None:
    not_whole = values[~np.isfinite(values) | (values != np.round(values.real))]
    if not_whole.size:
        raise QdeimError(f"{name}: {not_whole[0]} is not a whole number, so it cannot be an index")
    first = int(one_based)
    last = first + rows - 1
    outside = values.real[(values.real < first) | (values.real > last)]
    if not outside.size:
        return
    problem = f"{name}: index {outside[0]:.0f} is out of range {first} to {last}"
    if outside[0] == 0:
        problem += "; if the indices count from 0, drop --one-based"
    elif outside[0] == rows:
        problem += "; if the indices count from 1, add --one-based"
    raise QdeimError(problem)
