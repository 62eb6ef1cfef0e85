from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .console import counted
from .options import argument, option
from .running import Lines, Run

if TYPE_CHECKING:
    from ..jobs.project import ProjectResult


def command(
    context: typer.Context,
    basis: options.Basis,
    indices: Annotated[str, argument("INDICES", "The rows from `qdeim select`.")],
    snapshots: options.TrialSnapshots = None,
    output: Annotated[
        str | None,
        option(
            "-o", "--output", metavar="OUT", help="Default: a .npy stream, if stdout is piped and no file is named."
        ),
    ] = None,
    values: Annotated[
        str | None, option("--values", metavar="FILE", help="K x N values at the indices, in place of snapshots.")
    ] = None,
    coefficients: Annotated[str | None, option("--coefficients", metavar="FILE", help="Write (S'U)^-1 X[S].")] = None,
    interpolation: options.Interpolation = None,
    rank: options.Rank = None,
    mean: options.Mean = None,
    weights: options.Weights = None,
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
    """Rebuild snapshots from their values at the indices.

    Writes M X[S], and reports its error beside that of the best approximation in the basis.

    \b
    Example:
      qdeim project basis.npy points.txt held_out.zarr -o approx.npy
      qdeim project basis.npy points.txt --values sensors.csv -o field.npy
    """
    from ..jobs.project import project

    run = Run(context, as_json, quiet, memory, threads, mpi)
    streams = run.can_stream and not (mpi or output or coefficients or interpolation or plot)

    def job() -> "ProjectResult":
        return project(
            basis,
            indices,
            snapshots or None,
            values=values,
            rank=rank,
            mean=mean,
            weights=weights,
            snapshot_axis=snapshot_axis,
            variables=variables or (),
            one_based=one_based,
            output="-" if streams else output,
            coefficients=coefficients,
            interpolation=interpolation,
            plot=plot,
        )

    run.execute(job, _summary)


def _summary(result: "ProjectResult") -> Lines:
    errors = (
        f"relative error {result.relative_error:.4g} (best {result.best_relative_error:.4g}), "
        if result.relative_error is not None
        else ""
    )
    return [
        f"project: {counted(result.snapshots, 'snapshot')} from {result.points:,} of {counted(result.rows, 'row')}; "
        f"{errors}constant {result.constant:.6g}"
    ]
