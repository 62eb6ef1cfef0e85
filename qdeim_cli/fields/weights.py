"""The inner product that --weights names: a weight for each row or site, the cells' areas, or a mass matrix."""

import os
import posixpath
import re
from functools import cached_property

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse, split
from ..engine.views import View
from ..errors import QdeimError
from ..formats.cf import attribute
from ..formats.files import Files
from ..linalg.inner_product import IDENTITY, InnerProduct, MassMatrix, RowWeights
from .axes import as_matrix
from .columns import Computed, arrays_for, column_of
from .cutting import find_whole_grid, is_cut
from .inputs import Source, open_sources
from .joining import ROWS, joined
from .layout import Coordinate, Layout, Variable

_MEASURE = re.compile(r"(?:(\w+):\s*)?(\S+)")  # as in `area: areacello`
_SINGLE_ROUNDING = 1e-6
_REGULAR_SPACING = 0.02  # how much the steps of a regular axis may differ


def read_weights(files: Files, source: Source | None, layout: Layout, allow_mass_matrix: bool = False) -> InnerProduct:
    """Open the inner product for fields on this layout. Without a source it is the plain one."""
    if source is None:
        return IDENTITY
    if isinstance(source, str) and source == "area" and not os.path.exists(source):
        return RowWeights(_Clipped(joined([_areas(files, variable) for variable in layout.variables], ROWS)))

    arrays = arrays_for(open_sources(files, source, "weights"), "weights", layout)
    name, entry = arrays[0]
    if layout.rows > 1 and entry.shape == (layout.rows, layout.rows):
        if not allow_mass_matrix:
            raise QdeimError(
                f"{name}: only `pod` and `reduce` take a mass matrix; give a vector here, such as its row sums"
            )
        return MassMatrix(_sparse(files, as_matrix(name, entry, (1,))))
    if allow_mass_matrix and any(map(is_cut, layout.variables)):
        whole, rows = find_whole_grid(layout)
        if entry.shape == (whole.rows, whole.rows):
            matrix = _sparse(files, as_matrix(name, entry, (1,)))
            in_region = Sparse(matrix.values[rows][:, rows], name)
            in_region.precision = matrix.precision
            return MassMatrix(in_region)
    weights = column_of(files, arrays, layout)
    if weights.dtype.kind == "c":
        raise QdeimError(f"{name}: weights must be real and positive, not complex")
    return RowWeights(_Clipped(weights))


def _sparse(files: Files, matrix: Matrix) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    from scipy.sparse import csr_array

    files.require_room(matrix.name, 4 * matrix.shape[0] * matrix.row_bytes, "store it as a sparse matrix")
    sparse = Sparse(csr_array(matrix.read_rows(slice(0, matrix.shape[0]))), matrix.name)
    sparse.precision = matrix.precision
    return sparse


class _Clipped(View):
    """Weights in which rounding below zero becomes zero, as the cosine of a pole in single precision needs."""

    @cached_property
    def _lowest(self) -> float:
        spans = split(slice(0, self.shape[0]), 1 << 16)
        return -_SINGLE_ROUNDING * max(np.nanmax(self.source.read_rows(span), initial=0) for span in spans)

    def _clipped(self, values: Array) -> Array:
        if not (values < 0).any():
            return values
        return np.where((values < 0) & (values >= self._lowest), 0, values)

    def read(self, rows: slice, columns: slice) -> Array:
        return self._clipped(self.source.read(rows, columns))

    def take(self, rows: Array) -> Array:
        return self._clipped(self.source.take(rows))


def _areas(files: Files, variable: Variable) -> Matrix:
    """Return the areas of the variable's cells: its own cell measures if it has any, or else cos(latitude)."""
    measures = {
        measure: posixpath.basename(name) for measure, name in _MEASURE.findall(attribute(variable, "cell_measures"))
    }
    companions = {entry.name: entry for entry in variable.companions()}
    preferred = sorted(measures, key=lambda measure: measure != "area")
    names = [measures[measure] for measure in preferred]
    found = [name for name in names if name in companions]
    if names and names[0] not in companions:
        problem = f"its cell areas are in '{names[0]}', which the file lacks"
        remedy = f"give them as --weights FILE:{names[0]}"
        if not found and variable.coordinate("latitude") is None:
            raise QdeimError(f"{variable.name}: {problem}; {remedy}")
        substitute = found[0] if found else "cos(latitude)"
        files.warn(f"{variable.name}: {problem}, so {substitute} stands for them; {remedy}")
    if not found:
        return _cosines(files, variable)
    area = Coordinate(companions[found[0]])
    return Computed(area.name, variable.size, lambda rows: variable.at(area, rows))


def _cosines(files: Files, variable: Variable) -> Matrix:
    latitude = variable.coordinate("latitude")
    if latitude is None:
        raise QdeimError(
            f"--weights area needs latitudes or cell areas, and '{variable.name}' has neither; give a file of weights"
        )
    longitude = variable.coordinate("longitude")
    is_regular = _is_regular(latitude)
    if longitude is not None:
        is_regular = is_regular and _is_regular(longitude) and longitude.dimensions != latitude.dimensions
    if not is_regular:
        files.warn_once(variable.name, "the grid is not regular, so cos(latitude) only approximates its cells' areas")

    def cosines(rows: Array) -> Array:
        degrees = variable.at(latitude, rows)
        return np.where(np.abs(degrees) == 90, 0, np.cos(np.deg2rad(degrees)))

    return Computed(f"cos({latitude.name})", variable.size, cosines)


def _is_regular(axis: Coordinate) -> bool:
    """Tell whether the coordinate is one axis with equal steps. Longitudes may wrap."""
    if len(axis.dimensions) > 1:
        return False
    degrees = axis.take(np.arange(min(axis.entry.size, 1 << 20)))
    steps = np.abs((np.diff(degrees) + 180) % 360 - 180)
    return not len(steps) or bool(np.ptp(steps) <= _REGULAR_SPACING * steps.max())
