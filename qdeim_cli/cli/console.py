"""Messages, tables and progress. Users' text is printed as it is, never as markup."""

import io
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout

_BAR_DELAY = 0.5
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)


def launched_as() -> tuple[int, int]:
    """This process's rank and the number of ranks, by the launcher's word."""
    for rank, size in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank) or 0), int(os.environ[size])
    return 0, 1


@contextmanager
def only_first_rank(mpi: bool) -> Iterator[None]:
    """Silence the other ranks even where MPI has not started: in usage errors, or without mpi4py."""
    with ExitStack() as stack:
        if mpi and launched_as()[0] and not os.environ.get("QDEIM_TRACEBACK"):
            stack.enter_context(redirect_stdout(io.TextIOWrapper(io.BytesIO())))
            stack.enter_context(redirect_stderr(io.StringIO()))
        yield


def printable(text: str) -> str:
    """Control characters in a name must not reach the terminal."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)


def note(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


def warning(text: str) -> None:
    note(f"qdeim: warning: {text}")


def error(text: str) -> None:
    note(f"qdeim: error: {text}")


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def close_stdout() -> None:
    """Flush now, so that a closed pipe or a full disk cannot raise while the interpreter exits."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


class Bars:
    """A bar per sweep, once the run has proved long. Short runs never import Rich."""

    def __init__(self) -> None:
        self._start = time.monotonic()

    @contextmanager
    def __call__(self, label: str, total: int) -> Iterator[Callable[[int], None]]:
        done, bar = 0, None

        def advance(count: int) -> None:
            nonlocal done, bar
            done += count
            if bar is None and time.monotonic() - self._start > _BAR_DELAY:
                from rich.console import Console
                from rich.progress import Progress

                bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
                bar.add_task(label, total=total, completed=done)
                stack.enter_context(bar)
            if bar is not None:
                bar.update(bar.task_ids[0], completed=done)

        with ExitStack() as stack:
            yield advance
