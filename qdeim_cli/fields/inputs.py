"""Open what the user names, or hands over as an array, and find the arrays that are meant."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from ..errors import QdeimError, UsageError
from ..formats.address import Address, existing
from ..formats.cf import base_name, described
from ..formats.detect import open_container
from ..formats.entry import Container, Entry, reading
from ..formats.files import Files
from ..formats.lookup import look_up

Source = str | os.PathLike[str] | ArrayLike
Named = tuple[str, Entry]


class Opened(NamedTuple):
    """A file, and the name that followed its path."""

    address: Address
    container: Container

    def arrays(self, variable: str = "") -> list[Named]:
        """One array or a series of steps, each with its address."""
        address, container = self
        with reading(str(address)):
            entries = look_up(container, address.name, variable)
        places = [Address(address.path, entry.name) for entry in entries]
        for place in places if container.format != "array" else []:
            container.files.opened(place)
        return [(str(place), described(container, entry)) for place, entry in zip(places, entries, strict=True)]

    def if_present(self, variable: str) -> list[Named]:
        with suppress(QdeimError):
            return self.arrays(variable)
        return []

    def expected(self, variables: Sequence[str]) -> list[list[Named]]:
        """A model's variables. A file without named fields, or an array that the address names, stands for them all."""
        if self.address.name and len(variables) == 1:
            return [self.arrays()]
        if all(found := [self.if_present(variable) for variable in variables]):
            return found
        absent = variables[found.index([])]
        others = [] if any(found) else self.if_present("")
        if others and (self.address.name or not (others[0][1].dimensions and base_name(others[0][1]))):
            return [others]
        names = ", ".join(self.container.names()[:12])
        raise QdeimError(
            f"{self.address}: lacks the model's variable '{absent}'; --variable can pick another from {names}"
        )


def _is_block(item: Any) -> bool:
    """Whether a list's item stands for snapshots, and not for a row of numbers."""
    holds_arrays = hasattr(item, "data_vars") or hasattr(item, "as_source")
    return isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) > 0 or holds_arrays


def open_sources(files: Files, sources: Source | Sequence[Source], role: str, plain: bool = False) -> list[Opened]:
    """In a `plain` input, no column or array is taken for a coordinate."""
    sources = list(sources) if isinstance(sources, Iterator) else sources
    listed = isinstance(sources, list | tuple) and bool(sources) and all(map(_is_block, sources))
    each: Any = sources if listed else [sources]
    opened = []
    for source in each:
        source = source.as_source() if hasattr(source, "as_source") else source  # one of our results
        if isinstance(source, str | os.PathLike):
            for address in existing(os.fspath(source)):
                with reading(str(address)):
                    opened.append(Opened(address, open_container(address.path, files)))
        else:
            from ..formats.arrays.memory import Memory

            opened.append(Opened(Address(role), Memory(role, source, files)))
    if not opened:
        raise UsageError(f"no {role} were given")
    for _, container in opened:
        container.plain = plain
    return opened


def only(arrays: list[Named], role: str) -> Named:
    if len(arrays) > 1:
        raise QdeimError(f"{arrays[0][0]}: is the first of {len(arrays)} arrays, but the {role} must be one")
    return arrays[0]


def single(files: Files, source: Source, role: str) -> Named:
    return only([named for opened in open_sources(files, source, role, plain=True) for named in opened.arrays()], role)
