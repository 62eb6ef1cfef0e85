"""Weights that give each variable, or each row, an equal say in the modes."""

from collections.abc import Callable, Sequence

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, Storage
from ..engine.store import Staged, Store
from ..engine.sweep import Engine
from ..linalg.dense import EPS, row_squares
from ..linalg.inner_product import InnerProduct
from .centring import centre_rows

STANDARDS = ("variable", "row")
_UNLIKE = 100  # a variable this many times smaller than another has no say in the modes


class _ComputedColumn(Matrix):
    """A column that is computed from the row numbers."""

    def __init__(self, snapshots: Matrix, compute: Callable[[Array], Array]) -> None:
        super().__init__(snapshots.name, (snapshots.shape[0], 1), float, Storage())
        self._compute = compute

    def read(self, rows: slice, columns: slice) -> Array:
        return self.take(np.arange(rows.start, rows.stop))

    def take(self, rows: Array) -> Array:
        return self._compute(rows).reshape(-1, 1)


def standardize(
    engine: Engine, snapshots: Matrix, starts: Sequence[int], inner: InnerProduct, center: bool, by: str
) -> InnerProduct:
    """Divide the weights by each variable's squared size, or by each row's variance. What never varies gets 0.

    `starts` has each variable's first row, and then n.
    """
    inner.require_diagonal("--standardize")
    if by == "variable":
        factors = _invert(measure_variables(engine, snapshots, starts, inner, center) ** 2)
        return inner.rescaled(_ComputedColumn(snapshots, lambda rows: factors[_variables_of(rows, starts)]))

    store = Store(engine, snapshots, 1, np.dtype(float))
    engine.sweep("Variances", [snapshots], lambda block: store.write(block.start, _inverse_variances(block.values)))
    afresh = _ComputedColumn(snapshots, lambda rows: _inverse_variances(snapshots.take(rows)))  # for other ranks' rows
    return inner.rescaled(Staged(afresh, store))


def measure_variables(
    engine: Engine, snapshots: Matrix, starts: Sequence[int], inner: InnerProduct, center: bool
) -> Array:
    """Find each variable's size: the root of its weighted sum of squares, per snapshot."""

    def visit(block: Block, weights: Block | None = None) -> Array:
        energies = _row_energies(block.values, center)
        roots = inner.roots_in_block(weights, block)
        if roots is not None:
            energies *= roots[:, 0] ** 2
        return np.bincount(_variables_of(block.ids, starts), energies, len(starts) - 1)

    matrices = [snapshots] if inner.column is None else [snapshots, inner.column]
    return np.sqrt(engine.sweep("Sizes", matrices, visit) / snapshots.shape[1])


def warn_of_unlike_sizes(names: Sequence[str], sizes: Array) -> str | None:
    """Return a warning if one variable is so small that the modes will ignore it."""
    largest = int(sizes.argmax())
    smallest = int(np.where(sizes > 0, sizes, np.inf).argmin())
    if not sizes[smallest] or sizes[largest] < _UNLIKE * sizes[smallest]:
        return None
    return (
        f"'{names[largest]}' is {sizes[largest] / sizes[smallest]:.3g} times the size of '{names[smallest]}', "
        "which the modes will ignore; add --standardize variable"
    )


def _variables_of(rows: Array, starts: Sequence[int]) -> Array:
    return np.asarray(np.searchsorted(starts, rows, "right") - 1)


def _invert(values: Array) -> Array:
    return np.asarray(np.divide(1, values, out=np.zeros_like(values), where=values > 0))


def _inverse_variances(values: Array) -> Array:
    energies = _row_energies(np.nan_to_num(values), center=True)
    return np.asarray(values.shape[1] * _invert(energies))[:, None]


def _row_energies(values: Array, center: bool) -> Array:
    """Sum each row's squares. After centring, what is left of a constant row is rounding, and counts as 0."""
    if not center:
        return row_squares(values)
    energies = row_squares(centre_rows(values).values)
    return np.where(energies <= (16 * EPS) ** 2 * row_squares(values), 0, energies)
