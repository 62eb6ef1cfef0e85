"""The entry point. It imports only the subcommand that runs, since start-up counts in a Makefile."""

import gc
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from types import FrameType
from typing import TYPE_CHECKING

from ..errors import Stopped, UsageError
from . import console

if TYPE_CHECKING:
    from .running import Command

COMMANDS = ("pod", "select", "project", "bound", "compare", "info", "reduce", "cur")
_SIGNALS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated", signal.SIGHUP: "hung up"}


def main(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit code."""
    with console.only_first_rank("--mpi" in arguments):
        if not arguments or arguments[0] not in COMMANDS:
            return _run_typer(() if "--version" in arguments else COMMANDS, arguments)
        from .parsing import parse_plain

        command = _load(arguments[0])
        given = parse_plain(command.parameters, arguments[1:])
        if given is None:
            return _run_typer(arguments[:1], arguments)
        return command.run(given, arguments)


def _load(name: str) -> "Command":
    return import_module(f".{name}", __package__).COMMAND


def _run_typer(names: Sequence[str], arguments: Sequence[str]) -> int:
    from .typer_app import run_typer

    return run_typer({name: _load(name) for name in names}, arguments)


def _stop(number: int, frame: FrameType | None) -> None:
    for other in _SIGNALS:  # a second signal must not cut the clean-up short
        signal.signal(other, signal.SIG_IGN)
    raise Stopped(_SIGNALS[signal.Signals(number)], 128 + number)


def run() -> None:
    gc.set_threshold(200_000)  # imports make many objects and no garbage; collecting them took a tenth of start-up
    # Sweeps bring their own threads; a pool that OpenBLAS starts on import would only spin.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # Sweeps gain little from huge pages, and a virtual machine can take a second to supply a working set's.
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")
    # A site's setting would override ours. Reading needs no lock, and writing goes to a private draft.
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"
    try:
        for number in _SIGNALS:
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup stays in force
                signal.signal(number, _stop)
        code = main(sys.argv[1:])
    except (Stopped, UsageError) as stop:
        console.error(str(stop))
        code = stop.exit_code
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    console.close_stdout()
    gc.freeze()  # spares the interpreter a last collection
    sys.exit(code)
