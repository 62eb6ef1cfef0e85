from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .options import argument, option
from .running import Lines, Run

if TYPE_CHECKING:
    from ..jobs.cur import CurResult


def command(
    context: typer.Context,
    matrix: Annotated[list[str], argument("MATRIX...", "The matrix A, named as the snapshots of `qdeim pod` are.")],
    rank: Annotated[int, option("-r", "--rank", metavar="K", help="How many rows and columns to take.")],
    output: Annotated[
        str, option("-o", "--output", metavar="OUT", help="A container for C, U, R, rows and columns, such as .npz.")
    ],
    method: options.Method = "qdeim",
    seed: options.Seed = 0,
    snapshot_axis: options.SnapshotAxis = None,
    variables: options.Variables = None,
    one_based: options.OneBased = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    memory: options.Memory = None,
    threads: options.Threads = None,
    mpi: options.Mpi = False,
    version: options.Version = False,
) -> None:
    """Factor a matrix as C U R, from its own columns and rows.

    They are selected from its singular vectors. The error is reported beside its bound.

    \b
    Example:
      qdeim cur snapshots.h5:f --rank 20 -o cur.npz
    """
    from ..jobs.cur import cur

    def job() -> "CurResult":
        return cur(
            matrix,
            rank,
            output,
            method=method,
            seed=seed,
            snapshot_axis=snapshot_axis,
            variables=variables or (),
            one_based=one_based,
        )

    Run(context, as_json, quiet, memory, threads, mpi).execute(job, _summary)


def _summary(result: "CurResult") -> Lines:
    return [
        f"cur: rank {result.rank} of {result.shape[0]:,} x {result.shape[1]:,}; error {result.error:.4g} in the 2-norm "
        f"(bound {result.bound:.4g}, best {result.next_singular_value:.4g}); relative error {result.relative_error:.4g}"
    ]
