"""The terms of a reduced model, each as named arrays. docs/reduced-models.md defines them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..approximation.interpolation import Interpolant
from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine
from ..errors import QdeimError
from ..reduction.galerkin import Places, project_columns, project_nonzeros, project_operator
from ..reduction.sparsity import nonzeros_triangle_warning, stencil_of, triangle_warning
from .evaluation import measure_basis, values_at
from .model import Model

Arrays = dict[str, Array]
Warn = Callable[[str, str | None], None]  # takes an input's name, and a warning about it or None

_NEARLY_IDENTITY = 1e-5  # a basis stored in single precision deserves no warning


def list_array_names(operators: list[str], state: Model, term: Model | None, has_pattern: bool) -> list[str]:
    """List what `Projection` will give, so that outputs can be reserved before the work."""
    projected = list(operators)  # these get an offset where the state has a mean
    others = []
    row_sets = []  # the state's basis and mean are sampled on these
    if term and term.matrix_shape:
        projected.append("terms")
        if term.offset.means:
            projected.append("terms_constant")
        others.append("entries")
    elif term:
        others.append("lift")
        if term.offset.means:
            others.append("lift_offset")
        others.append("indices")
        row_sets.append("sampled")
        if has_pattern:
            others.append("stencil")
            row_sets.append("stencil")

    names = projected + others + [f"{name}_basis" for name in row_sets]
    if state.offset.means:
        names += [f"{name}_offset" for name in projected]
        names += [f"{name}_mean" for name in row_sets]
    return names


@dataclass(frozen=True)
class Projection:
    """The state is its mean plus its n x r basis V times y, and the equations are multiplied by T*."""

    engine: Engine
    state: Model
    test: Matrix  # T
    warn: Warn

    def is_dual(self, has_own_test_basis: bool) -> bool:
        """Tell whether T*V is the identity, so that a model x' = ... needs no matrix E."""
        if not has_own_test_basis and not self.state.inner.couples_rows:
            return measure_basis(self.engine, self.state).orthonormal
        product = project_columns(self.engine, self.test, self.state.basis)
        return bool(np.abs(product - np.eye(len(product))).max() <= _NEARLY_IDENTITY)

    def reduce_operator(self, name: str, matrix: Matrix) -> Arrays:
        """Project an n x n matrix A, which gives T*AV, and T*A times the mean."""
        self.warn(matrix.name, triangle_warning(matrix))
        arrays = {name: project_operator(self.engine, self.test, matrix, self.state.basis)}
        mean = self.state.offset.means
        if mean:
            arrays[f"{name}_offset"] = project_operator(self.engine, self.test, matrix, mean)[:, 0]
        return arrays

    def reduce_input(self, name: str, matrix: Matrix) -> Arrays:
        """Project an n x p matrix B, which gives T*B."""
        return {name: project_columns(self.engine, self.test, matrix)}

    def reduce_nonlinear(self, term: Model, interpolant: Interpolant, one_based: bool) -> Arrays:
        """Project a nonlinear term that is evaluated at the interpolant's rows alone."""
        ids = interpolant.indices
        lift = project_columns(self.engine, self.test, term.basis) @ interpolant.operator
        arrays = {"lift": lift}
        mean = term.offset.means
        if mean:
            projected_mean = project_columns(self.engine, self.test, mean)
            arrays["lift_offset"] = (projected_mean - lift @ values_at(self.engine, mean, ids))[:, 0]
        return arrays | self._sample_state("sampled", ids) | {"indices": ids + one_based}

    def find_stencil(self, pattern: Matrix, ids: Array, one_based: bool) -> Arrays:
        """Find the rows of the state on which the nonlinear term's rows `ids` depend."""
        self.warn(pattern.name, triangle_warning(pattern))
        rows = stencil_of(self.engine, pattern, ids)
        if not len(rows):
            raise QdeimError(f"{pattern.name}: has no entries in the selected rows; give the pattern of f's Jacobian")
        return {"stencil": rows + one_based} | self._sample_state("stencil", rows)

    def reduce_parametric(self, term: Model, interpolant: Interpolant, one_based: bool) -> Arrays:
        """Project a sparse matrix of which only the entries at the interpolant's rows are assembled."""
        places = _find_places(term)
        self.warn(term.basis.name, nonzeros_triangle_warning(self.engine, term.basis, places))
        if term.offset.means:
            self.warn(term.basis.name, "is centred, so add the array terms_constant to the sum of the terms")

        arrays = {"entries": np.column_stack(places(interpolant.indices)) + one_based}
        arrays |= self._apply_terms(term, interpolant, places, self.state.basis)
        if self.state.offset.means:
            on_mean = self._apply_terms(term, interpolant, places, self.state.offset.means)
            arrays |= {f"{name}_offset": values[..., 0] for name, values in on_mean.items()}
        return arrays

    def _apply_terms(self, term: Model, interpolant: Interpolant, places: Places, columns: Matrix) -> Arrays:
        """Project each selected entry's matrix, and the constant one, times the n x c `columns`."""
        modes = project_nonzeros(self.engine, self.test, term.basis, places, columns)
        terms = np.tensordot(interpolant.operator.T, modes, 1)
        mean = term.offset.means
        if not mean:
            return {"terms": terms}
        projected_mean = project_nonzeros(self.engine, self.test, mean, places, columns)[0]
        at_entries = values_at(self.engine, mean, interpolant.indices)[:, 0]
        return {"terms": terms, "terms_constant": projected_mean - np.tensordot(at_entries, terms, 1)}

    def _sample_state(self, name: str, rows: Array) -> Arrays:
        basis, _ = self.engine.gather(self.state.basis, rows)
        arrays = {f"{name}_basis": basis}
        if self.state.offset.means:
            mean, _ = self.engine.gather(self.state.offset.means, rows)
            arrays[f"{name}_mean"] = mean[:, 0]
        return arrays


def _find_places(term: Model) -> Places:
    """Return the function that gives the row and the column of each nonzero."""
    coordinates = {coordinate.name: coordinate for coordinate in term.layout.variables[0].coordinates}
    if "row" not in coordinates or "column" not in coordinates:
        raise QdeimError(f"{term.basis.name}: lacks the coordinates row and column; write it again with pod --nonzeros")

    def places(ids: Array) -> tuple[Array, Array]:
        return coordinates["row"].take(ids).astype(np.int64), coordinates["column"].take(ids).astype(np.int64)

    return places
