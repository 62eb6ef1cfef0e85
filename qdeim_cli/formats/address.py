"""Addresses: `PATH`, `PATH:NAME`, and patterns; and the order of numbered names."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

from ..errors import QdeimError

STREAM = "-"
_NUMBER = re.compile(r"((?:(?<![^=_/])-)?\d+(?:\.\d+)?(?:[eE][-+]?\d{1,3}(?!\d))?)")
_FENICSX_TIME = re.compile(r"(?<![^/])(\d+)_(\d+(?:e[-+]?\d+)?)(?=/|$|\.[A-Za-z])")


@dataclass(frozen=True)
class Address:
    path: str
    name: str = ""

    def __str__(self) -> str:
        path = "stdin" if self.path == STREAM else self.path
        return f"{path}:{self.name}" if self.name else path

    @property
    def location(self) -> tuple[str, ...]:
        """Equal for two spellings of one array, and a prefix for whatever contains it."""
        return _parts(f"{os.path.realpath(self.path)}/{self.name}")

    def overlaps(self, other: "Address") -> bool:
        """Whether one is, or contains, the other, by whatever links or mounts they are reached."""
        with suppress(OSError):
            if os.path.samefile(self.path, other.path) and _nested(_parts(self.name), _parts(other.name)):
                return True
        return any(_nested(mine, theirs) for mine in self._routes() for theirs in other._routes())

    def _routes(self) -> set[tuple[str, ...]]:
        """The members of a folder may be symbolic links themselves."""
        if not os.path.isdir(self.path):
            return {self.location}
        return {self.location, _parts(os.path.realpath(os.path.join(self.path, self.name)))}


def _parts(path: str) -> tuple[str, ...]:
    return tuple(part for part in path.split("/") if part not in ("", "."))


def _nested(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    return all(mine == theirs for mine, theirs in zip(first, second, strict=False))


def possible_addresses(text: str) -> Iterator[Address]:
    """Every way to read an address, the whole text as a path first."""
    yield Address(text)
    for colon in re.finditer(":", text):
        yield Address(text[: colon.start()], text[colon.end() :].strip("/"))


def expand_address(text: str) -> list[Address]:
    """The files that an input address stands for."""
    for address in possible_addresses(text):
        if address.path == STREAM or os.path.exists(address.path):
            return [address]
    for address in possible_addresses(text):
        if glob.has_magic(address.path) and (paths := glob.glob(address.path, recursive=True)):
            return [Address(path, address.name) for path in sorted(paths, key=by_numbers)]
    missing = text.split(":")[0]
    raise QdeimError(f"{text}: " + ("no file matches this pattern" if glob.has_magic(missing) else "no such file"))


def by_numbers(name: str) -> tuple[list[str | Decimal], str]:
    """A sort key: `s2` before `s10`, and `t0.25` before `t0.5`. FEniCSx writes the time 0.5 as `0_5`."""
    parts = _NUMBER.split(_FENICSX_TIME.sub(r"\1.\2", name))
    return [Decimal(part) if place % 2 else part for place, part in enumerate(parts)], name


def series_of(name: str) -> str | None:
    """What the steps of one series have in common: the name without its numbers. None if it has none."""
    words = by_numbers(name)[0][::2]
    return "*".join(map(str, words)) if len(words) > 1 else None
