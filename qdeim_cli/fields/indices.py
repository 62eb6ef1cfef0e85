"""Sets of rows: as indices, as a mask, or as a table of sites."""

from collections.abc import Iterable, Iterator

import numpy as np

from ..engine.matrix import Array, Matrix, split
from ..engine.rows import RowMask
from ..errors import QdeimError
from ..formats.entry import Entry, held, reading
from ..formats.files import Files
from .axes import as_matrix
from .columns import arrays_for, column_of
from .inputs import Named, Source, open_sources
from .layout import Layout
from .sites import disagreement, numbers, rows_named

_BATCH = 1 << 16


def _values(column: Matrix) -> Iterator[tuple[int, Array]]:
    step = max(_BATCH, column.storage.chunk_rows)
    for span in split(slice(0, column.shape[0]), step):
        yield span.start, column.read_rows(span)[:, 0]


def _is_mask(entry: Entry, column: Matrix) -> bool:
    """Booleans, or more zeros and ones than a set of indices could hold."""
    parts = (part for _, part in _values(column))
    return entry.dtype.kind == "b" or (entry.size > 2 and all(((part == 0) | (part == 1)).all() for part in parts))


def _row_numbers(files: Files, arrays: list[Named], layout: Layout, one_based: bool) -> Iterator[Array]:
    """Counted from 0, in batches."""
    (name, entry), rows = arrays[0], layout.rows
    if not entry.size:
        return
    column = as_matrix(name, entry, ())
    if _is_mask(entry, column):
        if entry.size != rows and len(layout.variables) == len(layout.variables[0].shape) == 1:
            raise QdeimError(f"{name}: the mask of 0 and 1 has {entry.size} values, but there are {rows} rows")
        yield from (start + np.flatnonzero(part) for start, part in _values(column_of(files, arrays, layout)))
        return
    if entry.long_axes > 1:
        raise QdeimError(f"{name}: has shape {entry.shape}, which is neither a list of indices nor a mask of 0 and 1")
    for _, part in _values(column):
        _check_indices(name, part, rows, one_based)
        yield part.real.astype(np.int64) - one_based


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


def _batches(
    files: Files, source: Source, role: str, basis: Matrix, layout: Layout, one_based: bool, barred: RowMask | None
) -> tuple[str, Iterable[Array]]:
    inputs = open_sources(files, source, role, plain=True)
    address, container = inputs[0]
    with reading(name := str(address)):
        records = container.records() if len(inputs) == 1 and not address.name else None
    if records:
        files.opened(address)
    if records and "index" in records:
        listed = [(name, held("", numbers(name, records["index"])))]
        rows = np.concatenate([np.empty(0, np.int64), *_row_numbers(files, listed, layout, one_based)])
        if not (column := disagreement(name, layout, records, rows)):
            return name, [rows]
        if role == "indices":
            raise QdeimError(
                f"{name}: its {column} is not that of its indices in {basis.name}; it is for another model, "
                f"or --one-based must be {'dropped' if one_based else 'added'}"
            )
    if records and (named := rows_named(files.engine, name, records, basis, layout, barred)) is not None:
        return name, [named]
    arrays = arrays_for(inputs, role, layout)
    return arrays[0][0], _row_numbers(files, arrays, layout, one_based)


def read_indices(
    files: Files,
    source: Source,
    role: str,
    basis: Matrix,
    layout: Layout,
    one_based: bool,
    barred: RowMask | None = None,
) -> tuple[str, Array]:
    """The input's name, and its distinct row numbers in the order given. No position is matched to a `barred` row."""
    name, batches = _batches(files, source, role, basis, layout, one_based, barred)
    indices = np.concatenate([np.empty(0, np.int64), *batches])
    ordered = np.sort(indices)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        raise QdeimError(f"{name}: index {repeated[0] + one_based} is repeated; each row can be used once")
    return name, indices


def read_row_mask(files: Files, source: Source, role: str, basis: Matrix, layout: Layout, one_based: bool) -> RowMask:
    name, batches = _batches(files, source, role, basis, layout, one_based, None)
    mask = RowMask(layout.rows)
    for batch in batches:
        mask.add(batch)
        files.engine.require(
            min(layout.rows, mask.count * 4096) // 2, f"{name}: a bit for each of {layout.rows:,} rows"
        )
    return mask
