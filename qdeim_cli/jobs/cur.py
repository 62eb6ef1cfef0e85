from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from ..approximation.interpolation import Interpolant, write_expansion
from ..engine.matrix import Array, Matrix
from ..engine.sweep import Engine
from ..engine.views import Transposed
from ..errors import QdeimError, require_choice
from ..fields.snapshots import Reading, read_field
from ..option import Option
from ..reduction.cur import factorize
from ..selection.methods import METHODS, choose
from ..selection.problem import Constraints, Settings
from . import options
from .job import job
from .options import Output, Sources
from .session import Session, values_of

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
    settings = Settings(seed)
    names = ("C", "U", "R", "rows", "columns")
    targets = {} if output is None else run.outputs.bundle(output, names)
    whole = read_field(run.files, matrix, reading, "matrix").matrix
    wide = whole.shape[0] < whole.shape[1]
    if wide:
        run.engine.require(4 * rank * whole.row_bytes, f"{whole.name}: holding {rank} of its rows")

    def pick(engine: Engine, vectors: Matrix) -> Interpolant:
        return choose(engine, vectors, method, Constraints(), settings).interpolant

    found = factorize(run.engine, Transposed(whole) if wide else whole, rank, pick)
    run.warn(whole.name, *found.pod.warnings)
    rows, columns = (found.columns, found.rows) if wide else (found.rows, found.columns)
    small = {
        "U": found.middle,
        "R": found.right,
        "rows": rows.indices + one_based,
        "columns": columns.indices + one_based,
    }
    sink = None
    if wide:
        if found.pod.masked_rows:
            raise QdeimError(f"{whole.name}: {found.pod.masked_rows} columns are missing throughout; leave them out")
        right = run.engine.gather(found.left, np.arange(whole.shape[1]))[0].T
        small |= {"C": found.right.T, "U": found.middle.T, "R": right}
    elif sink := run.sink(targets.get("C"), found.left.shape, whole.dtype):
        write_expansion(run.engine, found.left, np.eye(rank), sink)
    for name in filter(small.__contains__, targets):
        targets[name].save(small[name])
    bound = (rows.constant + columns.constant) * found.next_sigma
    if found.error > bound and found.relative_error > _ROUNDING:
        run.host.warn("the error exceeds its bound: C and R are too ill-conditioned to multiply. Lower --rank")
    return CurResult(
        method=method,
        shape=whole.shape,
        rank=rank,
        rows=small["rows"],
        columns=small["columns"],
        row_constant=rows.constant,
        column_constant=columns.constant,
        next_singular_value=found.next_sigma,
        error=found.error,
        bound=bound,
        relative_error=found.relative_error,
        passes=run.engine.passes,
        C=small.get("C", values_of(sink)),
        U=small["U"],
        R=small["R"],
    )
