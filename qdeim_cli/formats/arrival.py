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

_DECOMPRESSORS = {"gzip": rb"\x1f\x8b\x08", "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", "lzma": rb"\xfd7zXZ\x00"}
_MOST_LAYERS = 4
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
    """For libraries that call `str` on a path."""
    return str.__str__(path)


class Rejoined(io.RawIOBase):
    """A pipe whose first bytes were already read."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


def decompressor(head: bytes) -> str | None:
    """The standard module that reads what starts with these bytes."""
    return next((module for module, magic in _DECOMPRESSORS.items() if re.match(magic, head)), None)


@contextmanager
def _run_folder() -> Iterator[str]:
    """Libraries need names, so a kill leaves the copies. A lock tells those of live runs, and the rest are cleared."""
    prefix = f"qdeim-copies-{os.uname().nodename}-"  # locks may not reach across nodes
    for old in glob.glob(glob.escape(os.path.join(tempfile.gettempdir(), prefix)) + "?" * 8):
        with suppress(OSError):
            if os.listdir(old):  # an empty one may be about to be locked
                with _locked(old):
                    shutil.rmtree(old)
    with tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True) as folder, ExitStack() as held:
        with suppress(OSError):  # a file system without locks
            held.enter_context(_locked(folder))
        yield folder


@contextmanager
def _locked(folder: str) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
    finally:
        os.close(descriptor)


@contextmanager
def _new_copy(name: str, files: Files) -> Iterator[Copy]:
    """Each has a folder to itself, so that a relative link in it cannot lead to a stranger's file in TMPDIR."""
    try:
        if files not in _run_folders:
            _run_folders[files] = files.cleanup.enter_context(_run_folder())
        yield Copy(os.path.join(tempfile.mkdtemp(dir=_run_folders[files]), "copy"), name)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise QdeimError(
            f"{name}: cannot be copied to {tempfile.gettempdir()}: {error.strerror}; point TMPDIR at a larger disk"
        ) from error


def plain_copy(name: str, stream: Any, files: Files) -> Copy:
    """The stream's content, decompressed."""
    for _ in range(_MOST_LAYERS):
        head = stream.read(HEAD_BYTES)
        stream = io.BufferedReader(Rejoined(head, stream))
        if (module := decompressor(head)) is None:
            break
        stream = importlib.import_module(module).open(stream)
    with _new_copy(name, files) as copy, open(copy, "wb") as target:
        shutil.copyfileobj(stream, target, 1 << 20)
    return copy


def unzipped(path: str, files: Files) -> Copy | None:
    """The Zarr store or the single file in a zip archive. None if it holds neither, or is an .npz."""
    import zipfile

    with zipfile.ZipFile(path) as archive:
        # Zarr rewrites a member by appending it again; by name, the last is found.
        members = {name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")}
        if nodes := {posixpath.dirname(name) for name in members if is_marker(posixpath.basename(name))}:
            root = posixpath.commonpath(nodes)
            if root not in nodes:
                raise QdeimError(f"{path}: holds several Zarr stores; unzip it, and name one")
            with _new_copy(path, files) as copy:
                archive.extractall(copy, members)
                return Copy(os.path.dirname(archive.extract(_marker_in(root, members), copy)), path)
        if len(members) == 1 and not (only := members.pop()).endswith(".npy"):
            with archive.open(only) as stream:
                return plain_copy(path, stream, files)
    return None


def _marker_in(folder: str, members: set[str]) -> str:
    return next(name for name in members if posixpath.dirname(name) == folder and is_marker(posixpath.basename(name)))
