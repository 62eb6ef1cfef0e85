"""Blocks of rows: how a sweep is cut into them, and the check that they hold numbers.

A *block* is the rows that one visit gets, a *read* is one or more blocks that are fetched together, and a *task* is
the reads that one thread does in a row. A row is *masked* if it is NaN in every column.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import QdeimError
from .matrix import Array, Matrix, whole_units
from .resources import MIB

_CACHE_BYTES = 4 * MIB  # fits the last-level cache, and is large enough that threads seldom wait for the GIL
_SHARED_CACHE_BYTES = 2 * MIB
LEAST_BLOCK_ROWS = 512  # fewer rows starve a product with many columns
_MAX_BLOCK_ROWS = 32768
_COLUMN_READ_ROWS = 8192
_COLUMN_READ_BYTES = 15 * MIB  # of all columns together; malloc recycles blocks up to twice this
_LONG_RUN_BYTES = 32 << 10  # a read of this size costs little more than its copying
BLOCKS_PER_TASK = 4
_TASK_BYTES = 24 * MIB
_COPIES_PER_VISIT = 6  # a block and the temporaries made from it
_VISITS_IN_BUDGET = 5  # so that two workers, with their reads, fit half of the budget
_ROW_OVERHEAD_BYTES = 16  # for a row's number and the like


@dataclass(frozen=True)
class Block:
    """Rows from `start` on. Rows that are missing throughout are zero here, and True in `masked`."""

    start: int
    values: Array
    masked: Array | None = None

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + len(self.values))

    @property
    def ids(self) -> Array:
        """The numbers of the rows."""
        return np.arange(self.start, self.start + len(self.values))

    @property
    def masked_count(self) -> int:
        return 0 if self.masked is None else int(self.masked.sum())


class NotANumber(QdeimError):
    """An entry is NaN or infinite, in a row that is not masked."""


def not_a_number(matrix: Matrix, row: int, column: int, value: complex) -> QdeimError:
    """Make the error for an entry that is NaN or infinite."""
    if np.isnan(value):
        cause = "is NaN or a missing value"
        remedy = "such snapshots out with --gaps drop, or let pod estimate the missing values with --gaps fill"
    else:
        cause = "is infinite"
        remedy = "the snapshot out with --slice"
    return NotANumber(
        f"{matrix.locate(row, column)} {cause} (counted from 0). "
        f"Only a row that is missing in every snapshot is masked; mend the value, or leave {remedy}"
    )


def _is_finite(values: Array) -> bool:
    """Tell whether all values are finite. One BLAS call settles the usual case, twice as fast as `isfinite`."""
    if values.flags.forc:
        flat = values.ravel("K")
        if np.isfinite(np.vdot(flat, flat)):
            return True
    return bool(np.isfinite(values).all())


def checked(matrix: Matrix, ids: Sequence[int] | Array, values: Array) -> tuple[Array, Array | None]:
    """Zero the masked rows among `values`, which are the rows `ids` of the matrix. Refuse other NaN and infinities.

    Return the values and the mask, which is None if no row is masked.
    """
    if matrix.known_finite or not values.size:
        return values, None
    masked = None
    starts_with_nan = np.isnan(values[:, 0])
    if starts_with_nan.any():
        masked = starts_with_nan
        if not matrix.known_sound:
            masked &= np.isnan(values).all(axis=1)
        values = _with_zero_rows(values, masked)
    if not matrix.known_sound:
        _require_finite(matrix, ids, values)
    return values, masked


def _with_zero_rows(values: Array, zeroed: Array) -> Array:
    """Copy the values, with some rows zero. Clearing bits is several times faster than `np.where`."""
    if values.dtype.kind == "c":
        return np.where(zeroed[:, None], 0, values)
    bits = np.dtype(f"i{values.itemsize}")
    kept = np.where(zeroed, 0, -1).astype(bits)
    return np.asarray((values.view(bits) & kept[:, None]).view(values.dtype))


def _require_finite(matrix: Matrix, ids: Sequence[int] | Array, values: Array) -> None:
    if not _is_finite(values):
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise not_a_number(matrix, ids[row], column, values[row, column])


class Needs(NamedTuple):
    """What a sweep's visits ask of their blocks."""

    stored: bool = False  # they take values in the matrix's `stored_dtype`
    least_rows: int = LEAST_BLOCK_ROWS  # the fewest rows on which they run at full speed
    row_bytes: int = 0  # the width of what they compute, if that is wider than their blocks


class SweepPlan(NamedTuple):
    """Rows per visit, per read and per task. In one process they do not depend on threads, so nor does rounding."""

    block_rows: int
    read_rows: int
    task_rows: int
    worker_bytes: int  # the memory that one thread needs


def chunk_row_fits(matrix: Matrix, memory: int) -> bool:
    """Tell whether a full row of chunks can be decoded at once."""
    return matrix.storage.chunk_rows == 1 or matrix.storage.chunk_rows * matrix.row_bytes <= memory // 8


def reads_short_runs(matrix: Matrix) -> bool:
    """Tell whether a sweep would read the matrix in pieces so short that asking costs more than copying."""
    if not matrix.storage.by_column:
        return False
    rows, columns = matrix.shape
    fits_one_read = rows * matrix.stored_row_bytes <= _COLUMN_READ_BYTES
    return not fits_one_read and columns * _LONG_RUN_BYTES > _COLUMN_READ_BYTES


def block_rows(row_bytes: int, memory: int, least: int, cache_bytes: int = _CACHE_BYTES) -> int:
    """Count the rows of a block: as many as fit the cache, but at least `least` if the budget allows."""
    row_bytes += _ROW_OVERHEAD_BYTES
    wanted = max(cache_bytes // row_bytes, least)
    affordable = memory // (_VISITS_IN_BUDGET * _COPIES_PER_VISIT * row_bytes)
    return max(1, min(wanted, _MAX_BLOCK_ROWS, affordable))


def plan_sweep(matrices: Sequence[Matrix], memory: int, needs: Needs, crowded: bool = False) -> SweepPlan:
    """Cut a sweep into blocks, reads and tasks.

    `crowded`: single-threaded ranks compete for one cache and not for a GIL, so smaller blocks are faster.
    """
    read_row_bytes = sum(matrix.stored_row_bytes if needs.stored else matrix.row_bytes for matrix in matrices)
    visit_row_bytes = max(read_row_bytes, needs.row_bytes)
    cache_bytes = _SHARED_CACHE_BYTES if crowded else _CACHE_BYTES
    block = block_rows(visit_row_bytes, memory, needs.least_rows, cache_bytes)

    read = _read_rows(matrices, memory, block, read_row_bytes)
    blocks_per_read = math.ceil(read / block)
    block = math.ceil(read / blocks_per_read)  # so that a read does not end in a sliver

    # Blocks that outgrow the cache are work enough in smaller numbers, and then share out more evenly.
    blocks_per_task = max(1, min(BLOCKS_PER_TASK, _TASK_BYTES // (block * read_row_bytes)))
    task = whole_units(blocks_per_task * block, read)

    read_bytes = read * read_row_bytes
    visit_bytes = _COPIES_PER_VISIT * block * (visit_row_bytes + _ROW_OVERHEAD_BYTES)
    return SweepPlan(block_rows=block, read_rows=read, task_rows=task, worker_bytes=2 * read_bytes + visit_bytes)


def _read_rows(matrices: Sequence[Matrix], memory: int, block: int, row_bytes: int) -> int:
    """Count the rows of a read: a block, or several where a file is stored by column, in whole chunks."""
    rows = block
    if any(matrix.storage.is_plain_by_column for matrix in matrices):
        affordable = min(memory // 16, _COLUMN_READ_BYTES) // row_bytes
        rows = whole_units(min(_COLUMN_READ_ROWS, affordable), block)
    return whole_units(rows, max(matrix.storage.chunk_rows for matrix in matrices))
