from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import UsageError
from . import options
from .console import counted
from .options import argument, option
from .running import Lines, Run

if TYPE_CHECKING:
    from ..jobs.reduce import ReduceResult


def command(
    context: typer.Context,
    state_basis: Annotated[str, argument("STATE_BASIS", "The n x r basis V of the state.")],
    output: Annotated[str, option("-o", "--output", metavar="ROM", help="A container: .npz, .h5, .zarr or .mat.")],
    operators: Annotated[
        list[str] | None,
        option("--operator", metavar="NAME=ADDRESS", help="An n x n matrix A; gives V*AV. Repeatable."),
    ] = None,
    inputs: Annotated[
        list[str] | None, option("--input", metavar="NAME=ADDRESS", help="An n x p matrix B; gives V*B. Repeatable.")
    ] = None,
    basis: Annotated[
        str | None, option("--basis", metavar="U", help="The nonlinear term's basis; gives lift = V*M.")
    ] = None,
    indices: Annotated[
        str | None, option("--indices", metavar="S", help="Its rows; gives sampled_basis = V[S] and indices.")
    ] = None,
    rank: Annotated[int | None, option("-r", "--rank", metavar="R", help="Use the first R columns of V.")] = None,
    basis_rank: Annotated[int | None, option("--basis-rank", metavar="M", help="Use the first M columns of U.")] = None,
    one_based: options.OneBased = False,
    as_json: options.Json = False,
    quiet: options.Quiet = False,
    memory: options.Memory = None,
    threads: options.Threads = None,
    mpi: options.Mpi = False,
    version: options.Version = False,
) -> None:
    """Build the operators of a POD-DEIM reduced model.

    E x' = A x + f(x) + B u becomes E y' = A y + lift f(sampled_basis y) + B u, with nothing of size n.

    \b
    Example:
      qdeim reduce V.npy --operator A=A.mtx --input B=B.npy --basis U.npy --indices points.txt -o rom.npz
    """
    from ..jobs.reduce import reduce

    def job() -> "ReduceResult":
        return reduce(
            state_basis,
            output,
            operators=_by_name("--operator", operators or []),
            inputs=_by_name("--input", inputs or []),
            basis=basis,
            indices=indices,
            rank=rank,
            basis_rank=basis_rank,
            one_based=one_based,
        )

    Run(context, as_json, quiet, memory, threads, mpi).execute(job, _summary)


def _by_name(flag: str, pairs: list[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for pair in pairs:
        name, _, address = pair.partition("=")
        if not address or name in (*named, "", ".", "..") or "/" in name:
            raise UsageError(f"{flag} cannot be '{pair}'; write NAME=ADDRESS, each with its own plain name")
        named[name] = address
    return named


def _summary(result: "ReduceResult") -> Lines:
    arrays = ", ".join(f"{name} ({' x '.join(map(str, shape))})" for name, shape in result.arrays.items())
    return [f"reduce: {counted(result.rows, 'unknown')} to {result.rank}; wrote {arrays}"]
