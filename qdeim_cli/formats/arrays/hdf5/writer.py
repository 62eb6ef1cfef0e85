"""Write HDF5. A dataset is contiguous and allocated at once, so ranks fill it without a parallel HDF5 build."""

import fcntl
import os
import posixpath
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from ....errors import QdeimError
from ...address import Address
from ...entry import reading
from ...output.atomic import signals_deferred
from ...output.sinks import Placement
from ...output.writer import Shape, Writer
from .links import has_swmr_writer, open_for_reading, stored_name


@contextmanager
def editing(path: Path, open_file: Callable[[Any, str], Any] = h5py.File) -> Iterator[Any]:
    """Open or create an HDF5 file through a Python file.

    That needs no lock, and a full disk is then an exception that HDF5 survives. Signals wait until the file is closed,
    since HDF5 calls back into Python, and does not survive an exception from there.
    """
    exists = path.exists()
    with signals_deferred(), open(path, "r+b" if exists else "w+b", buffering=0) as stream:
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


class _Identity(NamedTuple):
    """What all the names of one HDF5 object have in common."""

    device: int
    inode: int
    address: int  # within the file


class _Occupant(NamedTuple):
    """The array that an output's name leads to before the run."""

    identity: _Identity
    has_one_link: bool  # so all its names end alike, though the groups above it may have several


def _identify(item: Any) -> _Identity:
    status = os.stat(item.file.filename)
    return _Identity(status.st_dev, status.st_ino, h5py.h5o.get_info(item.id).addr)


def _leads_to(source: Address, identity: _Identity) -> bool:
    """Tell whether an input is this object. Links between files need no following: each step is an input too."""
    if not source.name or not os.path.isfile(source.path):
        return False
    status = os.stat(source.path)
    if (status.st_dev, status.st_ino) != (identity.device, identity.inode):
        return False
    with reading(str(source)), open_for_reading(source.path) as file:
        item = file.get(stored_name(source.name))
        return item is not None and _identify(item) == identity


def _locate_link(file: Any, name: str) -> tuple[_Identity | str, ...]:
    """Return the deepest group on the way to a name that exists already, and then the parts of the name below it."""
    *parents, last = name.split("/")
    group = file["/"]
    while parents and isinstance(group.get(parents[0]), h5py.Group):
        group = group[parents.pop(0)]
    return (_identify(group), *parents, last)


class Hdf5Writer(Writer):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._names: tuple[str, ...] = ()
        self._occupants: dict[str, _Occupant] = {}  # by the output's name

    def check(self, name: str, explicit: bool) -> None:
        super().check(name, explicit)
        if self.extends_target():
            if _is_being_written(self.target):
                raise self.cannot_add(name, "is open for writing in another program")
            with reading(str(self.target)), open_for_reading(str(self.target)) as file:
                self._require_free(file, name)
                self._require_distinct(file, name)
                self._note_occupant(file, name)

    def _note_occupant(self, file: Any, name: str) -> None:
        existing = file.get(name)
        if existing is not None:
            is_hard_link = isinstance(file.get(name, getlink=True), h5py.HardLink)
            has_one_link = is_hard_link and h5py.h5o.get_info(existing.id).rc == 1
            self._occupants[name] = _Occupant(_identify(existing), has_one_link)

    def find_alias(self, source: Address) -> str | None:
        for name, occupant in self._occupants.items():
            if occupant.has_one_link and posixpath.basename(name) != posixpath.basename(source.name):
                continue  # which spares opening each of thousands of steps
            if _leads_to(source, occupant.identity):
                return name
        return None

    def _require_distinct(self, file: Any, name: str) -> None:
        """Refuse a name that is another output's, in a group that has several names."""
        own = _locate_link(file, name)
        for other in self.requests:
            theirs = _locate_link(file, other.name)
            shared = min(len(own), len(theirs))
            if other.name != name and own[:shared] == theirs[:shared]:
                raise QdeimError(
                    f"{self.target}:{name}: clashes with the output {self.target}:{other.name}, "
                    "since their groups are one; give each its own :NAME"
                )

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
