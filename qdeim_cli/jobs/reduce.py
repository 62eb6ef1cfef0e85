from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, NamedTuple

from ..engine.matrix import Array, Matrix
from ..errors import QdeimError, UsageError
from ..fields.inputs import Source
from ..fields.snapshots import read_matrix
from ..linalg.inner_product import IDENTITY, InnerProduct
from ..model.cycles import refuse_cycle
from ..model.model import Model
from ..model.reduced import Arrays, Projection, list_array_names
from ..model.stored import open_model, with_mean, with_weights
from ..option import Option
from . import options
from .job import job
from .model_inputs import sample_basis
from .options import Output
from .session import Session
from .unused import given_flags, warn_of_unused

NamedSources = Mapping[str, Source] | Sequence[str]

_NEEDS_ONE_MEAN = "its reduced equations would change with the date; make the model with --center"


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
    operators: Annotated[
        NamedSources, Option("--operator NAME=ADDRESS...", "An n x n matrix A, which gives V*AV.")
    ] = (),
    inputs: Annotated[NamedSources, Option("--input NAME=ADDRESS...", "An n x p matrix B, which gives V*B.")] = (),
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
    operator_sources = _by_name("--operator", operators)
    input_sources = _by_name("--input", inputs)
    term_sources = _gather_term(basis, indices, pattern, basis_mean, basis_weights, basis_rank)
    if not (operator_sources or input_sources or term_sources):
        raise UsageError("there is nothing to reduce: give --operator, --input, or --basis with --indices")
    if not term_sources:
        warn_of_unused(run, given_flags(basis_rank=basis_rank, one_based=one_based), "without --basis and --indices")
    if not term_sources and not operator_sources:
        warn_of_unused(run, given_flags(mean=mean), "on an --input")

    state = with_mean(run.files, open_model(run.files, state_basis, rank, "state basis"), mean)
    refuse_cycle(state, _NEEDS_ONE_MEAN)
    if weights is not None or left is None:  # --left takes the place of the weights
        state = with_weights(run.files, state, weights, allow_mass_matrix=True)
    term = None
    if term_sources:
        shared = IDENTITY if weights is None else state.inner.diagonal_or_identity()
        term = _open_term(run, term_sources, shared, state.basis)
    term_shares_weights = term is not None and term.inner is state.inner
    if left is not None and not term_shares_weights:
        warn_of_unused(run, given_flags(weights=weights), "beside --left, which takes the place of W V")
    names = [*input_sources, *list_array_names(list(operator_sources), state, term, pattern is not None)]
    _require_distinct(names)
    targets = {} if output is None else run.outputs.bundle(output, names)

    projection = _open_projection(run, state.staged(run.engine), left, rank, has_mass="E" in operator_sources)
    arrays = _reduce_linear(run, projection, operator_sources, input_sources)
    constant = None
    if term and term_sources:
        term_arrays, constant = _reduce_term(run, projection, term.staged(run.engine), term_sources, one_based)
        arrays |= term_arrays
    for name, target in targets.items():
        target.save(arrays[name])
    shapes = {name: values.shape for name, values in arrays.items()}
    return ReduceResult(*state.basis.shape, shapes, constant, run.engine.passes, arrays)


class _TermSources(NamedTuple):
    """What the user gave for the term that is interpolated."""

    basis: Source
    indices: Source
    pattern: Source | None
    mean: Source | None
    weights: Source | None
    rank: int | None


class _ReducedTerm(NamedTuple):
    arrays: Arrays
    constant: float


def _gather_term(
    basis: Source | None,
    indices: Source | None,
    pattern: Source | None,
    mean: Source | None,
    weights: Source | None,
    rank: int | None,
) -> _TermSources | None:
    if basis is not None and indices is not None:
        return _TermSources(basis, indices, pattern, mean, weights, rank)
    if basis is not None or indices is not None:
        raise UsageError("--basis and --indices go together")
    if pattern is not None or mean is not None or weights is not None:
        raise UsageError("--pattern, --basis-mean and --basis-weights go with --basis and --indices")
    return None


def _by_name(flag: str, given: NamedSources) -> dict[str, Source]:
    """Turn words of the form NAME=ADDRESS, or a mapping, into a dictionary with valid names."""
    pairs: list[tuple[str, Source]] = []
    if isinstance(given, Mapping):
        pairs += given.items()
    else:
        for word in given:
            name, _, address = word.partition("=")
            pairs.append((name, address))

    named: dict[str, Source] = {}
    for name, source in pairs:
        has_address = not isinstance(source, str) or bool(source)
        if not has_address or name in named or name in ("", ".", "..") or "/" in name:
            raise UsageError(f"{flag} cannot be named '{name}'; write NAME=ADDRESS, each with its own plain name")
        named[name] = source
    return named


def _require_distinct(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise UsageError(f"the name '{name}' is used twice; this run writes {', '.join(dict.fromkeys(names))}")


def _open_term(run: Session, sources: _TermSources, shared: InnerProduct, state: Matrix) -> Model:
    """Open the basis U as `select` saw it. A bare one takes the `shared` weights, which were given for the state."""
    term = open_model(run.files, sources.basis, sources.rank)
    if term.is_bare:
        term = replace(term, inner=shared)
    term = with_mean(run.files, term, sources.mean, "--basis-mean")
    refuse_cycle(term, _NEEDS_ONE_MEAN)
    term = with_weights(run.files, term, sources.weights, "--basis-weights")

    name = term.basis.name
    if term.matrix_shape is None:
        _require_rows(term.basis, state)
    elif sources.pattern is not None:
        raise UsageError(f"--pattern goes with the basis of a nonlinear term, and {name} is of matrices")
    elif term.matrix_shape != (state.shape[0], state.shape[0]):
        rows, columns = term.matrix_shape
        raise QdeimError(f"{name}: is of {rows} x {columns} matrices, but the state basis has {state.shape[0]} rows")
    return term


def _open_projection(run: Session, state: Model, left: Source | None, rank: int | None, has_mass: bool) -> Projection:
    """Choose the test basis, and warn if the reduced model then needs a mass matrix that it does not get."""
    if left is not None:
        test = _open_left(run, left, rank, state.basis)
        flaw = "is not orthonormal to --left"
    else:
        test = state.inner.times(run.engine, state.basis)
        flaw = "is not orthonormal under the weights" if state.inner.is_weighted else "is not orthonormal"
    projection = Projection(run.engine, state, test, run.warn)
    if not projection.is_dual(has_own_test_basis=left is not None) and not has_mass:
        run.warn(state.basis.name, f"{flaw}, so the model needs its mass matrix: --operator E=...")
    return projection


def _open_left(run: Session, source: Source, rank: int | None, state: Matrix) -> Matrix:
    left = open_model(run.files, source, rank, "left basis").staged(run.engine).basis
    _require_rows(left, state)
    if left.shape != state.shape:
        raise QdeimError(
            f"{left.name}: has {left.shape[1]} columns, but the state basis has {state.shape[1]}; cut both with --rank"
        )
    return left


def _reduce_linear(
    run: Session, projection: Projection, operators: dict[str, Source], inputs: dict[str, Source]
) -> Arrays:
    state = projection.state.basis
    arrays: Arrays = {}
    for name, source in operators.items():
        arrays |= projection.reduce_operator(name, _open_square(run, source, state, "pass it with --input"))
    for name, source in inputs.items():
        arrays |= projection.reduce_input(name, _open_operator(run, source, state))
    return arrays


def _reduce_term(
    run: Session, projection: Projection, term: Model, sources: _TermSources, one_based: bool
) -> _ReducedTerm:
    interpolant = sample_basis(run, term, sources.indices, one_based)
    if term.matrix_shape:
        return _ReducedTerm(projection.reduce_parametric(term, interpolant, one_based), interpolant.constant)
    arrays = projection.reduce_nonlinear(term, interpolant, one_based)
    if sources.pattern is not None:
        advice = "--pattern takes the sparsity of the whole Jacobian"
        jacobian = _open_square(run, sources.pattern, projection.state.basis, advice)
        arrays |= projection.find_stencil(jacobian, interpolant.indices, one_based)
    return _ReducedTerm(arrays, interpolant.constant)


def _open_operator(run: Session, source: Source, state: Matrix) -> Matrix:
    matrix = read_matrix(run.files, source, "operator")
    _require_rows(matrix, state)
    return matrix


def _open_square(run: Session, source: Source, state: Matrix, advice: str) -> Matrix:
    """Open an n x n matrix. `advice` is for the user of one that is not square."""
    matrix = _open_operator(run, source, state)
    rows, columns = matrix.shape
    if columns != rows:
        raise QdeimError(f"{matrix.name}: is {rows} x {columns}, not square; {advice}")
    return matrix


def _require_rows(matrix: Matrix, state: Matrix) -> None:
    if matrix.shape[0] != state.shape[0]:
        raise QdeimError(f"{matrix.name}: has {matrix.shape[0]} rows, but the state basis has {state.shape[0]}")
