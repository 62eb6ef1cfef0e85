"""Addresses, and the order of numbered names.

An *address* is `PATH` or `PATH:NAME`: a file, and an array or group in it. Either part may be a pattern.
"""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

from ..errors import QdeimError

STREAM = "-"
# A minus is a sign only at the start, or after `=`, `_` or `/`. Elsewhere it is a hyphen.
_NUMBER = re.compile(r"((?:(?<![^=_/])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d{1,3}(?!\d))?)")
# FEniCSx writes the time 0.5 as `0_5`.
_FENICSX_TIME = re.compile(r"(?<![^/])(\d+)_(\d+(?:e[-+]?\d+)?)(?=/|$|\.[A-Za-z])")


@dataclass(frozen=True)
class Address:
    """A file, and the name of an array or group in it. The name is empty for the whole file."""

    path: str
    name: str = ""

    def __str__(self) -> str:
        path = "stdin" if self.path == STREAM else self.path
        return f"{path}:{self.name}" if self.name else path

    @property
    def location(self) -> tuple[str, ...]:
        """Return the parts of the real path, then those of the name.

        Two spellings of one array have the same location, and that of whatever contains it is a prefix.
        """
        return _split_path(f"{os.path.realpath(self.path)}/{self.name}")

    def overlaps(self, other: "Address") -> bool:
        """Tell whether one is, or contains, the other, by whatever links or mounts they are reached."""
        with suppress(OSError):
            if os.path.samefile(self.path, other.path) and _is_either_a_prefix(
                _split_path(self.name), _split_path(other.name)
            ):
                return True
        return any(
            _is_either_a_prefix(mine, theirs) for mine in self._real_locations() for theirs in other._real_locations()
        )

    def _real_locations(self) -> set[tuple[str, ...]]:
        """Return the location, and where it leads: a folder's members may be symbolic links themselves."""
        if not os.path.isdir(self.path):
            return {self.location}
        return {self.location, _split_path(os.path.realpath(os.path.join(self.path, self.name)))}


def _split_path(path: str) -> tuple[str, ...]:
    return tuple(part for part in path.split("/") if part not in ("", "."))


def _is_either_a_prefix(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    return all(mine == theirs for mine, theirs in zip(first, second, strict=False))


def possible_addresses(text: str) -> Iterator[Address]:
    """Yield every way to split a text into a path and a name, starting with the whole text as a path."""
    yield Address(text)
    for colon in re.finditer(":", text):
        yield Address(text[: colon.start()], text[colon.end() :].strip("/"))


def expand_address(text: str) -> list[Address]:
    """Find the files that an input address stands for. A file of that very name goes before any pattern."""
    for address in possible_addresses(text):
        if address.path == STREAM or os.path.exists(address.path):
            return [address]

    for address in possible_addresses(text):
        if not glob.has_magic(address.path):
            continue
        paths = glob.glob(address.path, recursive=True)
        if paths:
            return [Address(path, address.name) for path in sorted(paths, key=by_numbers)]

    if glob.has_magic(text.partition(":")[0]):
        raise QdeimError(f"{text}: no file matches this pattern")
    raise QdeimError(f"{text}: no such file")


def by_numbers(name: str) -> tuple[list[str | Decimal], str]:
    """Return a sort key that puts `s2` before `s10`, and `t0.25` before `t0.5`."""
    parts = [Decimal(part) if index % 2 else part for index, part in enumerate(_split_at_numbers(name))]
    return parts, name


def series_of(name: str) -> str | None:
    """Return what the steps of one series share: the name with `*` for each number. Return None if it has no number."""
    words = _split_at_numbers(name)[::2]
    return "*".join(words) if len(words) > 1 else None


def _split_at_numbers(name: str) -> list[str]:
    """Split a name into words and numbers in turn. The first and last parts are words, which may be empty."""
    with_points = _FENICSX_TIME.sub(r"\1.\2", name)
    return _NUMBER.split(with_points)
