"""Consolidated metadata: the copy that a Zarr group may keep of its descendants' metadata.

Only the entries of new arrays are changed, so members that the library cannot read stay listed.
"""

import json
import os
from collections.abc import Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from typing import Any

from ...output.atomic import flush
from ...output.permissions import inherit
from .folder import group_version

_KEY = "consolidated_metadata"


def groups_above(place: Path) -> Iterator[Path]:
    """From the innermost that exists, outwards."""
    return takewhile(group_version, (parent for parent in place.parents if parent.exists()))


def _load(path: Path) -> Any:
    return json.loads(path.read_bytes())


class Consolidated:
    """Withdrawn while arrays are swapped, since without it readers look at the real ones."""

    def __init__(self, group: Path, scratch: Path) -> None:
        self.group = group
        self._old = group_version(group) == 2
        self._file = group / (".zmetadata" if self._old else "zarr.json")
        self._document = _load(self._file) if self._file.exists() else {}
        self._entries: Any = (self._document if self._old else self._document.get(_KEY) or {}).get("metadata")
        self._scratch = scratch
        self._next = scratch / f"consolidated-{os.urandom(6).hex()}"
        if self.exists:
            self._next.touch()
            inherit(self._file, self._next)

    @property
    def exists(self) -> bool:
        return self._entries is not None

    def withdraw(self, folder: Path) -> None:
        """From the group, or from a draft of it."""
        file = folder / self._file.name
        if self._old:
            file.unlink(missing_ok=True)
            return
        plain = self._scratch / "plain"
        plain.write_text(json.dumps({key: value for key, value in self._document.items() if key != _KEY}, indent=2))
        flush(plain)
        inherit(file, plain)
        os.replace(plain, file)

    def restore(self, places: Iterable[Path]) -> None:
        """List what is now at these places, and the groups on the way to them."""
        for name in (place.relative_to(self.group) for place in places if place.is_relative_to(self.group)):
            for key in [key for key in self._entries if Path(key).is_relative_to(name)]:
                del self._entries[key]
            for node in (*name.parents[:-1], name, *self._members(name)):
                self._entries.update(self._describe(node))
        # zarr-python expects the members of a group next to each other.
        ordered = sorted(self._entries.items(), key=lambda item: (item[0].count("/"), item[0].split("/")))
        self._entries.clear()
        self._entries.update(ordered)
        self._next.write_text(json.dumps(self._document, indent=2))
        flush(self._next)
        os.replace(self._next, self._file)

    def _members(self, name: Path) -> list[Path]:
        folder = self.group / name
        return [name / child.name for child in folder.iterdir() if child.is_dir()] if group_version(folder) else []

    def _describe(self, node: Path) -> dict[str, Any]:
        if self._old:
            files = (node / name for name in (".zarray", ".zgroup", ".zattrs"))
            return {str(file): _load(self.group / file) for file in files if (self.group / file).exists()}
        if not (file := self.group / node / "zarr.json").exists():
            return {}
        metadata = _load(file)
        if metadata["node_type"] == "group":
            metadata[_KEY] = {"kind": "inline", "must_understand": False, "metadata": {}}
        return {str(node): metadata}
