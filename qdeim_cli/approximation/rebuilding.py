"""Rebuild one patch of snapshots from coefficients, and sum the squares of the error."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, double, length, shifted, split
from ..engine.sweep import may_overflow
from ..linalg.dense import adjoint, column_squares, row_squares
from ..preprocessing.offset import OffsetRows

_TILE_VALUES = 1 << 17  # a tile and its temporaries stay in the cache
_LEAST_TILE_WIDTH = 256


class Squares(NamedTuple):
    """Sums over the given values in unmasked rows, for N snapshots and v variables. The plain ones are unweighted."""

    overlap: Array  # m x N: U* W times the error
    plain: Array  # v x N, of the error
    errors: Array  # v x N
    anomalies: Array  # v x N, of the snapshots minus the mean; zero without a mean
    norms: Array  # v x N, of the snapshots
    plain_anomalies: Array  # v x N
    gaps: Array  # v x N: how many values are missing


@dataclass(frozen=True)
class Rebuilt:
    """What came of a patch. All but `squares` are there only if they were asked for."""

    squares: Squares
    fields: Array | None  # with NaN in the masked rows
    row_squares: Array | None  # of the unweighted error
    plain_overlap: Array | None  # m x N: U* times the error, without the weights


@dataclass(frozen=True)
class Operands:
    """The same rows of each matrix. A row that is masked in any of them is zero in all."""

    basis: Array
    snapshots: Array
    offset: OffsetRows
    roots: Array | None  # W^(1/2), as a column
    masked: Array
    variables: list[slice]  # the rows of each, which may be none
    left_out: Array  # the weighted rows of the basis that were zeroed here
    gaps: Array | None = None  # True where the snapshots miss a value in an unmasked row, and are zero instead

    @classmethod
    def of(
        cls,
        basis: Block,
        snapshots: Block,
        mean: Block | None,
        roots: Array | None,
        starts: Sequence[int],
        phases: Array | None = None,
    ) -> "Operands":
        """Apply every block's mask to all. `starts` has each variable's first row, and then n."""
        masked = np.zeros(len(basis.values), bool)
        for block in (basis, snapshots, mean):
            if block is not None and block.masked is not None:
                masked |= block.masked
        newly_masked = _newly_masked(basis, masked)
        left_out = basis.values[newly_masked]
        if roots is not None:
            left_out = left_out * roots[newly_masked]
        edges = np.clip(np.subtract(starts, basis.start), 0, len(masked)).tolist()
        return cls(
            basis=_zeroed(basis, masked),
            snapshots=_zeroed(snapshots, masked),
            offset=OffsetRows(None if mean is None else _zeroed(mean, masked), phases),
            roots=roots,
            masked=masked,
            variables=[slice(*pair) for pair in pairwise(edges)],
            left_out=left_out[left_out.any(axis=1)],
        )

    def with_gaps(self, missing: Array) -> "Operands":
        """Return the same operands, whose snapshots have no value where `missing` is True."""
        return replace(self, gaps=missing & ~self.masked[:, None])

    def count_present(self) -> Array:
        """Count each variable's unmasked rows."""
        return np.array([length(rows) - np.count_nonzero(self.masked[rows]) for rows in self.variables])


def _newly_masked(block: Block, masked: Array) -> Array:
    return masked if block.masked is None else masked & ~block.masked


def _zeroed(block: Block, masked: Array) -> Array:
    rows = _newly_masked(block, masked)
    if not rows.any() or not block.values[rows].any():
        return block.values
    values = block.values.copy("K")
    values[rows] = 0
    return values


@may_overflow
def rebuild(
    operands: Operands, coefficients: Array, scale: float, keep_fields: bool, by_row: bool, unweighted: bool
) -> Rebuilt:
    """Compare the snapshots with the mean plus U times the coefficients, tile by tile, in their own memory order.

    Values are multiplied by `scale` before they are squared.
    """
    snapshots = operands.snapshots
    dtype = double(operands.basis.dtype, snapshots.dtype, coefficients.dtype, operands.offset.dtype)
    by_variable = np.zeros((len(Squares._fields) - 1, len(operands.variables), snapshots.shape[1]))
    squares = Squares(np.zeros(coefficients.shape, dtype), *by_variable)
    fields = np.empty_like(snapshots, dtype) if keep_fields else None
    rows_summed = np.zeros(len(snapshots)) if by_row else None
    plain_overlap = np.zeros_like(squares.overlap) if unweighted else None
    blanking_offset = operands.offset.with_blanks(operands.masked)

    for variable, rows, columns in _tiles(operands):
        values = snapshots[rows, columns].astype(dtype, copy=False)
        anomalies = operands.offset.part(rows, columns).remove(values)
        expansion = np.empty_like(values) if fields is None else fields[rows, columns]
        np.matmul(operands.basis[rows], coefficients[:, columns], out=expansion)
        error = anomalies - expansion
        if fields is not None:
            blanking_offset.part(rows, columns).restore(expansion)
        if operands.gaps is not None:
            gaps = operands.gaps[rows, columns]
            squares.gaps[variable, columns] += gaps.sum(axis=0)
            anomalies = np.where(gaps, 0, anomalies)
            error[gaps] = 0

        roots = None if operands.roots is None else operands.roots[rows]
        squares.norms[variable, columns] += _weighted_squares(values, roots, scale)
        if operands.offset.means is not None:
            anomaly_squares = _weighted_squares(anomalies, None, scale)
            squares.plain_anomalies[variable, columns] += anomaly_squares
            if roots is not None:
                anomaly_squares = _weighted_squares(anomalies, roots, scale)
            squares.anomalies[variable, columns] += anomaly_squares
        if scale != 1:
            error *= scale
        if rows_summed is not None:
            rows_summed[rows] += row_squares(error)
        if plain_overlap is not None:
            plain_overlap[:, columns] += adjoint(operands.basis[rows]) @ error
        error_squares = _column_squares(error)
        squares.plain[variable, columns] += error_squares
        if roots is not None:
            error *= roots
            error_squares = _column_squares(error)
            error *= roots
        squares.errors[variable, columns] += error_squares
        squares.overlap[:, columns] += adjoint(operands.basis[rows]) @ error
    return Rebuilt(squares, fields, rows_summed, plain_overlap)


def _tiles(operands: Operands) -> Iterator[tuple[int, slice, slice]]:
    """Cut the patch into tiles, each within one variable."""
    height, count = operands.snapshots.shape
    width = min(count, max(_LEAST_TILE_WIDTH, _TILE_VALUES // height))
    for variable, own_rows in enumerate(operands.variables):
        for rows in split(slice(0, length(own_rows)), max(1, _TILE_VALUES // width)):
            for columns in split(slice(0, count), width):
                yield variable, shifted(rows, own_rows.start), columns


def _weighted_squares(values: Array, roots: Array | None, scale: float) -> Array:
    if scale != 1:
        values = values * scale
    return _column_squares(values if roots is None else values * roots)


def _column_squares(values: Array) -> Array:
    if values.strides[0] == values.itemsize:  # BLAS is faster on columns that lie in one piece
        return np.asarray(np.vecdot(values.T, values.T).real)
    return column_squares(values)
