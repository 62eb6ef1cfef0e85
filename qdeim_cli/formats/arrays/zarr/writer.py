"""Write Zarr. Chunks are uncompressed blocks of rows: doubles barely compress, and any rank can then fill any row."""

import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ....errors import QdeimError
from ...output.atomic import flush
from ...output.permissions import inherit
from ...output.sinks import Placement
from ...output.writer import Shape, Writer
from .consolidated import Consolidated, groups_above
from .folder import MARKERS, group_version, is_metadata, is_zarr

_CHUNK_BYTES = 1 << 20
_MOST_CHUNKS = 10_000
_LARGEST_CHUNK_BYTES = 16 << 20


class ZarrWriter(Writer):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arrays: dict[str, Path] = {}  # the draft of each
        self._drafted_version: int | None = None
        self._replaced = self.target  # the folder whose place the draft takes
        self._nested = False  # a lone array without a name of the user's is the store itself

    @property
    def locked(self) -> Path:
        """The outermost group beside which a lock can be made, since each may keep a copy of the new metadata."""
        outermost = self.target
        for group in groups_above(self.target):
            if os.access(group.parent, os.W_OK):
                outermost = group
        return outermost

    def _place(self, name: str) -> Path:
        """Return the folder that an array will have once it is published."""
        return self.target / name if self._nested else self.target

    def extends_target(self) -> bool:
        return self.adds and group_version(self.target) is not None

    @property
    def _version(self) -> Any:
        return group_version(self.target) if self.extends_target() else 3

    def check(self, name: str, explicit: bool) -> None:
        extends = self.extends_target()
        if explicit or extends or not self.adds:
            self._nested = True
        self._require_replaceable(self.target)
        if extends:
            self._require_replaceable(self._place(name))
        if self._drafted_version is not None and self._drafted_version != self._version:
            raise QdeimError(f"{self.target}: changed its Zarr version during the run; run again")
        if extends:
            self._require_free(name)
        elif explicit and (is_zarr(self.target) or self.target.is_file()):
            raise QdeimError(f"{self.target}: exists but is not a Zarr group, so '{name}' cannot be added")

    def _require_replaceable(self, place: Path) -> None:
        """Refuse a place that holds something other than Zarr, or is write-protected."""
        if place.is_dir() and not is_zarr(place) and os.listdir(place):
            raise QdeimError(f"{place}: is a folder but not a Zarr store, so it is not replaced")
        if self.adds and place.is_file() and place.stat().st_size:
            raise QdeimError(f"{place}: is a file but not a Zarr store, so it is not replaced")
        if place.exists() and not os.access(place, os.W_OK):
            raise QdeimError(f"{place}: is write-protected")

    def _require_free(self, name: str) -> None:
        """Refuse a name that cannot be written without harm to the target's other arrays."""
        place = self._place(name)
        if group_version(place):
            raise QdeimError(f"{self.target}:{name}: is a group, whose arrays would be lost; choose another name")
        depth = len(Path(name).parts)
        for parent in place.parents[:depth]:
            if parent.exists() and not group_version(parent):
                raise QdeimError(f"{parent}: is not a Zarr group, so it cannot hold '{name}'")

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        rows = _rows_per_chunk(shape, dtype)
        folder = self.drafts.folder / f"array-{len(self._arrays)}"
        self._arrays[name] = folder
        self._drafted_version = self._version
        # xarray opens a group only if all its arrays name their axes.
        axes = [f"dim_{Path(name).name}_{axis}" for axis in range(len(shape))]
        settings: dict[str, Any]
        if self._drafted_version == 2:
            key_prefix = ""
            settings = {
                "fill_value": None,  # which xarray would mask
                "order": "C",
                "chunk_key_encoding": {"name": "v2", "separator": "."},
                "attributes": {**self.provenance, "_ARRAY_DIMENSIONS": axes},
            }
        else:
            key_prefix = "c."
            settings = {
                "fill_value": 0,
                "chunk_key_encoding": {"name": "default", "separator": "."},
                "attributes": dict(self.provenance),
                "dimension_names": axes,
            }
        zarr.create_array(
            folder,
            shape=shape,
            dtype=dtype,
            chunks=(rows, *shape[1:]),
            compressors=None,
            filters=None,
            zarr_format=self._version,
            **settings,
        )
        return Placement(f"{folder}/{key_prefix}", file_rows=rows, suffix=".0" * (len(shape) - 1))

    def finish(self) -> None:
        """Build the smallest folder that holds all new arrays, so that one swap publishes them together."""
        extends = self.extends_target()
        folder_by_place = {self._place(name): folder for name, folder in self._arrays.items()}
        replaced = Path(os.path.commonpath(folder_by_place)) if extends else self.target
        while not replaced.parent.exists():
            replaced = replaced.parent
        keeps_members = extends and group_version(replaced) is not None
        if keeps_members:
            shutil.copytree(replaced, self.draft, symlinks=True, copy_function=_link_or_copy)
        for place, folder in folder_by_place.items():
            self._move_into_draft(folder, place.relative_to(replaced), replaced)
        self._replaced = replaced.resolve() if keeps_members else replaced

    def _move_into_draft(self, folder: Path, inner: Path, replaced: Path) -> None:
        """Move an array's folder to the path `inner` within the draft, and create the groups on the way."""
        for parent in reversed(inner.parents):
            group = self.draft / parent
            if group.is_symlink():
                raise QdeimError(f"{replaced / parent}: is a link, so it cannot take one of several outputs")
            if not group.exists():
                zarr.create_group(group, zarr_format=self._version)
        destination = self.draft / inner
        if os.path.lexists(destination):
            destination.rename(folder.with_suffix(".old"))
        folder.rename(destination)

    def secure(self) -> None:
        for folder, _, names in os.walk(self.draft, topdown=False):
            for name in names:
                if is_metadata(name):  # the sinks have flushed the chunks
                    flush(os.path.join(folder, name))
            flush(folder)
            self._hand_on_permissions(Path(folder), names)

    def _hand_on_permissions(self, folder: Path, names: list[str]) -> None:
        """Give a folder of the draft, and its files, the permissions of those that they replace.

        What has no predecessor takes after the nearest array or group, and that one's metadata.
        """
        old = self._replaced / folder.relative_to(self.draft)
        nearest = self._nearest_node(old)
        markers = [nearest / name for name in MARKERS]
        for name in names:
            new = folder / name
            source = _first_file([old / name, *markers])
            if source is not None and not new.is_symlink() and not new.samefile(source):
                inherit(source, new)
        if old.is_dir():
            inherit(old, folder)
        elif nearest.is_dir():
            inherit(nearest, folder)

    def _nearest_node(self, place: Path) -> Path:
        """Find the array or group at or above a place, going no higher than the target."""
        for folder in (place, *place.parents):
            if is_zarr(folder) or folder == self.target:
                return folder
        return place

    def publish(self) -> None:
        """Swap the draft in, while no group around it offers consolidated metadata."""
        spelled = [self._place(name) for name in self._arrays] if self.extends_target() else [self.target]
        resolved = [place.parent.resolve() / place.name for place in spelled]
        places = {*spelled, *resolved}
        copies = self._find_consolidated(places)
        for copy in copies:
            copy.withdraw(copy.group)
            real_group = copy.group.resolve()
            if real_group.is_relative_to(self._replaced):
                copy.withdraw(self.draft / real_group.relative_to(self._replaced))
        self.drafts.swap_in(self.draft, self._replaced)
        for copy in copies:
            copy.restore(places)
        os.utime(self.target)

    def _find_consolidated(self, places: set[Path]) -> list[Consolidated]:
        """Find the consolidated metadata of all groups above these places."""
        groups = {}  # by real path, since a group that is reached through a link is still one group
        for place in places:
            for group in groups_above(place):
                groups[group.resolve()] = group
        copies = [Consolidated(group, self.drafts.folder) for group in groups.values()]
        return [copy for copy in copies if copy.exists]


def _rows_per_chunk(shape: Shape, dtype: np.dtype) -> int:
    """Choose small chunks, but larger ones where there would be too many files."""
    height = shape[0]
    row_bytes = int(np.prod(shape[1:])) * dtype.itemsize
    chunk_bytes = max(_CHUNK_BYTES, height * row_bytes // _MOST_CHUNKS)
    chunk_bytes = min(chunk_bytes, _LARGEST_CHUNK_BYTES)
    return min(height, max(1, chunk_bytes // row_bytes))


def _first_file(paths: list[Path]) -> Path | None:
    for path in paths:
        if path.is_file():
            return path
    return None


def _link_or_copy(source: str, destination: str) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)
