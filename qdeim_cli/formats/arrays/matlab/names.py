"""Arrays inside MATLAB's structs and cells are named as paths: `sol/U`, `steps/3`, `runs/2/U`."""

from ...entry import Container, Entry
from ...lookup import candidates


def within(name: str, entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if f"{entry.name}/".startswith(f"{name}/")]


def offered(container: Container, group: str, plain: list[Entry], nested: list[Entry]) -> list[Entry]:
    """What to choose from when no array is named. A lone plain matrix goes before those in structs and cells."""
    if not plain or not nested:
        return plain + nested
    first, *others = candidates(plain)
    if others:
        return plain if group else plain + nested  # a group's arrays may be a series
    rival = max(candidates(nested), key=lambda entry: entry.size)
    if rival.size <= first.size:
        return plain
    if first.long_axes < min(2, rival.long_axes):
        if first.long_axes:
            container.files.warn_once(container.path, f"passed over the vector {first.name}; name it if it is meant")
        return plain + nested
    container.files.warn_once(container.path, f"reading {first.name}, not the larger {rival.name}")
    return plain
