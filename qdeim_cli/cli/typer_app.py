"""The command line as Typer sees it: help, completion, usage errors and the rarer spellings of flags."""

import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..version import __version__

if TYPE_CHECKING:  # --version needs no NumPy
    from ..jobs.job import Parameter
    from .running import Command

_HELP = """POD bases, interpolation points and error bounds, from snapshot files of any size.

\b
Example:
  qdeim pod snapshots.h5:f --rank 30 -o basis.npy
  qdeim select basis.npy -o points.txt --interpolation M.npy
  qdeim project basis.npy points.txt held_out.zarr -o approx.npy
"""


def _show_version(wanted: bool) -> None:
    if wanted:
        from ..search.kernel import chosen_path

        print(f"qdeim {__version__}\nkernel: {chosen_path()}")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True)]


def _group(version: Version = False) -> None:
    """Declare the options that come before a command."""


def run_typer(commands: "dict[str, Command]", arguments: Sequence[str]) -> int:
    """Run a command line that may name any of these commands, and return its exit code."""
    app = typer.Typer(
        callback=_group,
        help=_HELP,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name, command in commands.items():
        from .sections import make_sectioned_class

        command_class = make_sectioned_class(command.function.job.parameters, command.main_flags)
        register = app.command(name, cls=command_class, help=command.help)
        register(_make_function(command, arguments))
    try:
        app(list(arguments), prog_name="qdeim")
    except SystemExit as ending:
        return int(ending.code or 0)
    return 0


def _make_function(command: "Command", arguments: Sequence[str]) -> Callable[..., None]:
    """Make the function that Typer inspects and calls."""

    def call(version: bool, **given: Any) -> None:
        raise typer.Exit(command.run(given, arguments))

    parameters = [_translate_parameter(parameter) for parameter in command.parameters]
    parameters.append(inspect.Parameter("version", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=Version))
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    vars(call)["__signature__"] = inspect.Signature(parameters)
    return call


def _translate_parameter(parameter: "Parameter") -> inspect.Parameter:
    """Declare an option in the way that Typer reads."""
    from .parsing import default_of, is_required, repeats, value_type

    declared = parameter.declared
    option = parameter.option
    kind: Any = list[str] if repeats(parameter) else value_type(parameter)
    default = declared.empty if is_required(parameter) else default_of(parameter)
    if option.flags:
        shows_default = kind is not bool and default not in (None, declared.empty)
        metavar = option.metavar.removesuffix("...") or None
        details = typer.Option(*option.flags, metavar=metavar, help=option.help, show_default=shows_default)
    else:
        details = typer.Argument(metavar=option.metavar, help=option.help, show_default=False)
    return declared.replace(kind=declared.KEYWORD_ONLY, default=default, annotation=Annotated[kind, details])
