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
from .folder import group_version, is_metadata, is_zarr

_CHUNK_BYTES = 1 << 20
_MOST_CHUNKS = 10_000
_LARGEST_CHUNK_BYTES = 16 << 20


class ZarrWriter(Writer):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._arrays: dict[str, Path] = {}  # the draft of each
        self._drafted_version = 0
        self._replaced = self.target
        self._nested = False  # a lone array without a name of the user's is the store itself

    @property
    def locked(self) -> Path:
        """The outermost group, since each may keep a copy of the new arrays' metadata."""
        return [self.target, *(group for group in groups_above(self.target) if os.access(group.parent, os.W_OK))][-1]

    def _place(self, name: str) -> Path:
        return self.target / name if self._nested else self.target

    def extends_target(self) -> bool:
        return self.adds and group_version(self.target) is not None

    @property
    def _version(self) -> Any:
        return group_version(self.target) if self.extends_target() else 3

    def check(self, name: str, explicit: bool) -> None:
        self._nested |= explicit or not self.adds or self.extends_target()
        path = self._place(name)
        for place in (self.target, *([path] if self.extends_target() else [])):
            if place.is_dir() and not is_zarr(place) and os.listdir(place):
                raise QdeimError(f"{place}: is a folder but not a Zarr store, so it is not replaced")
            if self.adds and place.is_file() and place.stat().st_size:
                raise QdeimError(f"{place}: is a file but not a Zarr store, so it is not replaced")
            if place.exists() and not os.access(place, os.W_OK):
                raise QdeimError(f"{place}: is write-protected")
        if self._drafted_version not in (0, self._version):
            raise QdeimError(f"{self.target}: changed its Zarr version during the run; run again")
        if explicit and not self.extends_target() and (is_zarr(self.target) or self.target.is_file()):
            raise QdeimError(f"{self.target}: exists but is not a Zarr group, so '{name}' cannot be added")
        if self.extends_target():
            if group_version(path):
                raise QdeimError(f"{self.target}:{name}: is a group, whose arrays would be lost; choose another name")
            for parent in path.parents[: len(Path(name).parts)]:
                if parent.exists() and not group_version(parent):
                    raise QdeimError(f"{parent}: is not a Zarr group, so it cannot hold '{name}'")

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        row_bytes = int(np.prod(shape[1:])) * dtype.itemsize
        chunk_bytes = min(max(_CHUNK_BYTES, shape[0] * row_bytes // _MOST_CHUNKS), _LARGEST_CHUNK_BYTES)
        rows = min(shape[0], max(1, chunk_bytes // row_bytes))
        folder = self.drafts.folder / f"array-{len(self._arrays)}"
        self._arrays[name], self._drafted_version = folder, self._version
        # xarray opens a group only if all its arrays name their axes, and in version 2 it would mask a fill value.
        axes = [f"dim_{Path(name).name}_{axis}" for axis in range(len(shape))]
        old = self._version == 2
        zarr.create_array(
            folder,
            shape=shape,
            dtype=dtype,
            chunks=(rows, *shape[1:]),
            compressors=None,
            filters=None,
            fill_value=None if old else 0,
            order="C" if old else None,
            chunk_key_encoding={"name": "v2" if old else "default", "separator": "."},
            attributes={**self.provenance, **({"_ARRAY_DIMENSIONS": axes} if old else {})},
            dimension_names=None if old else axes,
            zarr_format=self._version,
        )
        return Placement(f"{folder}/{'' if old else 'c.'}", 0, rows, ".0" * (len(shape) - 1))

    def finish(self) -> None:
        """Build the smallest folder that holds all new arrays, so that one swap publishes them together."""
        extends = self.extends_target()
        places = {self._place(name): folder for name, folder in self._arrays.items()}
        replaced = Path(os.path.commonpath(places)) if extends else self.target
        while not replaced.parent.exists():
            replaced = replaced.parent
        copied = extends and group_version(replaced)
        if copied:
            shutil.copytree(replaced, self.draft, symlinks=True, copy_function=_link_or_copy)
        for place, folder in places.items():
            inner = place.relative_to(replaced)
            for parent in reversed(inner.parents):
                if (self.draft / parent).is_symlink():
                    raise QdeimError(f"{replaced / parent}: is a link, so it cannot take one of several outputs")
                if not (self.draft / parent).exists():
                    zarr.create_group(self.draft / parent, zarr_format=self._version)
            if os.path.lexists(self.draft / inner):
                (self.draft / inner).rename(folder.with_suffix(".old"))
            folder.rename(self.draft / inner)
        self._replaced = replaced.resolve() if copied else replaced

    def secure(self) -> None:
        for folder, _, names in os.walk(self.draft, topdown=False):
            for path in (*(os.path.join(folder, name) for name in names if is_metadata(name)), folder):
                flush(path)
            self._hand_on_permissions(Path(folder), names)

    def _hand_on_permissions(self, folder: Path, names: list[str]) -> None:
        """What has no predecessor takes after the nearest array or group, and that one's metadata."""
        old = self._replaced / folder.relative_to(self.draft)
        model = next((place for place in (old, *old.parents) if is_zarr(place) or place == self.target), old)
        markers = [model / name for name in ("zarr.json", ".zarray", ".zgroup")]
        for new in (folder / name for name in names):
            source = next(filter(Path.is_file, [old / new.name, *markers]), None)
            if source and not new.is_symlink() and not new.samefile(source):
                inherit(source, new)
        if predecessor := next(filter(Path.is_dir, (old, model)), None):
            inherit(predecessor, folder)

    def publish(self) -> None:
        spelled = [self._place(name) for name in self._arrays] if self.extends_target() else [self.target]
        places = {*spelled, *(place.parent.resolve() / place.name for place in spelled)}
        groups = {group for place in places for group in groups_above(place)}
        # A group that is reached through a link is still one group.
        copies = [Consolidated(group, self.drafts.folder) for group in {g.resolve(): g for g in groups}.values()]
        copies = [copy for copy in copies if copy.exists]
        for copy in copies:
            copy.withdraw(copy.group)
            if (real := copy.group.resolve()).is_relative_to(self._replaced):
                copy.withdraw(self.draft / real.relative_to(self._replaced))
        self.drafts.swap_in(self.draft, self._replaced)
        for copy in copies:
            copy.restore(places)
        os.utime(self.target)


def _link_or_copy(source: str, destination: str) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)
