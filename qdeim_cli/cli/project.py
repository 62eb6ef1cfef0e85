from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import UsageError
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
        option("-o", "--output", metavar="OUT", help="The rebuilt snapshots; - streams .npy on stdout."),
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

    def job() -> "ProjectResult":
        if values and not (output or coefficients or interpolation or as_json):
            raise UsageError("--values gives no error to report; name an output, such as -o field.npy or -o -")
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
            output=output,
            coefficients=coefficients,
            interpolation=interpolation,
            plot=plot,
        )

    Run(context, as_json, quiet, memory, threads, mpi).execute(job, _summary)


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
