"""A field file's internal values. Variables and plain includes are followed; no code is ever run."""

import os
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...entry import reading
from ...files import Files
from .syntax import Scanner, scan, stored

_CLASS = re.compile(r"(vol|surface|point)(\w+)Field(::\w*Internal\w*)?")
_LOCATIONS = {"vol": "cell", "surface": "face", "point": "point"}
_COMPONENTS = {"Scalar": 1, "Vector": 3, "SphericalTensor": 1, "SymmTensor": 6, "Tensor": 9}
_INCLUDES = ("#include", "#includeIfPresent", "#sinclude")
_ONE_ARGUMENT = ("#includeEtc", "#sincludeEtc", "#inputMode")
_MOST_INCLUDES = 64
_MOST_TOKENS = 200


class Kind(NamedTuple):
    location: str
    components: int
    keyword: str  # of the entry that holds the values


def kind_of(path: str, files: Files) -> Kind | None:
    """None for a file that is not a field, or whose header is damaged."""
    with suppress(QdeimError), reading(path):
        found = _CLASS.fullmatch(scan(path, files, head=True).header.get("class", ""))
        if found and found[2] in _COMPONENTS:
            return Kind(_LOCATIONS[found[1]], _COMPONENTS[found[2]], "value" if found[3] else "internalField")
    return None


class FieldFile:
    def __init__(self, path: str, kind: Kind, case: str, files: Files) -> None:
        self.path, self.kind, self.case, self.files = path, kind, case, files
        self._variables: dict[str, list[str]] = {}
        self._includes = self._conditions = 0

    def values(self) -> Array:
        """sites x components, or only the components if the field is uniform."""
        with reading(self.path):
            scanner, uniform = self._start(head=False)
            values = (scanner.item if uniform else scanner.numbers)("scalar", self.kind.components)
            scanner.expect(";")
            return values

    def extent(self) -> tuple[int | None, np.dtype]:
        """The number of sites, which a uniform field does not tell, and the type. Mostly the file's head is enough."""
        with reading(self.path), suppress(ValueError, QdeimError):
            scanner, uniform = self._start(head=True)
            if uniform or ((count := scanner.count()) is not None and scanner.peek()):
                return None if uniform else count, scanner.dtype("scalar")
        values = self.values()
        return len(values) if values.ndim == 2 else None, values.dtype

    def _start(self, head: bool) -> tuple[Scanner, bool]:
        """A scanner that stands before the values, and whether they are uniform."""
        self._variables, self._includes, self._conditions = {}, 0, 0
        if (scanner := self._seek(self.path, scan(self.path, self.files, head))) is None:
            raise ValueError(f"it has no {self.kind.keyword}")
        ahead = b"" if scanner.binary else scanner.data[scanner.at : scanner.at + 200].partition(b";")[0]
        if self._conditions or scanner.peek() != "nonuniform" or re.search(rb"[$#]", re.sub(rb"//.*", b"", ahead)):
            tokens = self._expanded(scanner.entry())
            for token in tokens:
                if token.startswith(("#", "$")):
                    why = "which is never run" if token[0] == "#" else "which is not a plain variable of this file"
                    raise QdeimError(
                        f"{self.path}: its values depend on {token[:40]!r}, {why}; write the numbers there, "
                        "or leave the step out with --slice"
                    )
            scanner = Scanner(" ".join([*tokens, ";"]).encode("latin-1"))
        if (form := scanner.token()) not in ("uniform", "nonuniform"):
            raise ValueError(f"its values begin with {form[:20]!r}, not with uniform or nonuniform")
        if scanner.peek().startswith("List<"):
            scanner.token()
        return scanner, form == "uniform"

    def _seek(self, path: str, scanner: Scanner) -> Scanner | None:
        """Pass the entries before the values, and note each as a variable."""
        while scanner.peek():
            key = scanner.token()
            if key == self.kind.keyword:
                return scanner
            if key in _INCLUDES:
                if found := self._include(path, scanner.token().strip('"'), optional=key != "#include"):
                    return found
            elif key in _ONE_ARGUMENT:
                scanner.token()
            elif key.startswith(("#if", "#el", "#endif", "#includeFunc")):
                self._conditions += key.startswith("#if") - (key == "#endif")
                scanner.at = scanner.data.find(b"\n", scanner.at) + 1 or len(scanner.data)
            elif key == "#remove":
                self._variables.clear()
                if scanner.token() == "(":
                    scanner.list_text(nested=False)
            elif key != ";":
                self._variables[key] = self._expanded(scanner.entry())
        return None

    def _include(self, referrer: str, name: str, optional: bool) -> Scanner | None:
        name = re.sub(r"^<(system|constant)>", r"<case>/\1", name)
        name = re.sub(r"^(<case>|\$FOAM_CASE|\$\{FOAM_CASE\})", lambda _: os.path.abspath(self.case), name)
        if (path := stored(os.path.join(os.path.dirname(referrer), name))) is None:
            if not optional:  # it might have changed any of them
                self._variables.clear()
            return None
        self._includes += 1
        if self._includes > _MOST_INCLUDES:
            raise QdeimError(f"{self.path}: has over {_MOST_INCLUDES} includes; remove the cycle at {name}")
        return self._seek(path, scan(path, self.files))

    def _expanded(self, tokens: list[str]) -> list[str]:
        """With each known variable replaced. What cannot be known keeps a token that starts with # or $."""
        expanded = ["#if"] if self._conditions else []
        for token in tokens:
            value = self._variables.get(token.strip("${}").lstrip(":/!")) if token.startswith("$") else None
            expanded += value if value and len(expanded) + len(value) < _MOST_TOKENS else [token]
        return expanded
