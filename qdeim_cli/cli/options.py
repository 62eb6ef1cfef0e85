"""Options that several subcommands share."""

from typing import Annotated, Any

import typer

from ..version import __version__


def option(*names: str, help: str, show_default: bool = False, **settings: Any) -> Any:
    return typer.Option(*names, help=help, show_default=show_default, **settings)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"qdeim {__version__}")
        raise typer.Exit


METHOD_LIST = "qdeim, deim, qdeimr, maxvol, minnorm, sopt, lu, exhaustive, random"

Basis = Annotated[str, argument("BASIS", "The n x m basis: PATH, PATH:NAME, or - for a .npy stream.")]
TrialSnapshots = Annotated[
    list[str] | None,
    argument("[SNAPSHOTS]...", "Snapshots to measure errors on: addresses, quoted patterns or a group."),
]
Rank = Annotated[int | None, option("-r", "--rank", metavar="M", help="Use the first M columns of the basis.")]
SnapshotAxis = Annotated[
    str | None,
    option(
        "--snapshot-axis",
        metavar="A",
        help="The axis that counts snapshots: 0, 0,1 or none. Default: one named time, else the last.",
    ),
]
Variables = Annotated[
    list[str] | None,
    option(
        "--variable", metavar="NAME", help="An array or text column of every input; repeat it to stack them as rows."
    ),
]
Mean = Annotated[str | None, option("--mean", metavar="FILE", help="The mean snapshot, from pod --save-mean.")]
Weights = Annotated[
    str | None, option("--weights", metavar="FILE", help="A positive weight per row; norms become W-norms.")
]
Points = Annotated[
    int | None, option("-k", "--points", metavar="K", help="Select K >= m rows, for a least-squares fit.")
]
Exclude = Annotated[str | None, option("--exclude", metavar="FILE", help="Rows never to select: indices or a mask.")]
Keep = Annotated[str | None, option("--keep", metavar="FILE", help="Rows to select first: indices or a mask.")]
Method = Annotated[str, option("-m", "--method", metavar="NAME", help=f"{METHOD_LIST}.", show_default=True)]
Seed = Annotated[int, option("--seed", metavar="N", help="For the randomized methods.", show_default=True)]
MaxConstant = Annotated[
    float | None,
    option(
        "--max-constant",
        metavar="TAU",
        help="Exit with code 3 if the constant exceeds TAU. For qdeimr, the threshold; default sqrt(m (n-m+1)).",
    ),
]
Window = Annotated[int | None, option("--window", metavar="K", help="qdeimr: rows held at a time. Default: m.")]
Sampling = Annotated[
    str, option("--sampling", metavar="RULE", help="qdeimr: uniform, leverage or largest.", show_default=True)
]
OnReject = Annotated[str, option("--on-reject", metavar="RULE", help="qdeimr: restart or continue.", show_default=True)]
Searches = Annotated[
    int, option("--searches", metavar="P", help="qdeimr: keep the best of P parallel searches.", show_default=True)
]
Interpolation = Annotated[str | None, option("--interpolation", metavar="FILE", help="Write M = U (S'U)^-1.")]
OneBased = Annotated[bool, option("--one-based", help="Count all indices, read or written, from 1.")]
Plot = Annotated[str | None, option("--plot", metavar="FILE", help="Draw the result: .png, .svg or .pdf.")]
Json = Annotated[bool, option("--json", help="Print the report as one JSON object on stdout.")]
Quiet = Annotated[bool, option("-q", "--quiet", help="No summary and no progress bar.")]
Memory = Annotated[
    str | None,
    option("--memory", metavar="SIZE", help="Working memory, such as 256M or 4GiB. Default: a quarter of the job's."),
]
Threads = Annotated[int | None, option("--threads", metavar="N", help="Default: the cores the job was given.")]
Mpi = Annotated[bool, option("--mpi", help="Share the rows among the ranks of mpiexec or srun.")]
Version = Annotated[bool, option("--version", help="Print the version.", callback=_show_version, is_eager=True)]
