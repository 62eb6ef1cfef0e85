"""Write Zarr. Chunks are uncompressed blocks of rows: doubles barely compress, and any rank can then fill any row."""

import json
import os
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ...errors import QdeimError
from ..zarr_folder import group_version, is_metadata, is_zarr
from .atomic import Drafts, flush
from .sinks import Placement
from .writer import Shape, Writer

_CHUNK_BYTES = 1 << 20
_MOST_CHUNKS = 10_000
_LARGEST_CHUNK_BYTES = 16 << 20


class ZarrWriter(Writer):
    container = "zarr"

    def __init__(self, target: Path, drafts: Drafts, provenance: Mapping[str, str]) -> None:
        super().__init__(target, drafts, provenance)
        self._arrays: dict[Path, Path] = {}  # where each will be, and where its draft is
        self._replaced = target
        self._nested = False  # a lone array without a name of the user's is the store itself

    def extends_target(self) -> bool:
        return self.adds and group_version(self.target) is not None

    @property
    def _version(self) -> Any:
        return group_version(self.target) if self.extends_target() else 3

    def check(self, name: str, explicit: bool) -> None:
        self._nested |= explicit or not self.adds or self.extends_target()
        path = self.target / name if self._nested else self.target
        for place in (self.target, *([path] if self.extends_target() else [])):
            if place.is_dir() and not is_zarr(place) and os.listdir(place):
                raise QdeimError(f"{place}: is a folder but not a Zarr store, so it is not replaced")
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
        self._arrays[self.target / name if self._nested else self.target] = folder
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
        replaced = Path(os.path.commonpath(self._arrays)) if extends else self.target
        while not replaced.parent.exists():
            replaced = replaced.parent
        if extends and group_version(replaced):
            shutil.copytree(replaced, self.draft, symlinks=True, copy_function=_link_or_copy)
        for place, folder in self._arrays.items():
            inner = place.relative_to(replaced)
            for parent in reversed(inner.parents):
                if not (self.draft / parent).exists():
                    zarr.create_group(self.draft / parent, zarr_format=self._version)
            shutil.rmtree(self.draft / inner, ignore_errors=True)
            folder.rename(self.draft / inner)
        self._replaced = replaced

    def secure(self) -> None:
        for folder, _, names in os.walk(self.draft):
            for path in (*(os.path.join(folder, name) for name in names if is_metadata(name)), folder):
                flush(path)

    def publish(self) -> None:
        # Stale consolidated metadata would describe the old arrays; without any, readers look at the real ones.
        consolidated = self.extends_target() and self._drop_consolidated(self.target)
        if self._replaced == self.target and consolidated:
            self._drop_consolidated(self.draft)
        self.drafts.swap_in(self.draft, self._replaced)
        if consolidated:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                zarr.consolidate_metadata(str(self.target))
        os.utime(self.target)

    def _drop_consolidated(self, group: Path) -> bool:
        if (group / ".zmetadata").exists():
            (group / ".zmetadata").unlink()
            return True
        metadata = json.loads((group / "zarr.json").read_bytes()) if group_version(group) == 3 else {}
        if not metadata.pop("consolidated_metadata", None):
            return False
        (plain := self.drafts.folder / "zarr.json").write_text(json.dumps(metadata))
        os.replace(plain, group / "zarr.json")
        return True


def _link_or_copy(source: str, destination: str) -> None:
    try:
        os.link(source, destination)
    except OSError:
        shutil.copy2(source, destination)
