"""Messages and tables. Users' text is printed as it is, never as markup."""

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import NamedTuple

# The variables in which each launcher gives a rank its number, and the number of ranks.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


class Launch(NamedTuple):
    """This process's rank, and the number of ranks."""

    rank: int
    size: int


def read_launch() -> Launch:
    """Ask the launcher's environment, which answers even where MPI has not started."""
    for rank_variable, size_variable in _LAUNCHERS:
        size = os.environ.get(size_variable, "")
        if size.isdigit():
            return Launch(rank=int(os.environ.get(rank_variable) or 0), size=int(size))
    return Launch(rank=0, size=1)


@contextmanager
def only_first_rank(mpi: bool) -> Iterator[None]:
    """Silence the other ranks even where MPI has not started: in usage errors, or without mpi4py."""
    if not mpi or read_launch().rank == 0 or os.environ.get("QDEIM_TRACEBACK"):
        yield
        return
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())), redirect_stderr(io.StringIO()):
        yield


def printable(text: str) -> str:
    """Escape control characters, which a name must not send to the terminal."""
    return "".join(character if character.isprintable() else ascii(character).strip("'") for character in text)


def note(text: str) -> None:
    """Print a line on stderr."""
    print(printable(text), file=sys.stderr, flush=True)


def warning(text: str) -> None:
    note(f"qdeim: warning: {text}")


def error(text: str) -> None:
    note(f"qdeim: error: {text}")


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """Lay rows out as lines, with their columns aligned on the left."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padded = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  ".join(padded).rstrip())
    return lines


def counted(count: int, noun: str) -> str:
    """Write a count with its noun: `1 row`, or `2,000 rows`."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def percent(fraction: float) -> str:
    """Write 0.1234 as `12.3%`, and 12.34 as `1234%`."""
    share = 100 * fraction
    return f"{share:.0f}%" if 100 <= share < 1e6 else f"{share:.3g}%"


def format_shape(shape: Sequence[int]) -> str:
    """Write a shape as `200 x 30`."""
    return " x ".join(map(str, shape))


def close_stdout() -> None:
    """Flush now, so that a closed pipe or a full disk cannot raise while the interpreter exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
