"""Which arrays of a container a name stands for.

A *series* is a set of arrays whose names differ only in their numbers. Each of them is a *step*.
"""

import glob
import posixpath
import re
from collections import Counter
from fnmatch import fnmatchcase
from typing import NamedTuple

from ..errors import QdeimError
from .address import Address, by_numbers, series_of
from .cf import base_name, find_auxiliaries, named_in
from .entry import Container, Entry

_LISTED = 12
_MOST_COORDINATES = 3  # x1, x2 and x3 are no time series
_MATLAB_SUBSCRIPT = re.compile(r"[({](\d+|\*)[)}]")


class SeveralArraysError(QdeimError):
    """An address stands for several arrays. The message lists them, and `summary` is the same without the list."""

    summary = ""


class _NumberedNames(NamedTuple):
    pattern: str
    steps: int


def listing(names: list[str]) -> str:
    """Join the first few names for a message, and count the rest."""
    shown = ", ".join(names[:_LISTED])
    if len(names) <= _LISTED:
        return shown
    return f"{shown} and {len(names) - _LISTED} more (see `qdeim info`)"


def candidates(entries: list[Entry], plain: bool = False) -> list[Entry]:
    """Return the arrays that could be meant when none is named: matrices if there are any, and otherwise vectors.

    Coordinates count only if nothing else is left. In a `plain` container, only an attribute makes an array one.
    """
    if len(entries) == 1:
        return entries
    if not plain:
        auxiliaries = find_auxiliaries(entries)
        found = _matrices_or_vectors([entry for entry in entries if entry.name not in auxiliaries])
        if found:
            return found
    declared = {name for entry in entries for name in named_in(entry, "bounds", "coordinates")}
    undeclared = [entry for entry in entries if base_name(entry) not in declared]
    return _matrices_or_vectors(undeclared) or entries


def _matrices_or_vectors(entries: list[Entry]) -> list[Entry]:
    matrices = [entry for entry in entries if entry.long_axes >= 2]
    return matrices or [entry for entry in entries if entry.long_axes == 1]


def look_up(container: Container, name: str, variable: str = "") -> list[Entry]:
    """Find one array, or the steps of a series in order. `name` is from the address, and `variable` lies within it."""
    full_name = f"{name}/{variable}".strip("/")
    entries = container.find(full_name)
    if len(entries) == 1 and entries[0].name == full_name:
        return entries
    if entries:
        return _choose_in_group(container, full_name, entries)

    matches = _find_by_pattern(container, full_name)
    if not matches and variable:
        in_each_step = f"{glob.escape(name)}/*/{glob.escape(variable)}".lstrip("/")
        matches = _find_by_pattern(container, in_each_step)
    if matches:
        return matches

    if container.format.startswith("MATLAB"):
        name_as_path = _matlab_to_path(name)
        variable_as_path = _matlab_to_path(variable)
        if name_as_path != name or variable_as_path != variable:
            return look_up(container, name_as_path, variable_as_path)
    raise _not_found_error(container, full_name)


def _not_found_error(container: Container, name: str) -> QdeimError:
    names = container.names()
    if not name:
        return QdeimError(f"{container.path}: holds no numeric array")
    offer = f"it has {listing(names)}" if names else "it has no named arrays or columns"
    return QdeimError(f"{container.path}: has no numeric array named '{name}'; {offer}")


def _matlab_to_path(name: str) -> str:
    """Translate MATLAB's own spelling: `runs(2).U` is `runs/2/U`, and `steps{3}` is `steps/3`."""
    return _MATLAB_SUBSCRIPT.sub(r"/\1", name).replace(".", "/")


def _find_by_pattern(container: Container, pattern: str) -> list[Entry]:
    """Return the arrays that match, in the order of their numbers. A name without wildcards matches none."""
    if not glob.has_magic(pattern):
        return []
    entries = container.entries_for_patterns()
    matches = [entry for entry in entries if _matches(entry.name, pattern)]
    _warn_of_gaps(container, entries, matches)
    return sorted(matches, key=lambda entry: by_numbers(entry.name))


def _matches(name: str, pattern: str) -> bool:
    """Match as the shell does, where a wildcard does not reach across a `/`."""
    return name.count("/") == pattern.count("/") and fnmatchcase(name, pattern)


def _warn_of_gaps(container: Container, entries: list[Entry], matches: list[Entry]) -> None:
    """Warn of groups that are numbered like those of the matches, but lack their array."""
    matched_groups = {posixpath.dirname(entry.name) for entry in matches}
    arrays = {base_name(entry) for entry in matches}
    if len(matched_groups) < 2 or len(arrays) > 1:
        return
    (array,) = arrays
    matched_series = {series_of(group) for group in matched_groups} - {None}
    all_groups = {posixpath.dirname(entry.name) for entry in entries}
    groups_with_array = {posixpath.dirname(entry.name) for entry in entries if base_name(entry) == array}
    lacking = [group for group in all_groups - groups_with_array if series_of(group) in matched_series]
    if lacking:
        lacking.sort(key=by_numbers)
        container.files.warn_once(container.path, f"left out {listing(lacking)}, for want of '{array}'")


def _choose_in_group(container: Container, group: str, entries: list[Entry]) -> list[Entry]:
    """Return a group's series if it has one, and otherwise its only matrix. The top of a file is never a series."""
    if group:
        steps = _find_steps(container, group, entries)
        if steps:
            return steps
    return [_find_only_matrix(container, group, entries)]


def _find_steps(container: Container, group: str, entries: list[Entry]) -> list[Entry]:
    """Return the numbered arrays of a group in order, or none if they form no series."""
    pattern_by_name = {entry.name: series_of(entry.name.removeprefix(f"{group}/")) for entry in entries}
    step_counts = Counter(pattern for pattern in pattern_by_name.values() if pattern)
    if max(step_counts.values(), default=0) < 2:
        return []
    if len(step_counts) > 1:
        patterns = listing([f"'{group}/{pattern}'" for pattern in step_counts])
        raise QdeimError(f"{container.path}:{group}: holds several series; name one by its pattern: {patterns}")
    unnumbered = [name for name, pattern in pattern_by_name.items() if not pattern]
    if unnumbered:
        container.files.warn(f"{container.path}: left out {listing(unnumbered)}, for want of a step number")
    steps = [entry for entry in entries if pattern_by_name[entry.name]]
    return sorted(steps, key=lambda entry: by_numbers(entry.name))


def _find_only_matrix(container: Container, group: str, entries: list[Entry]) -> Entry:
    """Return the one array of a group that could be meant, and warn if it stands beside a series."""
    found = candidates(entries, container.plain)
    if len(found) > 1:
        raise _several_arrays_error(container, group, found)
    matrix = found[0]
    series = _find_longest_series(entries)
    if series.steps > _MOST_COORDINATES:
        message = f"reading {matrix.name}, not the {series.steps} arrays named '{series.pattern}'"
        container.files.warn_once(container.path, message)
    return matrix


def _several_arrays_error(container: Container, group: str, entries: list[Entry]) -> QdeimError:
    largest_first = sorted(entries, key=lambda entry: -entry.size)
    shapes = listing([f"{entry.name} ({' x '.join(map(str, entry.shape))})" for entry in largest_first])
    remedy = f"choose one as {container.path}:NAME"
    series = _find_longest_series(largest_first)
    if series.steps > 1:
        remedy += f", or the series as '{container.path}:{series.pattern}'"
    summary = f"{Address(container.path, group)}: holds several arrays; {remedy}."
    error = SeveralArraysError(f"{summary} There are {shapes}")
    error.summary = summary
    return error


def _find_longest_series(entries: list[Entry]) -> _NumberedNames:
    """Find the series with the most steps. It has none if no name holds a number."""
    patterns = [series_of(entry.name) for entry in entries]
    step_counts = Counter(pattern for pattern in patterns if pattern)
    if not step_counts:
        return _NumberedNames(pattern="", steps=0)
    pattern, steps = step_counts.most_common(1)[0]
    return _NumberedNames(pattern, steps)
