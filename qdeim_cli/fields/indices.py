"""Read sets of rows, which are given as indices, as a mask, or as a table of sites."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array, Matrix, split
from ..engine.rows import RowMask
from ..errors import QdeimError
from ..formats.entry import Entry, held, reading
from ..formats.files import Files
from .axes import as_matrix
from .columns import arrays_for, column_of
from .cutting import is_cut
from .inputs import Named, Opened, Source, open_object, open_sources
from .labels import is_padded, list_site_names, match_labels, parse_heading
from .layout import Layout
from .site_tables import Records, SiteFinder, find_disagreement, kind_of_heading, parse_numbers

_BATCH = 1 << 16
_PAGE_BYTES = 4096
_FLAGS = frozenset(("0", "1", "0.0", "1.0", "true", "false"))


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
        inputs = self._open(source)
        name = str(inputs[0].address)
        records = self._read_records(inputs) or self._read_numbers_as_labels(inputs)
        if records and not self._is_table_of_flags(records):
            rows = self._read_index_column(name, records)
            if rows is None:
                warn = partial(self._files.warn_once, name)
                rows = SiteFinder(self._files.engine, self._basis, self._layout, barred, warn).find_rows(name, records)
            if rows is not None:
                return name, [rows]
            _refuse_positions(name, records)
        arrays = arrays_for(inputs, self._role, self._layout)
        return arrays[0].name, self._read_arrays(arrays)

    @cached_property
    def _site_names(self) -> list[str]:
        return list_site_names(self._layout)

    def _open(self, source: Source) -> list[Opened]:
        """Open the source. A list of texts is one of labels if any names a site, and otherwise one of paths."""
        texts = [item for item in source if isinstance(item, str)] if isinstance(source, list | tuple) else []
        if texts and match_labels(texts, self._site_names).found:
            return [open_object(self._files, source, self._role)]
        return open_sources(self._files, source, self._role, plain=True)

    def _read_numbers_as_labels(self, inputs: list[Opened]) -> Records | None:
        """Read a bare list of numbers as labels, if it names sites and cannot be indices. Warn if it can be both."""
        opened = inputs[0]
        if len(inputs) > 1 or opened.address.name or opened.container.format != "text":
            return None
        numbers = {name for name in self._site_names if name.isdecimal()}
        if not numbers:
            return None
        with reading(str(opened.address)):
            lines = list(islice(opened.container.split_lines(), len(self._site_names) + 1))
        is_list = len(lines) == 1 or all(len(line) == 1 for line in lines)
        fields = [field for line in lines for field in line if field]
        if not is_list or not all(map(str.isdecimal, fields)) or not numbers.intersection(fields):
            return None

        rows = [int(field) - self._one_based for field in fields]
        are_indices = all(0 <= row < self._layout.rows for row in rows) and not any(map(is_padded, fields))
        if not are_indices:
            self._files.opened(opened.address)
            return {"label": fields}
        if numbers.issuperset(fields) and len(set(fields)) == len(fields):
            labels = [self._site_names[row] for row in rows if row < len(self._site_names)]
            if labels != fields:
                advice = "head the list `label` if it names sites, or `index` if not"
                self._files.warn_once(str(opened.address), f"its numbers are taken as indices, not labels; {advice}")
        return None

    def _is_table_of_flags(self, records: Records) -> bool:
        """Tell whether a table is a mask: it has a label and a flag for every site, and nothing else."""
        others = [heading for heading in records if parse_heading(heading).role != "label"]
        if len(records) != 2 or len(others) != 1 or "index" in records:
            return False
        flags = [field.lower() for field in records[others[0]]]
        is_dimension = any(others[0] in variable.dimensions for variable in self._layout.variables)
        return not is_dimension and _FLAGS.issuperset(flags) and 0 < len(self._site_names) <= len(flags)

    def _read_records(self, inputs: list[Opened]) -> Records | None:
        """Read the input as text, if it is one whole table with a header."""
        address, container = inputs[0]
        if len(inputs) > 1 or address.name:
            return None
        with reading(str(address)):
            records = container.records()
        if records and container.format != "array":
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
        first = layout.variables[0]
        can_broadcast = len(layout.variables) > 1 or len(first.shape) > 1 or is_cut(first)
        has_labels = bool(entry.dimensions and self._site_names)
        if entry.size != layout.rows and not can_broadcast and not has_labels:
            raise QdeimError(f"{name}: the mask of 0 and 1 has {entry.size} values, but there are {layout.rows} rows")
        for start, flags in _read_batches(column_of(self._files, arrays, layout)):
            yield start + np.flatnonzero(flags)


def _refuse_positions(name: str, records: Records) -> None:
    """Refuse a table of positions that the model could not place, whose numbers would pass for indices."""
    kinds = set(map(kind_of_heading, records))
    if kinds >= {"latitude", "longitude"} or kinds >= {"x", "y"}:
        raise QdeimError(f"{name}: gives positions, but the model has no such coordinates; give labels or indices")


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
