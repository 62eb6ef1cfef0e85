"""Weights that give each variable, or each row, an equal say in the modes."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, Storage
from ..engine.store import Staged, Store
from ..engine.sweep import Engine, may_overflow
from ..engine.views import View
from ..linalg.dense import EPS, row_squares
from ..linalg.inner_product import InnerProduct
from .centring import centre_rows

STANDARDS = ("variable", "row")
_UNLIKE = 100  # a variable this many times smaller than another has no say in the modes
_SAFE_SQUARES = (1e-250, 1e300)  # sums of squares between these have lost nothing, even after centring
_LARGEST_EXPONENT = 153  # of a size whose inverse square is a normal double
_EASY_EXPONENT = 100  # of a size that leaves room for the products of a POD


class Standardized(NamedTuple):
    inner: InnerProduct
    warnings: list[str]


class _Extremes(NamedTuple):
    """The least and the greatest of the sizes that are not zero."""

    least: float
    greatest: float


class _ComputedColumn(Matrix):
    """A column that is computed from the row numbers."""

    def __init__(self, snapshots: Matrix, compute: Callable[[Array], Array]) -> None:
        super().__init__(snapshots.name, (snapshots.shape[0], 1), float, Storage())
        self._compute = compute

    def read(self, rows: slice, columns: slice) -> Array:
        return self.take(np.arange(rows.start, rows.stop))

    def take(self, rows: Array) -> Array:
        return self._compute(rows).reshape(-1, 1)


class _InverseSquares(View):
    """(unit / size)^2 for a column of sizes."""

    def __init__(self, sizes: Matrix, unit: float) -> None:
        super().__init__(sizes)
        self._unit = unit

    def read(self, rows: slice, columns: slice) -> Array:
        return _invert_squares(self.source.read(rows, columns), self._unit)

    def take(self, rows: Array) -> Array:
        return _invert_squares(self.source.take(rows), self._unit)


def standardize(
    engine: Engine, snapshots: Matrix, starts: Sequence[int], inner: InnerProduct, center: bool, by: str
) -> Standardized:
    """Divide the weights by each variable's squared size, or by each row's variance. What never varies gets 0.

    `starts` has each variable's first row, and then n. Weights that no double could hold get a common factor.
    """
    inner.require_diagonal("--standardize")
    sizes: Matrix
    if by == "variable":
        by_variable = measure_variables(engine, snapshots, starts, inner, center)
        extremes = _find_extremes(by_variable)
        sizes = _ComputedColumn(snapshots, lambda rows: by_variable[_variables_of(rows, starts)])
    else:
        store = Store(engine, snapshots, 1, np.dtype(float))

        def visit(block: Block) -> _Extremes:
            deviations = _row_deviations(block.values)
            store.write(block.start, deviations)
            return _find_extremes(deviations)

        extremes = _Extremes(*engine.sweep("Variances", [snapshots], visit, _join_extremes))
        afresh = _ComputedColumn(snapshots, lambda rows: _row_deviations(snapshots.take(rows)))  # for other ranks' rows
        sizes = Staged(afresh, store)

    exponent = _choose_exponent(extremes)
    unit = 10.0**exponent
    warnings = []
    if exponent:
        warnings.append(
            f"the weights of --standardize would not fit double precision, so they are multiplied by 1e{2 * exponent}, "
            f"the singular values by 1e{exponent}, and the modes by 1e{-exponent}"
        )
    if extremes.least < unit * 10.0**-_LARGEST_EXPONENT:
        warnings.append(f"a {by} of size {extremes.least:.3g} is too small beside the others, and gets the weight 0")
    return Standardized(inner.rescaled(_InverseSquares(sizes, unit)), warnings)


def _find_extremes(sizes: Array) -> _Extremes:
    return _Extremes(float(sizes.min(initial=math.inf, where=sizes > 0)), float(sizes.max()))


def _join_extremes(first: _Extremes, second: _Extremes) -> _Extremes:
    least, greatest = zip(first, second, strict=True)  # from another rank, they come as plain tuples
    return _Extremes(min(least), max(greatest))


def _choose_exponent(extremes: _Extremes) -> int:
    """Choose the power of ten that sizes are measured in. It is 0 wherever that will do."""
    if not 0 < extremes.greatest < math.inf:
        return 0
    low = math.log10(extremes.least)
    high = math.log10(extremes.greatest)
    if max(-low, high) <= _LARGEST_EXPONENT:
        return 0
    if high - low <= 2 * _EASY_EXPONENT:
        return round((low + high) / 2)
    return 0 if abs(high) <= _EASY_EXPONENT else int(high)  # the smallest cannot be served


def measure_variables(
    engine: Engine, snapshots: Matrix, starts: Sequence[int], inner: InnerProduct, center: bool
) -> Array:
    """Find each variable's size: the root of its weighted sum of squares, per snapshot."""

    def visit(block: Block, weights: Block | None = None) -> Array:
        norms = _row_norms(block.values, center)
        roots = inner.roots_in_block(weights, block)
        if roots is not None:
            norms *= roots[:, 0]
        edges = np.clip(np.subtract(starts, block.start), 0, len(norms))
        return np.array([norm_at_any_scale(norms[start:stop]) for start, stop in pairwise(edges)])

    matrices = [snapshots] if inner.column is None else [snapshots, inner.column]
    norms: Array = engine.sweep("Sizes", matrices, visit, lambda first, second: np.hypot(first, second))
    return np.asarray(norms / math.sqrt(snapshots.shape[1]))


def norm_at_any_scale(sizes: Array) -> float:
    """Return the 2-norm of a vector that is not negative, even if its squares would overflow or vanish."""
    peak = float(sizes.max(initial=0))
    if not 0 < peak < math.inf:
        return peak
    return peak * float(np.linalg.norm(sizes / peak))


@may_overflow
def warn_of_unlike_sizes(names: Sequence[str], sizes: Array, remedy: str) -> str | None:
    """Return a warning if one variable is so small that the modes will ignore it."""
    largest = int(sizes.argmax())
    smallest = int(np.where(sizes > 0, sizes, np.inf).argmin())
    if not sizes[smallest] or sizes[largest] < _UNLIKE * sizes[smallest]:
        return None
    return (
        f"'{names[largest]}' is {sizes[largest] / sizes[smallest]:.3g} times the size of '{names[smallest]}', "
        f"which the modes will ignore; {remedy}"
    )


def _variables_of(rows: Array, starts: Sequence[int]) -> Array:
    return np.asarray(np.searchsorted(starts, rows, "right") - 1)


def _invert_squares(sizes: Array, unit: float) -> Array:
    has_weight = (sizes > 0) & (sizes >= unit * 10.0**-_LARGEST_EXPONENT)
    return np.asarray(np.divide(unit, sizes, out=np.zeros_like(sizes), where=has_weight) ** 2)


def _row_deviations(values: Array) -> Array:
    """Return the standard deviations of k x N values, as a column."""
    return np.asarray(_row_norms(np.nan_to_num(values), center=True) / math.sqrt(values.shape[1]))[:, None]


@may_overflow
def _row_norms(values: Array, center: bool) -> Array:
    """Find each row's norm. Rows whose squares overflow or vanish are measured again, scaled."""
    squares = row_squares(values)
    norms = _norms_from_squares(values, squares, center)
    low, high = _SAFE_SQUARES
    is_safe = (squares > low) & (squares < high)
    unsafe = values[~is_safe]
    if unsafe.any():  # masked rows are zero, and need nothing
        peaks = np.maximum(abs(unsafe).max(axis=1), np.finfo(float).tiny)
        _, exponents = np.frexp(peaks)
        scaled = unsafe * np.ldexp(1.0, -exponents)[:, None]  # by powers of two, which round nothing
        norms[~is_safe] = np.ldexp(_norms_from_squares(scaled, row_squares(scaled), center), exponents)
    return norms


def _norms_from_squares(values: Array, squares: Array, center: bool) -> Array:
    """Take the rows' norms. After centring, what is left of a constant row is rounding, and counts as 0."""
    if not center:
        return np.asarray(np.sqrt(squares))
    energies = row_squares(centre_rows(values).values)
    return np.asarray(np.sqrt(np.where(energies <= (16 * EPS) ** 2 * squares, 0, energies)))
