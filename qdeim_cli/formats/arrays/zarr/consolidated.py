"""Consolidated metadata: the copy that a Zarr group may keep of its descendants' metadata.

Only the entries of new arrays are changed, so members that the library cannot read stay listed.
"""

import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...output.atomic import flush
from ...output.permissions import inherit
from .folder import group_version

_KEY = "consolidated_metadata"


def groups_above(place: Path) -> Iterator[Path]:
    """Yield the Zarr groups around a place, from the innermost that exists outwards."""
    for parent in place.parents:
        if not parent.exists():
            continue
        if group_version(parent) is None:
            return
        yield parent


def _read_json(path: Path) -> Any:
    return json.loads(path.read_bytes())


class Consolidated:
    """One group's copy. It is withdrawn while arrays are swapped, since without it readers look at the real ones."""

    def __init__(self, group: Path, scratch: Path) -> None:
        self.group = group
        self._is_version_2 = group_version(group) == 2
        self._file = group / (".zmetadata" if self._is_version_2 else "zarr.json")
        self._document = _read_json(self._file) if self._file.exists() else {}
        section = self._document
        if not self._is_version_2:
            section = self._document.get(_KEY) or {}
        self._entries: Any = section.get("metadata")  # a part of the document, by path within the group
        self._scratch = scratch
        self._draft = scratch / f"consolidated-{os.urandom(6).hex()}"
        if self.exists:
            self._draft.touch()
            inherit(self._file, self._draft)

    @property
    def exists(self) -> bool:
        return self._entries is not None

    def withdraw(self, folder: Path) -> None:
        """Remove the copy from `folder`, which is the group or a draft of it."""
        file = folder / self._file.name
        if self._is_version_2:
            file.unlink(missing_ok=True)
            return
        plain = self._scratch / "plain"
        own_metadata = {key: value for key, value in self._document.items() if key != _KEY}
        plain.write_text(json.dumps(own_metadata, indent=2))
        flush(plain)
        inherit(file, plain)
        os.replace(plain, file)

    def restore(self, places: Iterable[Path]) -> None:
        """Put the copy back. It lists what is now at these places, and the groups on the way to them."""
        for place in places:
            if place.is_relative_to(self.group):
                self._list_anew(place.relative_to(self.group))
        # zarr-python expects the members of a group next to each other.
        keys = sorted(self._entries, key=lambda key: (key.count("/"), key.split("/")))
        for key in keys:
            self._entries[key] = self._entries.pop(key)
        self._draft.write_text(json.dumps(self._document, indent=2))
        flush(self._draft)
        os.replace(self._draft, self._file)

    def _list_anew(self, name: Path) -> None:
        """Replace the entries at and below a path within the group."""
        stale_keys = [key for key in self._entries if Path(key).is_relative_to(name)]
        for key in stale_keys:
            del self._entries[key]
        groups_between = name.parents[:-1]
        for node in (*groups_between, name, *self._members(name)):
            self._entries.update(self._describe(node))

    def _members(self, name: Path) -> list[Path]:
        folder = self.group / name
        if group_version(folder) is None:
            return []
        return [name / child.name for child in folder.iterdir() if child.is_dir()]

    def _describe(self, node: Path) -> dict[str, Any]:
        """Read the entries for one array or group from its own metadata."""
        if self._is_version_2:
            files = (node / name for name in (".zarray", ".zgroup", ".zattrs"))
            return {str(file): _read_json(self.group / file) for file in files if (self.group / file).exists()}
        file = self.group / node / "zarr.json"
        if not file.exists():
            return {}
        metadata = _read_json(file)
        if metadata["node_type"] == "group":
            metadata[_KEY] = {"kind": "inline", "must_understand": False, "metadata": {}}
        return {str(node): metadata}
