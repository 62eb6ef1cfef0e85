from collections.abc import Mapping
from dataclasses import dataclass

from ..engine.matrix import Array, Matrix
from ..engine.staging import stage
from ..errors import QdeimError, UsageError
from ..formats.inputs import Source
from ..formats.writers.outputs import Destination
from ..geometry import measure
from ..reduction import project_columns, project_operator
from .sampled import sample_basis
from .session import Session, session

_DEIM_ARRAYS = ("lift", "sampled_basis", "indices")


@dataclass(frozen=True)
class ReduceResult:
    rows: int
    rank: int
    arrays: dict[str, tuple[int, ...]]
    constant: float | None
    passes: int


def reduce(
    state_basis: Source,
    output: Destination,
    *,
    operators: Mapping[str, Source],
    inputs: Mapping[str, Source],
    basis: Source | None,
    indices: Source | None,
    rank: int | None,
    basis_rank: int | None,
    one_based: bool,
) -> ReduceResult:
    with session() as run:
        if (basis is None) != (indices is None):
            raise UsageError("--basis and --indices go together")
        names = [*operators, *inputs, *(() if basis is None else _DEIM_ARRAYS)]
        if not names:
            raise UsageError("there is nothing to reduce: give --operator, --input, or --basis with --indices")
        for name in {name for name in names if names.count(name) > 1}:
            raise UsageError(f"the name '{name}' is used twice; --basis takes {', '.join(_DEIM_ARRAYS)}")
        targets = run.outputs.bundle(output, names)
        state = stage(run.engine, run.inputs.basis(state_basis, rank, "state basis"))
        rows = state.shape[0]
        if not measure(run.engine, state).orthonormal and "E" not in operators:
            run.host.warn(f"{state.name}: is not orthonormal, so the model needs its mass matrix: --operator E=...")

        arrays: dict[str, Array] = {}
        for name, source in operators.items():
            arrays[name] = project_operator(run.engine, state, _with_rows(run, source, state, square=True))
        for name, source in inputs.items():
            arrays[name] = project_columns(run.engine, state, _with_rows(run, source, state))
        constant = None
        if basis is not None and indices is not None:
            modes = stage(run.engine, run.inputs.basis(basis, basis_rank))
            _require_rows(modes, state)
            interpolant = sample_basis(run, modes, indices, one_based)
            constant = interpolant.constant
            arrays["lift"] = project_columns(run.engine, state, modes) @ interpolant.operator
            arrays["sampled_basis"], _ = run.engine.gather(state, interpolant.indices)
            arrays["indices"] = interpolant.indices + one_based
        for name, values in arrays.items():
            targets[name].save(values)
        shapes = {name: values.shape for name, values in arrays.items()}
        return ReduceResult(rows, state.shape[1], shapes, constant, run.engine.passes)


def _with_rows(run: Session, source: Source, state: Matrix, square: bool = False) -> Matrix:
    matrix = run.inputs.snapshots(source, role="operator")
    _require_rows(matrix, state)
    if square and matrix.shape[1] != state.shape[0]:
        raise QdeimError(f"{matrix.name}: is {matrix.shape[0]} x {matrix.shape[1]}, not square; pass it with --input")
    return matrix


def _require_rows(matrix: Matrix, state: Matrix) -> None:
    if matrix.shape[0] != state.shape[0]:
        raise QdeimError(f"{matrix.name}: has {matrix.shape[0]} rows, but the state basis has {state.shape[0]}")
