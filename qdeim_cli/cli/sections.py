"""A command's help in sections, with the options that most runs need first."""

from collections.abc import Sequence
from typing import Any

from typer.core import TyperCommand

from ..jobs.job import Parameter

_ARGUMENTS = "Arguments"
_MAIN = "Main options"
_OTHER = "More options"
_RUNNING = "Running"
# By the name of the dataclass that holds the options, since importing them all would slow every start.
_HEADINGS = {
    "Limits": "Which rows may be selected",
    "Sensing": "Sensors",
    "Settings": "Tuning the methods",
    "Reading": "Reading snapshots",
    "Resources": _RUNNING,
}
_ORDER = (_ARGUMENTS, _MAIN, _OTHER, *_HEADINGS.values())


def _choose_heading(parameter: Parameter, main_flags: Sequence[str]) -> str:
    flags = parameter.option.flags
    if not flags:
        return _ARGUMENTS
    if flags[-1] in main_flags:
        return _MAIN
    if parameter.group:
        return _HEADINGS.get(parameter.group.__name__, _OTHER)
    return _OTHER


def make_sectioned_class(parameters: Sequence[Parameter], main_flags: Sequence[str]) -> type[TyperCommand]:
    """Make Typer's class for a command with these parameters. Those that it has besides, such as --json, come last."""

    class Sectioned(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            headings = {parameter.name: _choose_heading(parameter, main_flags) for parameter in parameters}
            sections: dict[str, list[tuple[str, str]]] = {title: [] for title in _ORDER}
            for parameter in self.get_params(ctx):
                record = parameter.get_help_record(ctx)
                if record:
                    heading = headings.get(parameter.name or "", _RUNNING)
                    sections[heading].append(record)
            for title, records in sections.items():
                if records:
                    with formatter.section(title):
                        formatter.write_dl(records)

    return Sectioned
