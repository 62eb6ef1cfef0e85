from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import numpy as np

from ..approximation.interpolation import Interpolant, write_expansion
from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine
from ..engine.views import Transposed
from ..errors import QdeimError, UsageError, require_choice
from ..fields.snapshots import Reading, read_field
from ..formats.output.target import Target
from ..option import Option
from ..reduction.cur import Picker, Skeleton, factorize
from ..selection.methods import METHODS, choose
from ..selection.problem import Constraints, Settings
from . import options
from .job import job
from .options import Output, Sources
from .session import Session, values_of
from .unused import warn_of_unused_draws

_ROUNDING = 1e-12


@dataclass(frozen=True)
class CurResult:
    method: str
    shape: tuple[int, int]
    rank: int
    rows: Array
    columns: Array
    row_constant: float
    column_constant: float
    next_singular_value: float
    error: float
    bound: float
    relative_error: float
    passes: int
    C: Array | None = field(repr=False)
    """None if it is tall and went to `output`."""
    U: Array = field(repr=False)
    R: Array = field(repr=False)


@job
def cur(
    run: Session,
    matrix: Annotated[Sources, Option("MATRIX...", "The n x N matrix A, named as the snapshots of pod are.")],
    rank: Annotated[int, Option("-r --rank K", "How many rows and columns to take.")],
    *,
    output: Annotated[
        Output, Option("-o --output OUT", "A container, such as .npz, for C, U, R, rows and columns.", required=True)
    ] = None,
    method: options.Method = "qdeim",
    seed: Annotated[int, Option("--seed N", "The seed of the randomized methods.")] = 0,
    one_based: options.OneBased = False,
    reading: Reading,
) -> CurResult:
    """Factor a matrix as C U R, where C holds K of its columns and R holds K of its rows.

    Returns
    -------
    CurResult
        With `C` (n x K), `U` (K x K), `R` (K x N), their `rows` and `columns`, and the `error` beside its `bound`.

    Examples
    --------
    >>> import numpy as np, qdeim_cli as qdeim
    >>> snapshots = np.exp(-np.outer(np.linspace(0, 1, 200), np.linspace(1, 9, 30)))
    >>> factors = qdeim.cur(snapshots, 6)
    >>> np.allclose(factors.C @ factors.U @ factors.R, snapshots, atol=1e-3)
    True
    """
    require_choice("--method", method, METHODS)
    if METHODS[method].weighs_modes:
        raise UsageError(f"--method {method} places sensors for a model, and cannot pick columns; try minnorm")
    if reading.gaps == "fill":
        raise UsageError(
            "--gaps fill goes with pod; write a whole matrix with: qdeim pod ... --gaps fill --filled FILE"
        )
    settings = Settings(seed)
    warn_of_unused_draws(run, [method], settings)
    targets = {} if output is None else run.outputs.bundle(output, ("C", "U", "R", "rows", "columns"))
    whole = read_field(run.files, matrix, reading, "matrix").matrix

    def pick(engine: Engine, vectors: Matrix) -> Interpolant:
        return choose(engine, vectors, method, Constraints(), settings).interpolant

    if whole.shape[0] < whole.shape[1]:
        factors = _factor_wide(run, whole, rank, pick)
    else:
        factors = _factor_tall(run, whole, rank, pick, targets.get("C"))
    skeleton = factors.skeleton
    rows = factors.rows.indices + one_based
    columns = factors.columns.indices + one_based
    for name, values in {**factors.small, "rows": rows, "columns": columns}.items():
        if name in targets:
            targets[name].save(values)

    bound = (factors.rows.constant + factors.columns.constant) * skeleton.next_sigma
    if skeleton.error > bound and skeleton.relative_error > _ROUNDING:
        run.host.warn("the error exceeds its bound: C and R are too ill-conditioned to multiply. Lower --rank")
    return CurResult(
        method=method,
        shape=whole.shape,
        rank=rank,
        rows=rows,
        columns=columns,
        row_constant=factors.rows.constant,
        column_constant=factors.columns.constant,
        next_singular_value=skeleton.next_sigma,
        error=skeleton.error,
        bound=bound,
        relative_error=skeleton.relative_error,
        passes=run.engine.passes,
        C=factors.left,
        U=factors.small["U"],
        R=factors.small["R"],
    )


class _Factors(NamedTuple):
    """A factorization in the user's orientation."""

    skeleton: Skeleton  # of the matrix, or of its transpose if it is wide
    rows: Interpolant
    columns: Interpolant
    small: dict[str, Array]  # the factors that are held whole, and have yet to be saved
    left: Array | None  # C, unless it was streamed to a file


def _factor_tall(run: Session, matrix: Matrix, rank: int, pick: Picker, target: Target | None) -> _Factors:
    """Factor a tall matrix, and stream its n x K factor C to the target."""
    skeleton = factorize(run.engine, matrix, rank, pick)
    run.warn(matrix.name, *skeleton.pod.warnings)
    sink = run.sink(target, skeleton.left.shape, matrix.dtype)
    if sink:
        write_expansion(run.engine, skeleton.left, np.eye(rank), sink)
    small = {"U": skeleton.middle, "R": skeleton.right}
    return _Factors(skeleton, skeleton.rows, skeleton.columns, small, values_of(sink))


def _factor_wide(run: Session, matrix: Matrix, rank: int, pick: Picker) -> _Factors:
    """Factor a wide matrix through its transpose."""
    run.engine.require(4 * rank * matrix.row_bytes, f"{matrix.name}: holding {rank} of its rows")
    skeleton = factorize(run.engine, Transposed(matrix), rank, pick)
    run.warn(matrix.name, *skeleton.pod.warnings)
    if skeleton.pod.masked_rows:
        raise QdeimError(f"{matrix.name}: {skeleton.pod.masked_rows} columns are missing throughout; leave them out")
    chosen_rows, _ = run.engine.gather(skeleton.left, np.arange(matrix.shape[1]))
    small = {"C": skeleton.right.T, "U": skeleton.middle.T, "R": chosen_rows.T}
    # The transpose's columns are our rows.
    return _Factors(skeleton, rows=skeleton.columns, columns=skeleton.rows, small=small, left=small["C"])
