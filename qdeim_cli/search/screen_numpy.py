"""The kernel's twin, for installations without it: single precision, through BLAS.

Floats need no common scale, so its rows are not divided by their norms.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..engine.matrix import Array
from ..linalg.dense import row_squares
from .screens import HEADER_WORDS, SMALLEST_SQUARE, Program, RoundedDirections, Screen, halves_of

_SUM_ORDER = 24  # running sums are small triangular GEMMs of this order, which beat both cumsum and one large GEMM
_FEW_DIRECTIONS = 32
_CACHED_ROWS = 512


class _RunningSum(NamedTuple):
    """`matrix` turns some `lines`, a total and then squares, into their weighted totals and then the last total."""

    lines: slice
    matrix: Array


class NumpyScreen(Screen):
    """Packs each row in single precision, as a tile of its own."""

    lanes = 1
    noise = 5e-7

    def words(self, reals: int) -> int:
        return HEADER_WORDS + reals

    def row_error(self, reals: int) -> float:
        return (reals + 8) * 2.0**-24

    def round_directions(self, directions: Array) -> RoundedDirections:
        single = directions.astype(np.float32)
        return RoundedDirections(stored=single, values=single)

    def pack(self, values: Array, first_row: int, tiles: Array) -> None:
        rows = tiles[:, :, 0].view(np.float32)
        rows[:, HEADER_WORDS:] = values
        squares = row_squares(rows[:, HEADER_WORDS:])
        tiny = np.flatnonzero(squares < 1e6 * SMALLEST_SQUARE)
        if len(tiny):
            exact = np.maximum(row_squares(values[tiny]), SMALLEST_SQUARE)
            squares[tiny] = np.where(values[tiny].any(axis=1), exact, 0)
        rows[:, 0] = squares
        tiles[:, 1:HEADER_WORDS, 0] = halves_of(np.arange(first_row, first_row + len(values)))

    def tiled(self, rows: Array) -> Array:
        """Make tiles that are stored column by column, since a working set meets one direction at a time."""
        tiles = np.empty(rows.shape, np.int32, "F")
        for start in range(0, len(rows), _CACHED_ROWS):
            tiles[start : start + _CACHED_ROWS] = rows[start : start + _CACHED_ROWS]
        return tiles[:, :, None]

    @np.errstate(over="ignore", invalid="ignore")  # a damping may pass single precision, as in the kernel
    def scores(self, tiles: Array, program: Program) -> Array:
        packed = tiles[:, :, 0].view(np.float32)
        squares = packed[:, 0].copy()
        rows = packed[:, HEADER_WORDS:]
        terms = program.coefficients
        has_weights = terms.weight.any()
        has_constants = terms.constant.any()
        if not (has_weights or has_constants):
            return np.asarray(terms.offset.max() * squares)

        if tiles.flags.c_contiguous and len(terms.weight) > _FEW_DIRECTIONS:
            np.vdot(tiles.view(np.float32), tiles.view(np.float32))  # into the cache, faster than GEMM would
        if has_weights:
            values = _weighted_totals(rows, program)
        else:
            values = np.zeros((len(terms.weight), len(rows)), np.float32)
        is_usable = squares > 0
        if program.slopes is None and not has_constants:  # the offsets are then only margins, and small
            return np.asarray((values.max(axis=0) + terms.offset.max() * squares) * is_usable)

        is_tested = (terms.weight != 0) | (terms.constant != 0)
        if not is_tested.all():
            values = values[is_tested]
        values += np.column_stack([terms.offset, terms.constant])[is_tested] @ np.stack(
            [squares, np.ones_like(squares)]
        )
        if program.slopes is not None:
            entries = _squared_entries(rows, program.slopes.shape[1], program.is_complex)
            values /= _bound_damping(program.slopes[is_tested], entries)
        return np.asarray(np.maximum(values.max(axis=0), 0) * is_usable)


def _weighted_totals(rows: Array, program: Program) -> Array:
    """Compute the program's weight times total, directions x rows."""
    directions, running_sums = _prepare(program)
    rows = rows[:, : directions.shape[1]]
    lines = np.empty((len(directions) + 1, len(rows)), np.float32)  # the first is the total to start from
    lines[0] = 0
    squares = lines[1:]
    if len(directions) <= _FEW_DIRECTIONS and rows.strides[1] == rows.itemsize:
        np.square((rows @ directions.T).T, out=squares)  # in this order BLAS reads the rows several times faster
    else:
        np.matmul(directions, rows.T, out=squares)
        np.square(squares, out=squares)
    if not running_sums:
        return squares
    for running in running_sums:  # each moves up a line, and leaves its last total for the next
        lines[running.lines] = running.matrix @ lines[running.lines]
    return lines[:-1]


@lru_cache(1)
def _prepare(program: Program) -> tuple[Array, list[_RunningSum]]:
    """Return the scaled directions, and the running sums. If nothing is summed, the directions hold the weights."""
    terms = program.coefficients
    if not terms.carry.any():
        return (terms.scale * np.sqrt(terms.weight))[:, None] * program.directions, []
    total_of_line = np.append(0, np.cumsum(terms.carry == 0))
    running_sums = []
    for start in range(0, len(terms.scale), _SUM_ORDER):
        lines = slice(start, start + _SUM_ORDER + 1)
        totals = np.tril(total_of_line[lines, None] == total_of_line[lines])[1:]
        weighted = totals * terms.weight[start : start + _SUM_ORDER, None]
        running_sums.append(_RunningSum(lines, np.vstack([weighted, totals[-1]]).astype(np.float32)))
    return terms.scale[:, None] * program.directions, running_sums


def _squared_entries(rows: Array, count: int, is_complex: bool) -> Array:
    """Return |a_k|^2 for the first `count` entries of each row a."""
    if not is_complex:
        return np.square(rows[:, :count])
    parts = np.square(rows[:, : 2 * count])
    return np.asarray(parts[:, ::2] + parts[:, 1::2])


def _bound_damping(slopes: Array, entries: Array) -> Array:
    """Bound prod(1 + slopes entries) from below in two GEMMs, by log(1 + x) >= 2x / (2 + x) and Cauchy-Schwarz."""
    linear = slopes @ entries.T
    quadratic = np.square(slopes) @ np.square(entries).T
    logarithm = 0.9999 * linear / (1 + quadratic / (2 * linear + 1e-37))
    return np.asarray(np.fmax(np.exp(logarithm), 1 + linear))
