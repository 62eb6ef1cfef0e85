"""One run: its engine, inputs and outputs. The outputs are published only if all of it succeeds."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import numpy as np

from ..engine.matrix import Array
from ..engine.resources import default_memory, default_threads, parse_size
from ..engine.staging import Sink
from ..engine.sweep import Engine, Progress, no_progress
from ..engine.team import Team
from ..errors import QdeimError, QdeimWarning, UsageError, describe_failure, require_positive
from ..fields.sites import write_table
from ..formats.files import Files
from ..formats.output.outputs import TABLE_SUFFIXES, Destination, Outputs
from ..formats.output.sinks import ArraySink
from ..formats.output.target import Target
from ..option import Option
from ..version import __version__

Size = str | int


def _python_warning(message: str) -> None:
    warnings.warn(message, QdeimWarning, stacklevel=2)


def _do_nothing() -> None:
    pass


def _no_display() -> AbstractContextManager[Progress]:
    return nullcontext(no_progress)


@dataclass(frozen=True)
class Resources:
    """The options that every job has."""

    heading = "Running"  # in the help

    memory: Annotated[
        Size | None, Option("--memory SIZE", "Working memory, such as 256M or 4GiB. Default: a quarter of the job's.")
    ] = None
    threads: Annotated[int | None, Option("--threads N", "Worker threads. Default: the cores the job was given.")] = (
        None
    )


@dataclass(frozen=True)
class Host:
    """What the caller provides. The defaults are those of a Python program; the command line brings its own."""

    command: str = "qdeim_cli (Python)"  # recorded in the outputs
    team: Team = field(default_factory=Team)
    progress: AbstractContextManager[Progress] = field(default_factory=_no_display)  # open while the job works
    warn: Callable[[str], None] = _python_warning
    stdin: BinaryIO | None = None
    stdout: BinaryIO | None = None
    wants_arrays: bool = True  # return the matrices that no output was named for
    check_signals: Callable[[], None] = _do_nothing  # raises if the run was told to stop


@dataclass(frozen=True)
class Session:
    """What a job works with. It reserves its outputs first, so that a bad name fails before any work."""

    host: Host
    engine: Engine
    files: Files
    outputs: Outputs

    def warn(self, name: str, *messages: str | None) -> None:
        """Warn about the input `name`. A check that found nothing gives None, which is skipped."""
        for message in messages:
            if message:
                self.host.warn(f"{name}: {message}")

    def plot(self, destination: Destination | None) -> "Callable[[Any], None] | None":
        """Reserve a plot, and return the function that saves a figure to it."""
        if destination is None:
            return None
        from ..plots import figures as plots

        image_format = plots.choose_format(destination)
        target = self.outputs.file(destination)

        def save_figure(figure: Any) -> None:
            target.fill(lambda path: plots.save(figure, path, image_format))

        return save_figure

    def table(self, destination: Destination | None) -> "Callable[[list[dict[str, Any]]], None] | None":
        """Reserve a table, and return the function that saves its lines."""
        if destination is None:
            return None
        suffix = Path(destination).suffix.lower()
        if suffix not in TABLE_SUFFIXES:
            raise UsageError(f"{destination}: the table is text; name it .csv or .tsv")
        delimiter = "\t" if suffix == ".tsv" else ","
        target = self.outputs.file(destination)

        def save_lines(lines: list[dict[str, Any]]) -> None:
            target.fill(lambda path: write_table(path, lines, delimiter))

        return save_lines

    def sink(self, target: Target | None, shape: tuple[int, ...], dtype: np.dtype) -> Sink | None:
        """Make room for a result: in its output, or else in memory if the caller wants it back."""
        if target:
            return target.create(shape, dtype)
        if self.host.wants_arrays:
            return ArraySink(shape, dtype)
        return None


def values_of(sink: Sink | None) -> Array | None:
    """Return what a sink holds, if it is in memory."""
    return sink.values if isinstance(sink, ArraySink) else None


def _start_engine(memory: Size | None, threads: int | None, team: Team, progress: Progress) -> Engine:
    """Make the engine, with defaults for what is not given. All ranks take the smallest budget of any."""
    require_positive("--threads", threads)
    own_budget = default_memory(team.ranks_on_node) if memory is None else parse_size(memory)
    budget = team.combine(own_budget, min)
    return Engine(budget, threads or default_threads(team.ranks_on_cores), team, progress)


@contextmanager
def session(memory: Size | None = None, threads: int | None = None, host: Host | None = None) -> Iterator[Session]:
    """Open a session. Its outputs are published if the block ends without an error, and else discarded."""
    host = host or Host()
    team = host.team
    outputs = Outputs(team, {"command": host.command, "version": __version__}, host.stdout)
    try:
        with host.progress as progress:
            engine = _start_engine(memory, threads, team, progress)
            files = Files(engine, host.warn, outputs.protect, host.stdin)
            with files.cleanup, files.explaining_gaps(), engine.running():
                yield Session(host, engine, files, outputs)
        host.check_signals()
        outputs.commit()
    except BaseException as error:
        outputs.discard()  # first, since the other ranks may never answer
        shared = team.fail(error)
        if shared is not error:
            raise shared from error
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
            message, _ = describe_failure(error)
            raise QdeimError(message) from error
        raise
    finally:
        outputs.discard()
