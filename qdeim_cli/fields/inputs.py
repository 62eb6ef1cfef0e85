"""Open what the user names, or hands over as an array, and find the arrays that are meant.

An input's *role*, such as "snapshots" or "weights", names it in messages when it has no path.
"""

import os
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..errors import QdeimError, UsageError
from ..formats.address import Address, expand_address
from ..formats.cf import base_name
from ..formats.companions import with_companions
from ..formats.detect import open_container
from ..formats.entry import Container, Entry, reading
from ..formats.files import Files
from ..formats.lookup import look_up

Source = str | os.PathLike[str] | ArrayLike

_NAMES_OFFERED = 12
_TOP_LINES = 20


class Named(NamedTuple):
    """An array, and the address that names it in messages."""

    name: str
    entry: Entry


class Opened(NamedTuple):
    """A file, and the name that followed its path."""

    address: Address
    container: Container

    def arrays(self, variable: str = "") -> list[Named]:
        """Find a variable, or the default one: a single array, or a series of steps."""
        address, container = self
        with reading(str(address)):
            entries = look_up(container, address.name, variable)
        arrays = []
        for entry in entries:
            own_address = Address(address.path, entry.name)
            if container.format != "array":
                container.files.opened(own_address)
            arrays.append(Named(str(own_address), with_companions(container, entry)))
        return arrays

    def read_top(self) -> list[list[str]]:
        """Split the first lines of a text table. There are none in any other input."""
        with reading(str(self.address)):
            return list(islice(self.container.split_lines(), _TOP_LINES))

    def if_present(self, variable: str) -> list[Named]:
        """Find a variable as `arrays` does, but return no arrays if that fails."""
        try:
            return self.arrays(variable)
        except QdeimError:
            return []

    def find_model_variables(self, variables: Sequence[str]) -> list[list[Named]]:
        """Find the arrays of each of a model's variables.

        A file without named fields, or an array that the address names, stands for them all.
        """
        if self.address.name and len(variables) == 1:
            return [self.arrays()]
        found = [self.if_present(variable) for variable in variables]
        if all(found):
            return found

        default = [] if any(found) else self.if_present("")
        if default:
            entry = default[0].entry
            is_named_field = bool(entry.dimensions and base_name(entry))
            if self.address.name or not is_named_field:
                return [default]
        absent = variables[found.index([])]
        names = ", ".join(self.container.names()[:_NAMES_OFFERED])
        raise QdeimError(
            f"{self.address}: lacks the model's variable '{absent}'; --variable can pick another from {names}"
        )


def open_sources(files: Files, sources: Source | Sequence[Source], role: str, plain: bool = False) -> list[Opened]:
    """Open one source or several. In a `plain` input, no column or array is taken for a coordinate."""
    inputs = []
    for source in _list_sources(sources):
        inputs += _open_source(files, source, role)
    if not inputs:
        raise UsageError(f"no {role} were given")
    for opened in inputs:
        opened.container.plain = plain
    return inputs


def open_object(files: Files, source: Any, name: str) -> Opened:
    """Open an object in memory, which messages call by this name."""
    from ..formats.arrays.memory import Memory

    return Opened(Address(name), Memory(name, source, files))


def _list_sources(sources: Any) -> Sequence[Any]:
    """Tell a list of sources from a single one, which may itself be a list of numbers."""
    if isinstance(sources, Iterator):
        sources = list(sources)
    if isinstance(sources, list | tuple) and sources and all(map(_is_source, sources)):
        return sources
    return [sources]


def _is_source(item: Any) -> bool:
    """Tell whether a list's item stands for snapshots, and not for a row of numbers."""
    is_path = isinstance(item, str | os.PathLike)
    is_array = len(getattr(item, "shape", ())) > 0
    return is_path or is_array or hasattr(item, "data_vars") or hasattr(item, "as_source")


def _open_source(files: Files, source: Any, role: str) -> list[Opened]:
    """Open an object in memory, or every file that a path or a pattern names."""
    if hasattr(source, "as_source"):  # one of our results
        source = source.as_source()
    if not isinstance(source, str | os.PathLike):
        return [open_object(files, source, role)]
    inputs = []
    for address in expand_address(os.fspath(source)):
        with reading(str(address)):
            inputs.append(Opened(address, open_container(address.path, files)))
    return inputs


def find_only_array(inputs: list[Opened], role: str) -> Named:
    """Find the default array of the inputs, and refuse more than one."""
    arrays = [named for opened in inputs for named in opened.arrays()]
    if len(arrays) > 1:
        raise QdeimError(f"{arrays[0].name}: is the first of {len(arrays)} arrays, but the {role} must be one")
    return arrays[0]
