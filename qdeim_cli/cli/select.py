from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .console import counted
from .options import option
from .running import Lines, Run

if TYPE_CHECKING:
    from ..jobs.select import SelectResult

_LONG_SEARCH = 15  # rows visited per mode


def command(
    context: typer.Context,
    basis: options.Basis,
    output: Annotated[
        str | None, option("-o", "--output", metavar="INDICES", help="Default: one per line on stdout.")
    ] = None,
    method: options.Method = "qdeim",
    rank: options.Rank = None,
    interpolation: options.Interpolation = None,
    points: options.Points = None,
    exclude: options.Exclude = None,
    keep: options.Keep = None,
    weights: options.Weights = None,
    max_constant: options.MaxConstant = None,
    seed: options.Seed = 0,
    window: options.Window = None,
    sampling: options.Sampling = "uniform",
    on_reject: options.OnReject = "restart",
    searches: options.Searches = 1,
    one_based: options.OneBased = False,
    plot: options.Plot = None,
    coordinates: Annotated[
        str | None, option("--coordinates", metavar="FILE", help="For --plot: each row's x, y and perhaps z.")
    ] = None,
    grid: Annotated[
        str | None, option("--grid", metavar="SHAPE", help="For --plot: the rows' grid, such as 89x180.")
    ] = None,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    memory: options.Memory = None,
    threads: options.Threads = None,
    mpi: options.Mpi = False,
    version: options.Version = False,
) -> None:
    """Select interpolation rows of a basis.

    The constant that it reports is the factor by which the interpolation error can exceed the best possible.

    \b
    Example:
      qdeim select basis.npy -o points.txt --interpolation M.npy
      qdeim select basis.npy -m minnorm --points 60 --exclude walls.txt
    """
    from ..jobs.select import select

    def job() -> "SelectResult":
        return select(
            basis,
            method,
            rank=rank,
            points=points,
            exclude=exclude,
            keep=keep,
            weights=weights,
            seed=seed,
            max_constant=max_constant,
            window=window,
            sampling=sampling,
            on_reject=on_reject,
            searches=searches,
            one_based=one_based,
            output=None if output == "-" else output,
            interpolation=interpolation,
            plot=plot,
            coordinates=coordinates,
            grid=grid,
        )

    def indices(result: "SelectResult") -> Lines:
        return list(map(str, result.indices)) if output in (None, "-") and interpolation != "-" else []

    run = Run(context, as_json, quiet, memory, threads, mpi)
    run.execute(job, lambda result: _summary(result, sampling, searches), indices, product_is_output=True)


def _summary(result: "SelectResult", sampling: str, searches: int) -> Lines:
    lines = [
        f"{result.method}: {len(result.indices):,} of {counted(result.rows, 'row')} for "
        f"{counted(result.rank, 'mode')}; constant {result.constant:.6g}, {counted(result.passes, 'sweep')}"
    ]
    if result.certified_bound:
        lines.append(f"No swap adds 1% to the volume, so the constant is at most {result.certified_bound:.6g}.")
    if result.rows_visited is not None:
        how = "Sampling gave up, and Q-DEIM visited all" if result.full_search else "Visited"
        assumed = "; the basis is assumed orthonormal, not checked" if result.orthonormal is None else ""
        lines.append(f"{how} {counted(result.rows_visited, 'row')} (threshold {result.max_constant:.6g}){assumed}.")
        if sampling == "uniform" and (
            result.full_search or result.rows_visited > _LONG_SEARCH * result.rank * searches
        ):
            lines.append("Uniform draws ran long; --sampling leverage finds rare, large rows sooner.")
    return lines
