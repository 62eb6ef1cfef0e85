from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from ..engine.matrix import Array, Matrix, Sparse
from ..engine.views import weighted
from ..errors import QdeimError, UsageError
from ..fields.inputs import Source
from ..fields.snapshots import read_matrix
from ..linalg.geometry import measure
from ..model.model import Model, open_model
from ..option import Option
from ..reduction.galerkin import project_columns, times_weights
from . import options
from .job import job
from .options import Output
from .reduced_terms import Projection, array_names, holds_matrices
from .sampled import sample_basis
from .session import Session

Named = Mapping[str, Source] | Sequence[str]

_NEARLY_IDENTITY = 1e-5  # a basis stored in single precision deserves no warning


@dataclass(frozen=True)
class ReduceResult:
    rows: int
    rank: int
    arrays: dict[str, tuple[int, ...]]
    constant: float | None
    passes: int
    values: dict[str, Array] = field(repr=False)


@job
def reduce(
    run: Session,
    state_basis: Annotated[Source, Option("STATE_BASIS", "The n x r basis V of the state, or a model.")],
    *,
    output: Annotated[
        Output, Option("-o --output ROM", "A container: .npz, .h5, .zarr or .mat.", required=True)
    ] = None,
    operators: Annotated[Named, Option("--operator NAME=ADDRESS...", "An n x n matrix A, which gives V*AV.")] = (),
    inputs: Annotated[Named, Option("--input NAME=ADDRESS...", "An n x p matrix B, which gives V*B.")] = (),
    basis: Annotated[
        Source | None,
        Option(
            "--basis U", "The nonlinear term's basis, which gives lift = V*M; or a --nonzeros model, which gives terms."
        ),
    ] = None,
    indices: Annotated[
        Source | None, Option("--indices S", "Its K rows, which give sampled_basis = V[S] and indices.")
    ] = None,
    pattern: Annotated[
        Source | None,
        Option("--pattern ADDRESS", "The sparsity of the nonlinear term's Jacobian, which gives stencil."),
    ] = None,
    mean: options.Mean = None,
    weights: Annotated[
        Source | None,
        Option("--weights FILE", "Weights or a mass matrix W: project with W V. A model has its own weights."),
    ] = None,
    left: Annotated[
        Source | None, Option("--left BASIS", "Project with this n x r basis, in place of V or W V.")
    ] = None,
    basis_mean: Annotated[
        Source | None, Option("--basis-mean FILE", "The mean that pod subtracted for U. A model has its own.")
    ] = None,
    basis_weights: Annotated[
        Source | None, Option("--basis-weights FILE", "The weights that select had for U, if not its own or --weights.")
    ] = None,
    rank: Annotated[int | None, Option("-r --rank R", "Use only the first R columns of V.")] = None,
    basis_rank: Annotated[int | None, Option("--basis-rank M", "Use only the first M columns of U.")] = None,
    one_based: options.OneBased = False,
) -> ReduceResult:
    """The operators of a POD-DEIM reduced model. `operators` and `inputs` map names to matrices.

    E x' = A x + f(x) + B u becomes E y' = A y + lift f(sampled_basis y) + B u, with nothing of size n.
    Means add offsets to it; docs/reduced-models.md lists every array.

    Returns
    -------
    ReduceResult
        Its `values` map each name to its array: r x r for an operator, r x p for an input, r x K for `lift`.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> basis = qdeim.pod(snapshots, 4).basis
    >>> qdeim.reduce(basis, operators={"A": np.diag(np.arange(200.0))}).values["A"].shape
    (4, 4)
    """
    operators, inputs = _by_name("--operator", operators), _by_name("--input", inputs)
    if (basis is None) != (indices is None):
        raise UsageError("--basis and --indices go together")
    if basis is None and any(part is not None for part in (pattern, basis_mean, basis_weights)):
        raise UsageError("--pattern, --basis-mean and --basis-weights go with --basis and --indices")
    if not (operators or inputs or basis is not None):
        raise UsageError("there is nothing to reduce: give --operator, --input, or --basis with --indices")
    state = open_model(run.files, state_basis, rank, "state basis")
    given = {"mean": mean} | ({} if weights is None and left is not None else {"weights": weights})
    state, term = state.given(run.files, True, **given), None
    if basis is not None:
        shared = None if weights is None or isinstance(state.weights, Sparse) else state.weights
        term = _open_term(run, open_model(run.files, basis, basis_rank), basis_mean, basis_weights, shared)
        _require_fit(term, state.basis, pattern is not None)
    names = [*inputs, *array_names(list(operators), state, term, pattern is not None)]
    for name in {name for name in names if names.count(name) > 1}:
        raise UsageError(f"the name '{name}' is used twice; this run writes {', '.join(dict.fromkeys(names))}")
    targets = {} if output is None else run.outputs.bundle(output, names)

    state = state.staged(run.files)
    modes = state.basis
    test = times_weights(run.engine, modes, state.weights) if left is None else _open_left(run, left, rank, modes)
    if not _is_dual(run, state, test, left is not None) and "E" not in operators:
        how = "to --left" if left is not None else "under the weights" if state.weights else ""
        problem = f"is not orthonormal {how}".strip()
        run.host.warn(f"{modes.name}: {problem}, so the model needs its mass matrix: --operator E=...")
    projection, constant = Projection(run, state, test), None
    arrays: dict[str, Array] = {}
    for name, source in operators.items():
        arrays |= projection.operator(name, _with_rows(run, source, modes, "; pass it with --input"))
    for name, source in inputs.items():
        arrays[name] = project_columns(run.engine, test, _with_rows(run, source, modes))
    if term and indices is not None:
        term = term.staged(run.files)
        interpolant = sample_basis(run, term, indices, one_based)
        constant, ids = interpolant.constant, interpolant.indices
        if holds_matrices(term):
            arrays |= projection.parametric(term, interpolant, one_based)
        else:
            arrays |= projection.nonlinear(term, interpolant) | {"indices": ids + one_based}
        if pattern is not None:
            jacobian = _with_rows(run, pattern, modes, "; --pattern takes the sparsity of the whole Jacobian")
            arrays |= projection.stencil(jacobian, ids, one_based)
    for name, target in targets.items():
        target.save(arrays[name])
    shapes = {name: values.shape for name, values in arrays.items()}
    return ReduceResult(*modes.shape, shapes, constant, run.engine.passes, arrays)


def _open_term(run: Session, term: Model, mean: Source | None, weights: Source | None, shared: Matrix | None) -> Model:
    """The basis U as `select` saw it. A bare one takes the weights that were given for the state."""
    lacks = term.lacks
    term = replace(term, lacks=(), weights=term.weights if term.is_stored else shared)
    term = term.given(run.files, mean=mean, weights=weights)
    for part in (part for part in lacks if getattr(term, part) is None):
        made = "from centred snapshots" if part == "mean" else "with weights"
        run.warn(term.basis.name, f"the basis was made {made}, but --basis-{part} is not given")
    return term


def _require_fit(term: Model, state: Matrix, has_pattern: bool) -> None:
    if not holds_matrices(term):
        return _require_rows(term.basis, state)
    rows, columns = map(int, np.ravel(term.attributes["matrix_shape"]))
    if has_pattern:
        raise UsageError(f"--pattern goes with the basis of a nonlinear term, and {term.basis.name} is of matrices")
    if not rows == columns == state.shape[0]:
        raise QdeimError(
            f"{term.basis.name}: is of {rows} x {columns} matrices, but the state basis has {state.shape[0]} rows"
        )


def _open_left(run: Session, source: Source, rank: int | None, state: Matrix) -> Matrix:
    left = open_model(run.files, source, rank, "left basis").staged(run.files).basis
    _require_rows(left, state)
    if left.shape != state.shape:
        raise QdeimError(
            f"{left.name}: has {left.shape[1]} columns, but the state basis has {state.shape[1]}; cut both with --rank"
        )
    return left


def _is_dual(run: Session, state: Model, test: Matrix, has_left: bool) -> bool:
    """Whether T*V is the identity, so that a model x' = ... needs no matrix E."""
    if not has_left and not isinstance(state.weights, Sparse):
        return measure(run.engine, weighted(state.basis, state.weights)).orthonormal
    product = project_columns(run.engine, test, state.basis)
    return bool(np.abs(product - np.eye(len(product))).max() <= _NEARLY_IDENTITY)


def _by_name(flag: str, given: Named) -> dict[str, Source]:
    pairs = given.items() if isinstance(given, Mapping) else (pair.partition("=")[::2] for pair in given)
    named: dict[str, Source] = {}
    for name, source in pairs:
        if (isinstance(source, str) and not source) or name in (*named, "", ".", "..") or "/" in name:
            raise UsageError(f"{flag} cannot be named '{name}'; write NAME=ADDRESS, each with its own plain name")
        named[name] = source
    return named


def _with_rows(run: Session, source: Source, state: Matrix, square: str = "") -> Matrix:
    """With `square`, which is the advice for one that is not, it must be n x n."""
    matrix = read_matrix(run.files, source, "operator")
    _require_rows(matrix, state)
    if square and matrix.shape[1] != state.shape[0]:
        raise QdeimError(f"{matrix.name}: is {matrix.shape[0]} x {matrix.shape[1]}, not square{square}")
    return matrix


def _require_rows(matrix: Matrix, state: Matrix) -> None:
    if matrix.shape[0] != state.shape[0]:
        raise QdeimError(f"{matrix.name}: has {matrix.shape[0]} rows, but the state basis has {state.shape[0]}")
