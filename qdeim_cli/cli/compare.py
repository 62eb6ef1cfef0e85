from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .console import table
from .options import option
from .running import Lines, Run

if TYPE_CHECKING:
    from ..jobs.compare import CompareResult


def command(
    context: typer.Context,
    basis: options.Basis,
    snapshots: options.TrialSnapshots = None,
    methods: Annotated[
        str, option("-m", "--methods", metavar="A,B", help=f"Any of {options.METHOD_LIST}.", show_default=True)
    ] = "deim,qdeim,qdeimr",
    ranks: Annotated[
        str | None, option("--ranks", metavar="LIST", help="5,10,30 or 1:20 (inclusive). Default: the basis's.")
    ] = None,
    rank: options.Rank = None,
    output: Annotated[str | None, option("-o", "--output", metavar="TABLE", help="Write the table as .csv.")] = None,
    points: options.Points = None,
    exclude: options.Exclude = None,
    keep: options.Keep = None,
    weights: options.Weights = None,
    mean: options.Mean = None,
    max_constant: Annotated[
        float | None, option("--max-constant", metavar="TAU", help="qdeimr: its threshold. Default sqrt(m (n-m+1)).")
    ] = None,
    seed: options.Seed = 0,
    window: options.Window = None,
    sampling: options.Sampling = "uniform",
    on_reject: options.OnReject = "restart",
    searches: options.Searches = 1,
    snapshot_axis: options.SnapshotAxis = None,
    variables: options.Variables = None,
    one_based: options.OneBased = False,
    plot: options.Plot = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    memory: options.Memory = None,
    threads: options.Threads = None,
    mpi: options.Mpi = False,
    version: options.Version = False,
) -> None:
    """Compare selection methods across ranks.

    Tabulates the constant and the time, and the error on snapshots, which are best held out from the basis.

    \b
    Example:
      qdeim compare basis.npy held_out.zarr --ranks 5,10,30 --plot compare.png
      qdeim compare basis.npy --methods qdeim,minnorm --ranks 1:20 -o table.csv
    """
    from ..jobs.compare import compare, parse_ranks
    from ..selection.problem import Settings

    def job() -> "CompareResult":
        return compare(
            basis,
            snapshots or None,
            methods=list(dict.fromkeys(method.strip() for method in methods.split(","))),
            ranks=None if ranks is None else parse_ranks(ranks),
            rank=rank,
            settings=Settings(seed, max_constant, window, sampling, on_reject, searches),
            points=points,
            exclude=exclude,
            keep=keep,
            weights=weights,
            mean=mean,
            snapshot_axis=snapshot_axis,
            variables=variables or (),
            one_based=one_based,
            output=output,
            plot=plot,
        )

    run = Run(context, as_json, quiet, memory, threads, mpi)
    run.execute(job, product=lambda result: [] if output == "-" else _table(result))


def _table(result: "CompareResult") -> Lines:
    with_errors = result.results[0].relative_error is not None
    rows = [["method", "rank", "points", "constant", *["error", "best"] * with_errors, "seconds"]]
    for row in result.results:
        errors = [f"{row.relative_error:.3e}", f"{row.best_relative_error:.3e}"] if with_errors else []
        rows.append([row.method, str(row.rank), str(row.points), f"{row.constant:.6g}", *errors, f"{row.seconds:.3f}"])
    return table(rows)
