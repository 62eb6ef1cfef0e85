"""The entry point. It imports only the subcommand that runs, since start-up counts in a Makefile."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from ..errors import Stopped, UsageError
from . import console
from .stopping import WATCH

if TYPE_CHECKING:
    from .running import Command

COMMANDS = ("pod", "select", "project", "bound", "compare", "info", "reduce", "cur")


def main(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code."""
    with console.only_first_rank("--mpi" in arguments):
        if not arguments or arguments[0] not in COMMANDS:
            needed = () if "--version" in arguments else COMMANDS
            return _run_typer(needed, arguments)
        from .parsing import parse_plain

        name, *words = arguments
        command = _load(name)
        given = parse_plain(command.parameters, words)
        if given is None:
            return _run_typer([name], arguments)
        return command.run(given, arguments)


def _load(name: str) -> "Command":
    return import_module(f".{name}", __package__).COMMAND


def _run_typer(names: Sequence[str], arguments: Sequence[str]) -> int:
    """Leave the command line to Typer, which is told of these commands."""
    from .typer_app import run_typer

    return run_typer({name: _load(name) for name in names}, arguments)


def _tune_process() -> None:
    """Make the settings that must come before NumPy and HDF5 are imported."""
    gc.set_threshold(200_000)  # imports make many objects and no garbage; collecting them took a tenth of start-up
    # Sweeps bring their own threads; a pool that OpenBLAS starts on import would only spin.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # Sweeps gain little from huge pages, and a virtual machine can take a second to supply a working set's.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # A site's setting would override ours. Reading needs no lock, and writing goes to a private draft.
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"


def _drop_stdout() -> None:
    """Send what is left in stdout's buffer nowhere. Flushing it to a pipe that nobody reads would never end."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def run() -> None:
    """Be the `qdeim` program: run the process's command line, and exit."""
    _tune_process()
    # NumPy's warnings name lines of our source, and mean nothing to a user. The tests turn them into errors.
    warnings.simplefilter("ignore", RuntimeWarning)
    failure: Stopped | UsageError | None = None
    try:
        WATCH.start()
        code = main(sys.argv[1:])
        failure = WATCH.close()
    except (Stopped, UsageError) as error:
        failure = WATCH.close() or error
    if failure:
        console.error(str(failure))
        code = failure.exit_code
    if WATCH.received:
        _drop_stdout()
    console.close_stdout()
    gc.freeze()  # spares the interpreter a last collection
    sys.exit(code)
