from typing import TYPE_CHECKING, Annotated

import typer

from . import options
from .console import table
from .options import argument, option
from .running import Lines, Run

if TYPE_CHECKING:
    from ..jobs.bound import BoundResult

_SOURCES = {
    "deim": "DEIM's rows (Lemma 1.1)",
    "qdeim": "Q-DEIM's rows (Theorem 2.1)",
    "maxvol": "rows of maximum volume",
}


def command(
    context: typer.Context,
    basis: Annotated[str | None, argument("BASIS", "The n x m basis.")] = None,
    indices: Annotated[str | None, argument("INDICES", "The rows from `qdeim select`.")] = None,
    snapshots: options.TrialSnapshots = None,
    rows: Annotated[
        int | None, option("--rows", metavar="N", help="With --rank and no files: the a priori bounds alone.")
    ] = None,
    rank: options.Rank = None,
    max_constant: Annotated[
        float | None, option("--max-constant", metavar="TAU", help="Exit with code 3 if the constant exceeds TAU.")
    ] = None,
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
    """Report the error constant and its bounds.

    With snapshots, also the actual error beside its bound, the constant times the best error.

    \b
    Example:
      qdeim bound basis.npy points.txt held_out.zarr --max-constant 200
      qdeim bound --rows 1000000 --rank 100
    """
    from ..jobs.bound import bound

    def job() -> "BoundResult":
        return bound(
            basis,
            indices,
            snapshots or None,
            rows=rows,
            rank=rank,
            max_constant=max_constant,
            mean=mean,
            weights=weights,
            snapshot_axis=snapshot_axis,
            variables=variables or (),
            one_based=one_based,
            plot=plot,
        )

    Run(context, as_json, quiet, memory, threads, mpi).execute(job, product=_table)


def _power_of_ten(exponent: float) -> str:
    return f"{10**exponent:.6g}" if exponent < 300 else f"{10 ** (exponent % 1):.5f}e+{int(exponent)}"


def _table(result: "BoundResult") -> Lines:
    general = result.log10_bounds != result.log10_bounds_orthonormal
    figures = {
        "constant ||M||": result.constant,
        "||(S'U)^-1||": result.inverse_norm,
        "1 / |T_mm|": result.inverse_last_pivot,
        "sigma_min(U)": result.sigma_min if general else None,
    }
    errors = {
        "best relative error": result.best_relative_error,
        "relative error": result.relative_error,
        "its bound, constant x best": result.relative_error_bound,
    }
    rows = [("rows x modes", f"{result.rows} x {result.rank}")]
    rows += [(label, f"{value:.6g}") for label, value in figures.items() if value is not None]
    for method, source in _SOURCES.items():
        plain = f" ({_power_of_ten(result.log10_bounds_orthonormal[method])} if orthonormal)" if general else ""
        rows.append((f"a priori, for {source}", _power_of_ten(result.log10_bounds[method]) + plain))
    return table(rows + [(label, f"{value:.6g}") for label, value in errors.items() if value is not None])
