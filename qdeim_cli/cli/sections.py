"""A command's help in sections, with the options that most runs need first.

A group of options names its section in the class attribute `heading`.
"""

from collections.abc import Sequence
from typing import Any

from typer.core import TyperCommand

from ..jobs.job import Parameter
from ..jobs.session import Resources

_ARGUMENTS = "Arguments"
_MAIN = "Main options"
_OTHER = "More options"


def _choose_heading(parameter: Parameter, main_flags: Sequence[str]) -> str:
    flags = parameter.option.flags
    if not flags:
        return _ARGUMENTS
    if flags[-1] in main_flags:
        return _MAIN
    return parameter.option.heading or getattr(parameter.group, "heading", _OTHER)


def make_sectioned_class(parameters: Sequence[Parameter], main_flags: Sequence[str]) -> type[TyperCommand]:
    """Make Typer's class for a command with these parameters. Those that it has besides, such as --json, come last."""

    class Sectioned(TyperCommand):
        def format_options(self, ctx: Any, formatter: Any) -> None:
            headings = {parameter.name: _choose_heading(parameter, main_flags) for parameter in parameters}
            titles = (_ARGUMENTS, _MAIN, _OTHER, *headings.values())
            sections: dict[str, list[tuple[str, str]]] = {title: [] for title in titles}
            for parameter in self.get_params(ctx):
                record = parameter.get_help_record(ctx)
                if record:
                    heading = headings.get(parameter.name or "", Resources.heading)
                    sections[heading].append(record)
            for title, records in sections.items():
                if records:
                    with formatter.section(title):
                        formatter.write_dl(records)

    return Sectioned
