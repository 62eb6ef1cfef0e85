"""Arrays inside MATLAB's structs and cells are named as paths: `sol/U`, `steps/3`, `runs/2/U`."""

from ...entry import Container, Entry
from ...lookup import candidates


def entries_within(name: str, entries: list[Entry]) -> list[Entry]:
    """Keep the array of this name, or those in the struct or cell of this name."""
    return [entry for entry in entries if f"{entry.name}/".startswith(f"{name}/")]


def choose_offered(container: Container, group: str, plain: list[Entry], nested: list[Entry]) -> list[Entry]:
    """List what to choose from when no array is named. A lone plain matrix goes before those in structs and cells."""
    if not plain or not nested:
        return plain + nested
    plain_candidates = candidates(plain)
    if len(plain_candidates) > 1:
        return plain if group else plain + nested  # a group's arrays may be a series
    lone = plain_candidates[0]
    rival = max(candidates(nested), key=lambda entry: entry.size)
    if rival.size <= lone.size:
        return plain
    is_less_of_a_matrix = lone.long_axes < min(2, rival.long_axes)
    if is_less_of_a_matrix:
        if lone.long_axes:
            container.files.warn_once(container.path, f"passed over the vector {lone.name}; name it if it is meant")
        return plain + nested
    container.files.warn_once(container.path, f"reading {lone.name}, not the larger {rival.name}")
    return plain
