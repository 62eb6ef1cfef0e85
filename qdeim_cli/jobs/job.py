"""Turn a job into a public function.

A *job* is a function of a `Session` and of options. Its parameters are the one declaration of a command's options.
A parameter whose type is a dataclass is a *group*: callers give the fields one by one, and the job gets them together.
"""

import inspect
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin

import numpy as np

from ..option import Option
from .session import Host, Resources, session

Result = TypeVar("Result")

_RAISES_HEADING = "Raises\n------\n"
_USUAL_ERRORS = """\
UsageError
    If the options are wrong whatever the data.
QdeimError
    If an input is damaged or does not fit the others, or an output cannot be written. No output is changed.
"""


class Parameter(NamedTuple):
    """An option, as the signature declares it. `group` is the dataclass that it is a field of, if any."""

    declared: inspect.Parameter
    option: Option
    group: type | None

    @property
    def name(self) -> str:
        return self.declared.name


class Job:
    """A job's function, with its options in one flat list."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._groups: dict[str, type] = {}  # by the name of the function's parameter
        self.parameters: list[Parameter] = []
        _session, *options = inspect.signature(function).parameters.values()
        for declared in options:
            if _is_group(declared.annotation):
                self._groups[declared.name] = declared.annotation
                self.parameters.extend(fields_of(declared.annotation))
            else:
                self.parameters.append(Parameter(declared, _option_of(declared), group=None))
        self.parameters.extend(fields_of(Resources))

    def run(self, host: Host, given: Mapping[str, Any]) -> Any:
        """Call the function in a session of its own. Options that are not given keep their defaults."""
        # NumPy's scalars overflow where Python's numbers do not.
        values = {name: value.item() if isinstance(value, np.generic) else value for name, value in given.items()}
        resources = Resources(**self._values_in(Resources, values))
        with session(resources.memory, resources.threads, host) as run:
            arguments = self._values_in(None, values)
            for name, group in self._groups.items():
                arguments[name] = group(**self._values_in(group, values))
            return self._function(run, **arguments)

    def _values_in(self, group: type | None, values: Mapping[str, Any]) -> dict[str, Any]:
        """Pick the values that belong to this group, or with None those that belong to no group."""
        names = [parameter.name for parameter in self.parameters if parameter.group is group]
        return {name: values[name] for name in names if name in values}

    def document(self) -> str:
        """Return the function's docstring, with the parameters and the usual errors put in their places."""
        text = inspect.getdoc(self._function) or ""
        if "\nRaises\n" not in text:
            text = text.replace("\nExamples\n", f"\n{_RAISES_HEADING}\nExamples\n")
        entries = "".join(_document_parameter(parameter) for parameter in self.parameters)
        text = text.replace("\nReturns\n", f"\nParameters\n----------\n{entries}\nReturns\n")
        return text.replace(_RAISES_HEADING, _RAISES_HEADING + _USUAL_ERRORS)


def _document_parameter(parameter: Parameter) -> str:
    """Write a parameter's entry in a NumPy-style docstring."""
    heading = f"{parameter.name} : {parameter.option.usage}"
    default = parameter.declared.default
    if default is not inspect.Parameter.empty:
        heading += f"; default {default!r}"
    description = textwrap.indent(textwrap.fill(parameter.option.help, 100), "    ")
    return f"{heading}\n{description}\n"


def _is_group(annotation: Any) -> bool:
    return get_origin(annotation) is not Annotated and is_dataclass(annotation)


def _option_of(declared: inspect.Parameter) -> Option:
    """Take the `Option` out of the annotation `Annotated[type, Option(...)]`."""
    return get_args(declared.annotation)[1]


def fields_of(group: type) -> Iterator[Parameter]:
    """Yield a group's options, as parameters that can only be given by keyword."""
    for field in inspect.signature(group).parameters.values():
        yield Parameter(field.replace(kind=field.KEYWORD_ONLY), _option_of(field), group)


def job(function: Callable[..., Result]) -> Callable[..., Result]:
    """Make the public function, which opens a session of its own. The command line runs its attribute `job`."""
    declared = Job(function)
    unannotated = [parameter.declared.replace(annotation=inspect.Parameter.empty) for parameter in declared.parameters]
    signature = inspect.Signature(unannotated)

    @wraps(function, updated=())
    def public(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords).arguments
        return declared.run(Host(), given)

    vars(public).update(job=declared, __signature__=signature)
    public.__doc__ = declared.document()
    return public
