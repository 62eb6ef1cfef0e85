"""A field file's internal values. Variables and plain includes are followed; no code is ever run.

A *uniform* field gives one value for all sites, and so does not tell their number.
"""

import os
import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....engine.matrix import Array
from ....errors import QdeimError
from ...entry import reading
from ...files import Files
from .folders import find_file
from .syntax import MOST_TOKENS, FoamScanner, scan_file, scan_head

_FIELD_CLASS = re.compile(r"(?P<mesh>vol|surface|point)(?P<value>\w+)Field(?P<internal>::\w*Internal\w*)?")
_LOCATIONS = {"vol": "cell", "surface": "face", "point": "point"}
_COMPONENTS = {"Scalar": 1, "Vector": 3, "SphericalTensor": 1, "SymmTensor": 6, "Tensor": 9}

_INCLUDES = ("#include", "#includeIfPresent", "#sinclude")
_IGNORED_WITH_ARGUMENT = ("#includeEtc", "#sincludeEtc", "#inputMode")
_LINE_DIRECTIVES = ("#if", "#el", "#endif", "#includeFunc")  # the starts of those that take the rest of their line
_CASE_SUBFOLDER = re.compile(r"^<(system|constant)>")
_CASE_FOLDER = re.compile(r"^(<case>|\$FOAM_CASE|\$\{FOAM_CASE\})")
_MOST_INCLUDES = 64
_LOOKAHEAD_BYTES = 200  # of a list, in which variables and directives are looked for


class FieldClass(NamedTuple):
    """What the `class` in a header, such as `volVectorField`, says of a field."""

    location: str
    components: int
    keyword: str  # of the entry that holds the values


class FieldSize(NamedTuple):
    sites: int
    dtype: np.dtype


def read_field_class(path: str, files: Files) -> FieldClass | None:
    """Read a file's class. Return None if it is not a field, or its header is damaged."""
    try:
        with reading(path):
            header = scan_head(path, files).header
    except QdeimError:
        return None
    match = _FIELD_CLASS.fullmatch(header.get("class", ""))
    if not match or match["value"] not in _COMPONENTS:
        return None
    keyword = "value" if match["internal"] else "internalField"
    return FieldClass(_LOCATIONS[match["mesh"]], _COMPONENTS[match["value"]], keyword)


class FieldFile:
    """One field at one time, in one part of a case."""

    def __init__(self, path: str, field_class: FieldClass, case: str, files: Files) -> None:
        self.path = path
        self.field_class = field_class
        self.case = case
        self.files = files

    def read_values(self) -> Array:
        """Read sites x components values, or only a vector of the components if the field is uniform."""
        components = self.field_class.components
        with reading(self.path):
            scanner = _ValueFinder(self).find(scan_file(self.path, self.files))
            if _read_form(scanner) == "uniform":
                values = scanner.read_item("scalar", components)
            else:
                values = scanner.read_list("scalar", components)
            scanner.expect(";")
            return values

    def read_size(self) -> FieldSize | None:
        """Read the number of sites and the type, from the file's head if that is enough. Return None if uniform."""
        with reading(self.path), suppress(ValueError, QdeimError):
            scanner = _ValueFinder(self).find(scan_head(self.path, self.files))
            if _read_form(scanner) == "uniform":
                return None
            count = scanner.read_count()
            if count is not None and scanner.peek():  # else the head may end within the count
                return FieldSize(count, scanner.find_dtype("scalar"))
        values = self.read_values()
        return FieldSize(len(values), values.dtype) if values.ndim == 2 else None


def _read_form(scanner: FoamScanner) -> str:
    """Pass the words before the values, and return the first: `uniform` or `nonuniform`."""
    form = scanner.read_token()
    if form not in ("uniform", "nonuniform"):
        raise ValueError(f"its values begin with {form[:20]!r}, not with uniform or nonuniform")
    if scanner.peek().startswith("List<"):
        scanner.read_token()
    return form


class _ValueFinder:
    """One pass through the entries before a field's values. Each of them defines a variable that the values may use."""

    def __init__(self, file: FieldFile) -> None:
        self._file = file
        self._variables: dict[str, list[str]] = {}
        self._includes = 0
        self._open_conditions = 0  # each #if without its #endif

    def find(self, start: FoamScanner) -> FoamScanner:
        """Return a scanner that stands after the keyword of the values, in which no variables are left."""
        scanner = self._seek_keyword(self._file.path, start)
        if scanner is None:
            raise ValueError(f"it has no {self._file.field_class.keyword}")
        if not self._open_conditions and _is_plain_list(scanner):
            return scanner
        tokens = self._expand(scanner.read_entry())
        for token in tokens:
            if token.startswith(("#", "$")):
                raise self._unknown_value_error(token)
        return FoamScanner(" ".join([*tokens, ";"]).encode("latin-1"))

    def _unknown_value_error(self, token: str) -> QdeimError:
        reason = "which is never run" if token.startswith("#") else "which is not a plain variable of this file"
        return QdeimError(
            f"{self._file.path}: its values depend on {token[:40]!r}, {reason}; write the numbers there, "
            "or leave the step out with --slice"
        )

    def _seek_keyword(self, path: str, scanner: FoamScanner) -> FoamScanner | None:
        """Pass the entries up to the keyword. Return the scanner of the file that has it, which may be included."""
        while scanner.peek():
            keyword = scanner.read_token()
            if keyword == self._file.field_class.keyword:
                return scanner
            if keyword in _INCLUDES:
                name = scanner.read_token().strip('"')
                included = self._follow_include(path, name, optional=keyword != "#include")
                if included is not None:
                    return included
            else:
                self._pass_entry(keyword, scanner)
        return None

    def _pass_entry(self, keyword: str, scanner: FoamScanner) -> None:
        """Pass a directive or an entry, and note what it does to the variables."""
        if keyword in _IGNORED_WITH_ARGUMENT:
            scanner.read_token()
        elif keyword.startswith(_LINE_DIRECTIVES):
            if keyword.startswith("#if"):
                self._open_conditions += 1
            elif keyword == "#endif":
                self._open_conditions -= 1
            scanner.skip_line()
        elif keyword == "#remove":  # it takes patterns, so it might remove any of them
            self._variables.clear()
            if scanner.read_token() == "(":
                scanner.read_list_text(nested=False)
        elif keyword != ";":
            self._variables[keyword] = self._expand(scanner.read_entry())

    def _follow_include(self, referrer: str, name: str, optional: bool) -> FoamScanner | None:
        """Seek the keyword in the file that `referrer` includes."""
        name = _CASE_SUBFOLDER.sub(r"<case>/\1", name)
        case_prefix = _CASE_FOLDER.match(name)
        if case_prefix:
            name = os.path.abspath(self._file.case) + name[case_prefix.end() :]
        path = find_file(os.path.join(os.path.dirname(referrer), name))
        if path is None:
            if not optional:  # it might have changed any of them
                self._variables.clear()
            return None
        self._includes += 1
        if self._includes > _MOST_INCLUDES:
            raise QdeimError(f"{self._file.path}: has over {_MOST_INCLUDES} includes; remove the cycle at {name}")
        return self._seek_keyword(path, scan_file(path, self._file.files))

    def _expand(self, tokens: list[str]) -> list[str]:
        """Replace each known variable by its tokens. What cannot be known keeps a token that starts with # or $."""
        expanded = ["#if"] if self._open_conditions else []
        for token in tokens:
            value = self._look_up(token)
            if value and len(expanded) + len(value) < MOST_TOKENS:
                expanded += value
            else:
                expanded.append(token)
        return expanded

    def _look_up(self, token: str) -> list[str] | None:
        """Return the value of `$name` or `${name}`, whose name may start with a mark of the top scope."""
        if not token.startswith("$"):
            return None
        name = token.strip("${}").lstrip(":/!")
        return self._variables.get(name)


def _is_plain_list(scanner: FoamScanner) -> bool:
    """Tell whether a list follows that starts without variables or directives, and so can be parsed at once."""
    ahead = scanner.data[scanner.position : scanner.position + _LOOKAHEAD_BYTES]
    if scanner.peek() != "nonuniform":
        return False
    if scanner.is_binary:
        return True
    entry, _, _ = ahead.partition(b";")
    without_comments = re.sub(rb"//.*", b"", entry)
    return b"$" not in without_comments and b"#" not in without_comments
