"""The weights of rows: from a file, from the cells' areas, or to give variables and rows an equal say."""

import os
from functools import cached_property

import numpy as np

from ..engine.blocks import Block
from ..engine.matrix import Array, Matrix, Sparse, split
from ..engine.store import Staged, Store
from ..engine.sweep import Engine
from ..engine.views import View, root_weights
from ..errors import QdeimError
from ..formats.cf import named_in
from ..formats.files import Files
from ..linalg.dense import EPS, row_squares
from .axes import as_matrix
from .columns import Computed, arrays_for, column_of, per_variable
from .inputs import Source, open_sources
from .joining import ROWS, joined
from .layout import Coordinate, Layout, Variable

STANDARDS = ("variable", "row")
_SINGLE_ROUNDING = 1e-6
_UNLIKE = 100


def read_weights(files: Files, source: Source | None, layout: Layout, allow_mass_matrix: bool = False) -> Matrix | None:
    """A column of weights, or a `Sparse` mass matrix."""
    if source is None:
        return None
    if isinstance(source, str) and source == "area" and not os.path.exists(source):
        return _Clipped(joined([_areas(files, variable) for variable in layout.variables], ROWS))
    arrays = arrays_for(open_sources(files, source, "weights"), "weights", layout)
    (name, entry), rows = arrays[0], layout.rows
    if entry.shape == (rows, rows) and rows > 1:
        if not allow_mass_matrix:
            raise QdeimError(
                f"{name}: only `pod` and `reduce` take a mass matrix; give a vector here, such as its row sums"
            )
        return _sparse(files, as_matrix(name, entry, (1,)))
    weights = column_of(files, arrays, layout)
    if weights.dtype.kind == "c":
        raise QdeimError(f"{name}: weights must be real and positive, not complex")
    return _Clipped(weights)


def _sparse(files: Files, matrix: Matrix) -> Matrix:
    if isinstance(matrix, Sparse):
        return matrix
    from scipy.sparse import csr_array

    files.require_room(matrix.name, 4 * matrix.shape[0] * matrix.row_bytes, "store it as a sparse matrix")
    sparse = Sparse(csr_array(matrix.read_rows(slice(0, matrix.shape[0]))), matrix.name)
    sparse.precision = matrix.precision
    return sparse


class _Clipped(View):
    """The cosine of a pole, in single precision, is a little below zero."""

    @cached_property
    def _lowest(self) -> float:
        spans = split(slice(0, self.shape[0]), 1 << 16)
        return -_SINGLE_ROUNDING * max(np.nanmax(self.source.read_rows(span), initial=0) for span in spans)

    def _clipped(self, values: Array) -> Array:
        return np.where((values < 0) & (values >= self._lowest), 0, values) if (values < 0).any() else values

    def read(self, rows: slice, columns: slice) -> Array:
        return self._clipped(self.source.read(rows, columns))

    def take(self, rows: Array) -> Array:
        return self._clipped(self.source.take(rows))


def _areas(files: Files, variable: Variable) -> Matrix:
    measures = named_in(variable, "cell_measures")  # type: ignore[arg-type]
    if found := [entry for name in measures for entry in variable.companions() if entry.name == name]:
        area = Coordinate(min(found, key=lambda entry: "area" not in entry.name.lower()))
        return Computed(area.name, variable.size, lambda rows: variable.at(area, rows))
    if (latitude := variable.coordinate("latitude")) is None:
        raise QdeimError(
            f"--weights area needs latitudes or cell areas, and '{variable.name}' has neither; give a file of weights"
        )
    axes = [latitude, *filter(None, [variable.coordinate("longitude")])]
    if not all(map(_is_regular, axes)) or len({axis.dimensions for axis in axes}) < len(axes):
        files.warn_once(variable.name, "the grid is not regular, so cos(latitude) only approximates its cells' areas")

    def cosines(rows: Array) -> Array:
        degrees = variable.at(latitude, rows)
        return np.where(np.abs(degrees) == 90, 0, np.cos(np.deg2rad(degrees)))

    return Computed(f"cos({latitude.name})", variable.size, cosines)


def _is_regular(axis: Coordinate) -> bool:
    if len(axis.dimensions) > 1:
        return False
    steps = np.abs((np.diff(axis.take(np.arange(min(axis.entry.size, 1 << 20)))) + 180) % 360 - 180)
    return not len(steps) or bool(np.ptp(steps) <= 0.02 * steps.max())


def _row_energies(values: Array, center: bool) -> Array:
    """Each row's sum of squares. After centring, what is left of a constant row is rounding, and counts as 0."""
    if not center:
        return row_squares(values)
    energies = row_squares(values - values.mean(axis=1, keepdims=True))
    return np.where(energies <= (16 * EPS) ** 2 * row_squares(values), 0, energies)


def variable_sizes(engine: Engine, matrix: Matrix, layout: Layout, weights: Matrix | None, center: bool) -> Array:
    """The root of each variable's weighted sum of squares, per snapshot."""

    def visit(block: Block, own: Block | None = None) -> Array:
        energies = _row_energies(block.values, center)
        if weights and own:
            energies *= root_weights(weights.name, own.values, block.values, block.start)[:, 0] ** 2
        return np.bincount(np.searchsorted(layout.starts, block.ids, "right") - 1, energies, len(layout.variables))

    return np.sqrt(engine.sweep("Sizes", [matrix, weights] if weights else [matrix], visit) / matrix.shape[1])


def warning_about_sizes(layout: Layout, sizes: Array) -> str | None:
    small, large = (layout.variables[place].name for place in (np.where(sizes, sizes, np.inf).argmin(), sizes.argmax()))
    if (ratio := sizes.max() / sizes[sizes > 0].min(initial=np.inf)) < _UNLIKE:
        return None
    return (
        f"'{large}' is {ratio:.3g} times the size of '{small}', which the modes will ignore; add --standardize variable"
    )


def standardized(
    engine: Engine, matrix: Matrix, layout: Layout, weights: Matrix | None, center: bool, by: str
) -> Matrix:
    """The weights, divided by each variable's squared size or by each row's variance. What never varies gets 0."""
    if by == "variable":
        sizes = variable_sizes(engine, matrix, layout, weights, center)
        factors = per_variable(
            matrix.name, layout, list(np.divide(1, sizes**2, out=np.zeros_like(sizes), where=sizes > 0))
        )
    else:

        def inverse_variances(values: Array) -> Array:
            energies = _row_energies(np.nan_to_num(values), center=True)
            return np.divide(values.shape[1], energies, out=np.zeros_like(energies), where=energies > 0)[:, None]

        store = Store(engine, matrix, 1, np.dtype(float))
        engine.sweep("Variances", [matrix], lambda block: store.write(block.start, inverse_variances(block.values)))
        factors = Staged(Computed(matrix.name, layout.rows, lambda rows: inverse_variances(matrix.take(rows))), store)
    return (
        Computed(weights.name, layout.rows, lambda rows: weights.take(rows) * factors.take(rows))
        if weights
        else factors
    )
