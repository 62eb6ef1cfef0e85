"""The terms of a reduced model, each as named arrays. docs/reduced-models.md defines them."""

from dataclasses import dataclass

import numpy as np

from ..approximation.interpolation import Interpolant
from ..engine.matrix import Array, Matrix
from ..errors import QdeimError
from ..model.model import Model
from ..reduction.galerkin import Places, project_columns, project_nonzeros, project_operator
from ..reduction.sparsity import nonzeros_triangle_warning, stencil_of, triangle_warning
from .sampled import values_at
from .session import Session

Arrays = dict[str, Array]


def holds_matrices(model: Model) -> bool:
    """Whether `pod --nonzeros` made it."""
    return "matrix_shape" in model.attributes


def array_names(operators: list[str], state: Model, term: Model | None, has_pattern: bool) -> list[str]:
    """What `Projection` will give, so that outputs can be reserved before the work."""
    names, sampled = [], []
    if term and holds_matrices(term):
        operators = [*operators, "terms", *["terms_constant"] * bool(term.mean)]
        names = ["entries"]
    elif term:
        names = ["lift", *["lift_offset"] * bool(term.mean), "indices", *["stencil"] * has_pattern]
        sampled = ["sampled", *["stencil"] * has_pattern]
    offsets = [*(f"{name}_offset" for name in operators), *(f"{name}_mean" for name in sampled)]
    return [*operators, *names, *(f"{name}_basis" for name in sampled), *offsets * bool(state.mean)]


@dataclass(frozen=True)
class Projection:
    """The state is its mean plus its basis V times y, and the equations are multiplied by the adjoint of `test`."""

    run: Session
    state: Model
    test: Matrix

    def operator(self, name: str, matrix: Matrix) -> Arrays:
        self.run.warn(matrix.name, triangle_warning(matrix))
        arrays = {name: project_operator(self.run.engine, self.test, matrix, self.state.basis)}
        if self.state.mean:
            arrays[f"{name}_offset"] = project_operator(self.run.engine, self.test, matrix, self.state.mean)[:, 0]
        return arrays

    def nonlinear(self, term: Model, interpolant: Interpolant) -> Arrays:
        engine, ids = self.run.engine, interpolant.indices
        arrays = {"lift": project_columns(engine, self.test, term.basis) @ interpolant.operator}
        if term.mean:
            offset = project_columns(engine, self.test, term.mean)
            arrays["lift_offset"] = (offset - arrays["lift"] @ values_at(self.run, term.mean, ids))[:, 0]
        return arrays | self._state_at("sampled", ids)

    def stencil(self, pattern: Matrix, ids: Array, one_based: bool) -> Arrays:
        self.run.warn(pattern.name, triangle_warning(pattern))
        rows = stencil_of(self.run.engine, pattern, ids)
        if not len(rows):
            raise QdeimError(f"{pattern.name}: has no entries in the selected rows; give the pattern of f's Jacobian")
        return {"stencil": rows + one_based} | self._state_at("stencil", rows)

    def parametric(self, term: Model, interpolant: Interpolant, one_based: bool) -> Arrays:
        run, ids, places = self.run, interpolant.indices, _places(term)
        run.warn(term.basis.name, nonzeros_triangle_warning(run.engine, term.basis, places))
        if term.mean:
            run.warn(term.basis.name, "is centred, so add the array terms_constant to the sum of the terms")
        arrays = {"entries": np.column_stack(places(ids)) + one_based}
        for suffix, trial, kept in (("", self.state.basis, slice(None)), ("_offset", self.state.mean, 0)):
            if trial is None:
                continue
            modes = project_nonzeros(run.engine, self.test, term.basis, places, trial)[..., kept]
            terms = arrays[f"terms{suffix}"] = np.tensordot(interpolant.operator.T, modes, 1)
            if term.mean:
                whole = project_nonzeros(run.engine, self.test, term.mean, places, trial)[0, :, kept]
                arrays[f"terms_constant{suffix}"] = whole - np.tensordot(values_at(run, term.mean, ids)[:, 0], terms, 1)
        return arrays

    def _state_at(self, name: str, rows: Array) -> Arrays:
        arrays = {f"{name}_basis": self.run.engine.gather(self.state.basis, rows)[0]}
        if self.state.mean:
            arrays[f"{name}_mean"] = self.run.engine.gather(self.state.mean, rows)[0][:, 0]
        return arrays


def _places(term: Model) -> Places:
    variable = term.layout.variables[0]
    found = {coordinate.name: coordinate for coordinate in variable.coordinates}
    if not {"row", "column"} <= set(found):
        raise QdeimError(f"{term.basis.name}: lacks the coordinates row and column; write it again with pod --nonzeros")
    return lambda ids: (found["row"].take(ids).astype(np.int64), found["column"].take(ids).astype(np.int64))
