"""Run a job for a subcommand: one host, one error boundary, one report."""

import json
import math
import os
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, fields, is_dataclass
from typing import Annotated, Any, NamedTuple

from ..engine.sweep import Progress, no_progress
from ..engine.team import Team
from ..errors import ConstantNotMet, QdeimError, Stopped, describe_failure
from ..jobs.job import Parameter, fields_of
from ..jobs.session import Host
from ..option import Option
from ..version import __version__
from . import console
from .stopping import WATCH

Lines = Sequence[str]
Options = dict[str, Any]

_SCHEMA = 1  # the version of the JSON report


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


def _no_lines(result: Any, options: Options) -> Lines:
    return ()


def _leave_options(options: Options, terminal: Terminal) -> None:
    pass


class Command(NamedTuple):
    """A public function on the command line."""

    function: Any
    help: str
    main_flags: tuple[str, ...]  # the few that most runs need, which lead the help
    summary: Callable[[Any, Options], Lines] = _no_lines  # words the result for stderr
    product: Callable[[Any, Options], Lines] = _no_lines  # words the result for stdout
    prepare: Callable[[Options, Terminal], None] = _leave_options  # may check and change the options
    product_is_output: bool = False  # so a missed limit withholds it

    @property
    def parameters(self) -> list[Parameter]:
        return [*self.function.job.parameters, *fields_of(Terminal)]

    def run(self, given: Options, arguments: Sequence[str]) -> int:
        """Run with a value for each of the `parameters`, and return the exit code."""
        own = {field.name: given[field.name] for field in fields(Terminal)}
        options = {name: value for name, value in given.items() if name not in own and value not in (None, [])}
        return execute(self, options, Terminal(**own), arguments)


class _Finished(NamedTuple):
    """A job that has a result to report."""

    result: Any
    missed_limit: ConstantNotMet | None


def execute(command: Command, options: Options, terminal: Terminal, arguments: Sequence[str]) -> int:
    """Run the job and print its report or its error; return the exit code."""
    team = Team()  # until MPI has started
    try:
        start = time.perf_counter()
        team = _form_team(terminal.mpi)
        command.prepare(options, terminal)
        finished = _run_job(command, options, _make_host(team, terminal, arguments))
        if team.leads:
            _report(command, options, terminal, finished, seconds=time.perf_counter() - start)
        if finished.missed_limit:
            raise finished.missed_limit
    except BrokenPipeError:
        pass  # the reader has all that it wants
    except (Exception, Stopped, KeyboardInterrupt) as failure:
        stop = WATCH.settle()  # a library may have turned it into this failure
        if os.environ.get("QDEIM_TRACEBACK"):
            raise
        message, code = describe_failure(stop or failure)
        if team.leads:
            console.error(message)
        return code
    return 0


def _run_job(command: Command, options: Options, host: Host) -> _Finished:
    """Run the job. A missed --max-constant is held back, since its report is printed before its error."""
    try:
        return _Finished(command.function.job.run(host, options), missed_limit=None)
    except (ConstantNotMet, Stopped) as failure:
        cause = failure.__cause__ if isinstance(failure, Stopped) else failure  # ranks wrap what they agree on
        if not isinstance(cause, ConstantNotMet):
            raise
        return _Finished(cause.result, missed_limit=cause)


def _report(command: Command, options: Options, terminal: Terminal, finished: _Finished, seconds: float) -> None:
    """Print the summary on stderr, and the JSON report or else the product on stdout."""
    if not terminal.quiet:
        for line in command.summary(finished.result, options):
            console.note(line)
    if terminal.as_json:
        header = {"schema": _SCHEMA, "version": __version__, "command": command.function.__name__, "seconds": seconds}
        print(json.dumps(header | _to_json(finished.result), allow_nan=False), flush=True)
        return
    if finished.missed_limit and command.product_is_output:
        return
    lines = command.product(finished.result, options)
    print("".join(f"{line}\n" for line in lines), end="", flush=True)


def _form_team(mpi: bool) -> Team:
    """Start MPI if it is asked for, and check that against what the launcher started."""
    launch = console.read_launch()
    if not mpi:
        if launch.size > 1 and launch.rank == 0:
            console.warning(f"{launch.size} ranks were launched without --mpi, so each does the whole job on its own")
        return Team()
    from ..engine.mpi import Ranks

    team = Ranks()
    if team.size == 1 and launch.size > 1:
        raise QdeimError(
            f"{launch.size} ranks were launched, but MPI sees one; build mpi4py against the launcher's MPI"
        )
    return team


def _make_host(team: Team, terminal: Terminal, arguments: Sequence[str]) -> Host:
    """Give the job this process's streams. Only the first rank warns."""
    has_input = sys.stdin is not None and not sys.stdin.isatty()
    return Host(
        command=console.printable(shlex.join(["qdeim", *arguments])),
        team=team,
        progress=_choose_display(team, terminal),
        warn=console.warning if team.leads else lambda message: None,
        stdin=sys.stdin.buffer if has_input else None,
        stdout=sys.stdout.buffer if terminal.can_stream else None,
        wants_arrays=False,
        check_signals=WATCH.check,
    )


def _choose_display(team: Team, terminal: Terminal) -> AbstractContextManager[Progress]:
    """Show progress only on the first rank, and only on a terminal."""
    if not team.leads or terminal.quiet or not sys.stderr.isatty():
        return nullcontext(no_progress)
    from .progress import ProgressDisplay

    return ProgressDisplay()


def _to_json(value: Any) -> Any:
    """Convert a result for strict JSON: arrays to lists, and numbers that are not finite to null.

    A field that is declared with `repr=False` holds a matrix, and stays out.
    """
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
