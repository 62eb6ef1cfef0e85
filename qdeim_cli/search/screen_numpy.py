"""The kernel's twin, for installations without it: single precision, through BLAS.

Floats need no common scale, so its rows are not divided by their norms.
"""

from functools import lru_cache

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares
from .screens import HEADER_WORDS, SMALLEST_SQUARE, Program, Screen, halves

_GROUP = 24  # running sums are small triangular GEMMs of this order, which beat both cumsum and one large GEMM


class NumpyScreen(Screen):
    lanes, noise = 1, 5e-7

    def words(self, reals: int) -> int:
        return HEADER_WORDS + reals

    def row_error(self, reals: int) -> float:
        return (reals + 8) * 2.0**-24

    def rounded(self, directions: Array) -> tuple[Array, Array]:
        return (single := directions.astype(np.float32)), single

    def pack(self, values: Array, first_row: int, tiles: Array) -> None:
        rows = tiles[:, :, 0].view(np.float32)
        rows[:, HEADER_WORDS:] = values
        rows[:, 0] = squares = row_squares(rows[:, HEADER_WORDS:])
        if len(tiny := np.flatnonzero(squares < 1e6 * SMALLEST_SQUARE)):
            rows[tiny, 0] = np.maximum(row_squares(values[tiny]), SMALLEST_SQUARE) * values[tiny].any(axis=1)
        tiles[:, 1:HEADER_WORDS, 0] = halves(np.arange(first_row, first_row + len(values)))

    def tiled(self, rows: Array) -> Array:
        """Column by column, since a working set meets one direction at a time."""
        tiles = np.empty(rows.shape, np.int32, "F")
        for start in range(0, len(rows), 512):  # within the cache
            tiles[start : start + 512] = rows[start : start + 512]
        return tiles[:, :, None]

    def scores(self, tiles: Array, program: Program) -> Array:
        rows, (_, _, weight, offset, constant, _) = tiles[:, :, 0].view(np.float32), program.coefficients
        squares, rows = rows[:, 0].copy(), rows[:, HEADER_WORDS:]
        if not (weight.any() or constant.any()):
            return np.asarray(offset.max() * squares)
        if tiles.flags.c_contiguous and len(weight) > 32:
            np.vdot(tiles.view(np.float32), tiles.view(np.float32))  # into the cache, faster than GEMM would
        values = _weighted_totals(rows, program) if weight.any() else np.zeros((len(weight), len(rows)), np.float32)
        if program.slopes is None and not constant.any():  # the offsets are then only margins, and small
            return np.asarray((values.max(axis=0) + offset.max() * squares) * (squares > 0))
        if not (tested := (weight != 0) | (constant != 0)).all():
            values = values[tested]
        values += np.column_stack([offset, constant])[tested] @ np.stack([squares, np.ones_like(squares)])
        if program.slopes is not None:
            entries = np.square(rows[:, : program.slopes.shape[1] << program.pairs])
            values /= _least_product(
                program.slopes[tested], entries[:, ::2] + entries[:, 1::2] if program.pairs else entries
            )
        return np.asarray(np.maximum(values.max(axis=0), 0) * (squares > 0))


def _weighted_totals(rows: Array, program: Program) -> Array:
    """directions x rows."""
    directions, groups = _prepared(program)
    values = np.empty((len(directions) + 1, len(rows)), np.float32)
    rows = rows[:, : directions.shape[1]]
    if len(directions) <= 32 and rows.strides[1] == 4:  # in this order BLAS reads the rows several times faster
        np.square((rows @ directions.T).T, out=values[1:])
    else:
        np.square(np.matmul(directions, rows.T, out=values[1:]), out=values[1:])
    values[0] = 0
    for span, summing in groups:  # each moves up a line, and leaves its last total for the next
        values[span] = summing @ values[span]
    return values[:-1] if groups else values[1:]


@lru_cache(1)
def _prepared(program: Program) -> tuple[Array, list[tuple[slice, Array]]]:
    """The scaled directions; and matrices that turn a total and a group of squares into weighted totals and a total."""
    scale, carry, weight = program.coefficients[:3]
    if not carry.any():
        return (scale * np.sqrt(weight))[:, None] * program.directions, []
    run, groups = np.append(0, np.cumsum(carry == 0)), []
    for start in range(0, len(scale), _GROUP):
        span = slice(start, start + _GROUP + 1)
        totals = np.tril(run[span, None] == run[span])[1:]
        groups.append((span, np.vstack([totals * weight[start : start + _GROUP, None], totals[-1]]).astype(np.float32)))
    return scale[:, None] * program.directions, groups


def _least_product(slopes: Array, entries: Array) -> Array:
    """log(1 + x) >= 2x / (2 + x) and Cauchy-Schwarz bound prod(1 + slopes entries) from below, by two GEMMs."""
    linear, quadratic = slopes @ entries.T, np.square(slopes) @ np.square(entries).T
    return np.asarray(np.fmax(np.exp(0.9999 * linear / (1 + quadratic / (2 * linear + 1e-37))), 1 + linear))
