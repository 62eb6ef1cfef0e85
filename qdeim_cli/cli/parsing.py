"""Read a well-formed command line without Typer, whose import takes longer than a small job.

Anything else, such as --help, a mistake or `-r5`, is left to `typer_app.py`, which reads the same declarations.
"""

from collections.abc import Sequence
from typing import Any, get_args

from ..jobs.job import Parameter


def value_type(parameter: Parameter) -> type:
    """Return the type of one value. Numbers and switches are converted; all else reaches the job as text."""
    stated = get_args(parameter.declared.annotation)[0]
    for kind in (bool, int, float):
        if stated in (kind, kind | None):
            return kind
    return str


def repeats(parameter: Parameter) -> bool:
    """Tell whether the option takes a list of values."""
    return parameter.option.metavar.endswith("...")


def is_required(parameter: Parameter) -> bool:
    return parameter.option.required or parameter.declared.default is parameter.declared.empty


def default_of(parameter: Parameter) -> Any:
    """Return the value of an option that is not given. Typer wants None for a list."""
    return None if repeats(parameter) else parameter.declared.default


def parse_plain(parameters: Sequence[Parameter], words: Sequence[str]) -> dict[str, Any] | None:
    """Return every parameter's value by name, or None if the words after the command need Typer."""
    try:
        given, positional = _read_flags(parameters, words)
        given |= _read_positional(parameters, positional)
    except ValueError:
        return None
    if any(is_required(parameter) and parameter.name not in given for parameter in parameters):
        return None
    return {parameter.name: given.get(parameter.name, default_of(parameter)) for parameter in parameters}


def _read_flags(parameters: Sequence[Parameter], words: Sequence[str]) -> tuple[dict[str, Any], list[str]]:
    """Return the flags' values and the other words. Raise ValueError for an unknown flag or a bad value."""
    by_flag = {flag: parameter for parameter in parameters for flag in parameter.option.flags}
    given: dict[str, Any] = {}
    positional = []
    remaining = iter(words)
    for word in remaining:
        if word == "-" or not word.startswith("-"):
            positional.append(word)
            continue
        if word not in by_flag:
            raise ValueError(word)
        parameter = by_flag[word]
        kind = value_type(parameter)
        if kind is bool:
            given[parameter.name] = True
            continue
        text = next(remaining, None)
        if text is None:
            raise ValueError(word)
        if repeats(parameter):
            given.setdefault(parameter.name, []).append(text)
        else:
            given[parameter.name] = kind(text)
    return given, positional


def _read_positional(parameters: Sequence[Parameter], words: list[str]) -> dict[str, Any]:
    """Deal the words out to the arguments, in order. Raise ValueError if some are left."""
    given: dict[str, Any] = {}
    for parameter in parameters:
        if parameter.option.flags or not words:
            continue
        if repeats(parameter):
            given[parameter.name] = words
            words = []
        else:
            given[parameter.name] = value_type(parameter)(words[0])
            words = words[1:]
    if words:
        raise ValueError(words[0])
    return given
