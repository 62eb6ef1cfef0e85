"""Write HDF5. A dataset is contiguous and allocated at once, so ranks fill it without a parallel HDF5 build."""

import fcntl
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ....errors import QdeimError
from ...entry import reading
from ...output.sinks import Placement
from ...output.writer import Shape, Writer
from .links import has_swmr_writer, open_for_reading


@contextmanager
def editing(path: Path, open_file: Callable[[Any, str], Any] = h5py.File) -> Iterator[Any]:
    """Open or create an HDF5 file through a Python file.

    That needs no lock, and a full disk is then an exception that HDF5 survives.
    """
    exists = path.exists()
    with open(path, "r+b" if exists else "w+b", buffering=0) as stream:
        guarded = _GuardedStream(stream)
        with open_file(guarded, "r+" if exists else "w") as file:
            yield file
        if guarded.failure:
            raise guarded.failure


def reserving_properties() -> Any:
    """Make the properties of a dataset that gets its bytes at once, and is not filled."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties


class _GuardedStream:
    """Holds back the first failed write until HDF5 has closed the file, since it cannot close one after an error."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.failure: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest and not self.failure:
                written = self._stream.write(rest)
                rest = rest[written:]
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int) -> None:
        try:
            self._stream.truncate(size)
        except OSError as error:
            if self.failure is None:
                self.failure = error


def _is_being_written(path: Path) -> bool:
    """Tell whether another program is writing the file. It would go on writing to the file that ours displaced."""
    with open(path, "rb") as stream, suppress(OSError):  # not every file system has locks
        try:
            fcntl.flock(stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return has_swmr_writer(str(path))


class Hdf5Writer(Writer):
    _names: tuple[str, ...] = ()

    def check(self, name: str, explicit: bool) -> None:
        super().check(name, explicit)
        if self.extends_target():
            if _is_being_written(self.target):
                raise self.cannot_add(name, "is open for writing in another program")
            with reading(str(self.target)), open_for_reading(str(self.target)) as file:
                self._require_free(file, name)

    def _require_free(self, file: Any, name: str) -> None:
        """Refuse a name that cannot be written without harm to the file's other arrays."""
        existing = file.get(name)
        if isinstance(existing, h5py.Group):
            raise QdeimError(f"{self.target}:{name}: is a group, whose arrays would be lost; choose another name")
        if existing is not None and "REFERENCE_LIST" in existing.attrs:
            raise QdeimError(f"{self.target}:{name}: is a dimension of other arrays; choose another name")
        for parent in map(str, Path(name).parents):
            if parent == ".":
                continue
            link = file.get(parent, getlink=True)
            if link is None:
                continue
            if not isinstance(link, h5py.HardLink) or not isinstance(file[parent], h5py.Group):
                raise QdeimError(f"{self.target}:{parent}: is an array or a link, so it cannot hold '{name}'")

    def create(self, name: str, shape: Shape, dtype: np.dtype) -> Placement:
        with editing(self.draft) as file:
            dataset = file.create_dataset(name, shape, dtype, dcpl=reserving_properties())
            dataset.attrs.update(self.provenance)
            self._names += (name,)
            return Placement(str(self.draft), dataset.id.get_offset())

    def finish(self) -> None:
        """If the target's arrays must stay, make the draft a copy of it with the new arrays added."""
        if not self.extends_target():
            return
        fresh = self.draft.rename(self.drafts.folder / "fresh")
        shutil.copyfile(self.target, self.draft)
        with open_for_reading(str(fresh)) as source, editing(self.draft) as file:
            for name in self._names:
                if file.get(name, getlink=True) is not None:
                    del file[name]
                file.copy(source[name], name)
