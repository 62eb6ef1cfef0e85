"""Run a job for a subcommand: one session, one error boundary, one report."""

import json
import math
import os
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, TypeVar

import typer

from ..errors import ConstantNotMet, QdeimError, Stopped, describe_failure
from ..version import __version__
from . import console

Result = TypeVar("Result")
Lines = Sequence[str]

_SCHEMA = 1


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


@dataclass
class Run:
    context: typer.Context
    as_json: bool
    quiet: bool
    memory: str | None = None
    threads: int | None = None
    mpi: bool = False
    _prints: bool = True

    @property
    def can_stream(self) -> bool:
        """Whether stdout is free to carry a matrix."""
        return not (self.as_json or sys.stdout.isatty())

    def execute(
        self,
        job: Callable[[], Result],
        summary: Callable[[Result], Lines] = lambda result: (),
        product: Callable[[Result], Lines] = lambda result: (),
        product_is_output: bool = False,
    ) -> None:
        """Run the job, then print `summary` on stderr and `product` on stdout. A missed limit withholds an output."""
        try:
            start = time.perf_counter()
            result, unmet = self._outcome(job)
            if self._prints:
                for line in () if self.quiet else summary(result):
                    console.note(line)
                if self.as_json:
                    header = {"schema": _SCHEMA, "version": __version__, "command": self.context.info_name}
                    report = header | {"seconds": time.perf_counter() - start} | _plain(result)
                    print(json.dumps(report, allow_nan=False), flush=True)
                elif not (unmet and product_is_output):
                    print("".join(f"{line}\n" for line in product(result)), end="", flush=True)
            if unmet:
                raise unmet
        except BrokenPipeError:
            return  # the reader has all that it wants
        except (Exception, Stopped, KeyboardInterrupt) as failure:
            if os.environ.get("QDEIM_TRACEBACK"):
                raise
            message, code = describe_failure(failure)
            if self._prints:
                console.error(message)
            raise typer.Exit(code) from None

    def _outcome(self, job: Callable[[], Any]) -> tuple[Any, ConstantNotMet | None]:
        from ..jobs.session import session

        try:
            with session(self.memory, self.threads, self._host()):
                return job(), None
        except (ConstantNotMet, Stopped) as failure:
            unmet = failure.__cause__ if isinstance(failure, Stopped) else failure  # ranks wrap what they agree on
            if not isinstance(unmet, ConstantNotMet):
                raise
            return unmet.result, unmet

    def _host(self) -> Any:
        from ..engine.sweep import no_progress
        from ..engine.team import Team
        from ..jobs.session import Host

        team = Team()
        rank, launched = console.launched_as()
        if self.mpi:
            from ..engine.mpi import Ranks

            team = Ranks()
            self._prints = team.leads
            if team.size == 1 < launched:
                raise QdeimError(
                    f"{launched} ranks were launched, but MPI sees one; build mpi4py against the launcher's MPI"
                )
        elif launched > 1 and not rank:
            console.warning(f"{launched} ranks were launched without --mpi, so each does the whole job on its own")
        return Host(
            command=console.printable(shlex.join(["qdeim", *self.context.obj])),
            team=team,
            progress=console.Bars() if team.leads and not self.quiet and sys.stderr.isatty() else no_progress,
            warn=console.warning if team.leads else lambda message: None,
            stdin=None if sys.stdin is None or sys.stdin.isatty() else sys.stdin.buffer,
            stdout=sys.stdout.buffer if self.can_stream else None,
            wants_arrays=False,
        )
