"""Run a job for a subcommand: one host, one error boundary, one report."""

import json
import math
import os
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Annotated, Any

from ..engine.sweep import no_progress
from ..engine.team import Team
from ..errors import ConstantNotMet, QdeimError, Stopped, describe_failure
from ..jobs.job import Parameter, fields_of
from ..jobs.session import Host
from ..option import Option
from ..version import __version__
from . import console

Lines = Sequence[str]
Options = dict[str, Any]

_SCHEMA = 1


@dataclass(frozen=True)
class Terminal:
    """The options that only a command has."""

    as_json: Annotated[bool, Option("--json", "Print the report as one JSON object on stdout.")] = False
    quiet: Annotated[bool, Option("-q --quiet", "Print no summary and no progress bar.")] = False
    mpi: Annotated[bool, Option("--mpi", "Share the rows among the ranks of mpiexec or srun.")] = False

    @property
    def can_stream(self) -> bool:
        """Whether stdout is free to carry a matrix."""
        return not (self.as_json or sys.stdout.isatty())


@dataclass(frozen=True)
class Command:
    """A public function on the command line. `summary` goes to stderr and `product` to stdout."""

    function: Any
    help: str
    main_flags: tuple[str, ...]  # the few that most runs need, which lead the help
    summary: Callable[[Any, Options], Lines] = lambda result, options: ()
    product: Callable[[Any, Options], Lines] = lambda result, options: ()
    prepare: Callable[[Options, Terminal], None] = lambda options, terminal: None  # may check and change the options
    product_is_output: bool = False  # so a missed limit withholds it

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.function.job.parameters, *fields_of(Terminal)]

    def run(self, given: Options, arguments: Sequence[str]) -> int:
        """Run with a value for each of the `parameters`, and return the exit code."""
        own = {field.name: given[field.name] for field in fields(Terminal)}
        options = {name: value for name, value in given.items() if name not in own and value not in (None, [])}
        return execute(self, options, Terminal(**own), arguments)


def execute(command: Command, options: Options, terminal: Terminal, arguments: Sequence[str]) -> int:
    """Run the job and print its report; return the exit code."""
    team = Team()
    try:
        start = time.perf_counter()
        team = _team(terminal.mpi)
        command.prepare(options, terminal)
        result, unmet = _outcome(command, options, _host(team, terminal, arguments))
        if team.leads:
            for line in () if terminal.quiet else command.summary(result, options):
                console.note(line)
            if terminal.as_json:
                header = {"schema": _SCHEMA, "version": __version__, "command": command.function.__name__}
                report = header | {"seconds": time.perf_counter() - start} | _plain(result)
                print(json.dumps(report, allow_nan=False), flush=True)
            elif not (unmet and command.product_is_output):
                print("".join(f"{line}\n" for line in command.product(result, options)), end="", flush=True)
        if unmet:
            raise unmet
    except BrokenPipeError:
        pass  # the reader has all that it wants
    except (Exception, Stopped, KeyboardInterrupt) as failure:
        if os.environ.get("QDEIM_TRACEBACK"):
            raise
        message, code = describe_failure(failure)
        if team.leads:
            console.error(message)
        return code
    return 0


def _outcome(command: Command, options: Options, host: Host) -> tuple[Any, ConstantNotMet | None]:
    try:
        return command.function.job.run(host, options), None
    except (ConstantNotMet, Stopped) as failure:
        unmet = failure.__cause__ if isinstance(failure, Stopped) else failure  # ranks wrap what they agree on
        if not isinstance(unmet, ConstantNotMet):
            raise
        return unmet.result, unmet


def _team(mpi: bool) -> Team:
    rank, launched = console.launched_as()
    if not mpi:
        if launched > 1 and not rank:
            console.warning(f"{launched} ranks were launched without --mpi, so each does the whole job on its own")
        return Team()
    from ..engine.mpi import Ranks

    team = Ranks()
    if team.size == 1 < launched:
        raise QdeimError(f"{launched} ranks were launched, but MPI sees one; build mpi4py against the launcher's MPI")
    return team


def _host(team: Team, terminal: Terminal, arguments: Sequence[str]) -> Host:
    return Host(
        command=console.printable(shlex.join(["qdeim", *arguments])),
        team=team,
        progress=console.Bars() if team.leads and not terminal.quiet and sys.stderr.isatty() else no_progress,
        warn=console.warning if team.leads else lambda message: None,
        stdin=None if sys.stdin is None or sys.stdin.isatty() else sys.stdin.buffer,
        stdout=sys.stdout.buffer if terminal.can_stream else None,
        wants_arrays=False,
    )


def _plain(value: Any) -> Any:
    """Strict JSON: lists for arrays, and null for what is not finite. Matrices have no repr, and stay out."""
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
