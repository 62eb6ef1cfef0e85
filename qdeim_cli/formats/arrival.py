"""Pipes, compressed files and zip archives become plain copies in TMPDIR, which any reader can then open."""

import errno
import fcntl
import glob
import importlib
import io
import os
import posixpath
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any
from weakref import WeakKeyDictionary

from ..errors import QdeimError
from .arrays.zarr.folder import is_marker
from .catalogue import HEAD_BYTES
from .files import Files

_DECOMPRESSORS = {  # each compression, and how its files start
    "gzip": rb"\x1f\x8b\x08",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "lzma": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",  # a frame, or one to skip, as pzstd writes first
}
_MOST_LAYERS = 4  # of compression within compression
_BYTES_AT_ONCE = 1 << 20
_RANDOM_SUFFIX = "????????"  # matches what `tempfile` adds to a prefix
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_run_folders: WeakKeyDictionary[Files, str] = WeakKeyDictionary()


class Copy(str):
    """The path of a temporary copy. It opens as that path, but prints as the user's name for the input."""

    name: str

    def __new__(cls, path: str, name: str) -> "Copy":
        copy = super().__new__(cls, path)
        copy.name = str(name)
        return copy

    def __str__(self) -> str:
        return self.name

    def __format__(self, specification: str) -> str:
        return format(self.name, specification)


def on_disk(path: str) -> str:
    """Return the true path, even of a `Copy`, for libraries that call `str` on a path."""
    return str.__str__(path)


class Rejoined(io.RawIOBase):
    """A pipe whose first bytes were already read."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head = io.BytesIO(head)
        self._rest = rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def find_decompressor(head: bytes) -> str | None:
    """Name the compression of a file with these first bytes. Return None if it is not compressed."""
    for compression, magic in _DECOMPRESSORS.items():
        if re.match(magic, head):
            return compression
    return None


def _decompressing(compression: str, stream: IO[bytes]) -> Any:
    """Wrap a stream in one that decompresses it bit by bit."""
    if compression == "zstd":
        import pyarrow  # numcodecs would hold a whole frame in memory, and that is usually the whole file

        return pyarrow.CompressedInputStream(stream, compression)
    return importlib.import_module(compression).open(stream)


@contextmanager
def _run_folder() -> Iterator[str]:
    """Make the folder for this run's copies, and hold its lock.

    Libraries need names, so the copies cannot be nameless files, and a kill leaves them behind.
    The lock tells later runs that this one is alive.
    """
    prefix = f"qdeim-copies-{os.uname().nodename}-"  # locks may not reach across nodes
    _clear_abandoned_folders(prefix)
    with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder, ExitStack() as locks:
        with suppress(OSError):  # a file system without locks
            locks.enter_context(_locked(folder))
        yield folder


def _clear_abandoned_folders(prefix: str) -> None:
    """Delete the folders of copies that no live run has locked."""
    pattern = glob.escape(os.path.join(tempfile.gettempdir(), prefix)) + _RANDOM_SUFFIX
    for folder in glob.glob(pattern):
        with suppress(OSError):
            if os.listdir(folder):  # an empty one may be about to be locked
                with _locked(folder):
                    shutil.rmtree(folder)


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    """Lock a folder. Raise OSError at once if another process holds it."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _new_copy(name: str, files: Files) -> Iterator[Copy]:
    """Yield the path for a new copy, and explain a full disk while it is written.

    Each copy has a folder to itself, so that a relative link in it cannot lead to a stranger's file in TMPDIR.
    """
    try:
        if files not in _run_folders:
            _run_folders[files] = files.cleanup.enter_context(_run_folder())
        folder = tempfile.mkdtemp(dir=_run_folders[files])
        yield Copy(os.path.join(folder, "copy"), name)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        raise QdeimError(
            f"{name}: cannot be copied to {tempfile.gettempdir()}: {error.strerror}; point TMPDIR at a larger disk"
        ) from error


def copy_decompressed(name: str, stream: Any, files: Files) -> Copy:
    """Copy a stream to TMPDIR, and undo its compression if it has any."""
    for _ in range(_MOST_LAYERS):
        head = stream.read(HEAD_BYTES)
        stream = io.BufferedReader(Rejoined(head, stream))
        compression = find_decompressor(head)
        if compression is None:
            break
        stream = _decompressing(compression, stream)
    with _new_copy(name, files) as copy, open(copy, "wb") as target:
        shutil.copyfileobj(stream, target, _BYTES_AT_ONCE)
    return copy


def unzip(path: str, files: Files) -> Copy | None:
    """Extract the Zarr store or the single file in a zip archive. Return None if it holds neither, or is an .npz."""
    import zipfile

    with zipfile.ZipFile(path) as archive:
        # Zarr rewrites a member by appending it again; by name, the last is found.
        members = {name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")}
        marker = _find_zarr_root_marker(path, members)
        if marker is not None:
            with _new_copy(path, files) as copy:
                archive.extractall(copy, members)
                extracted_marker = archive.extract(marker, copy)  # again, to learn where zipfile puts it
                return Copy(os.path.dirname(extracted_marker), path)

        if len(members) != 1:
            return None
        member = members.pop()
        if member.endswith(".npy"):
            return None
        with archive.open(member) as stream:
            return copy_decompressed(path, stream, files)


def _find_zarr_root_marker(path: str, members: set[str]) -> str | None:
    """Find the member that marks the top of a zipped Zarr store. Return None if the archive holds no store."""
    marker_by_folder = {posixpath.dirname(name): name for name in members if is_marker(posixpath.basename(name))}
    if not marker_by_folder:
        return None
    root = posixpath.commonpath(list(marker_by_folder))
    if root not in marker_by_folder:
        raise QdeimError(f"{path}: holds several Zarr stores; unzip it, and name one")
    return marker_by_folder[root]
