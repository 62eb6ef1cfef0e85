"""The file-system steps behind atomic outputs: draft folders, flushes and swaps.

A *draft* is an output that is still being written. It is *published* by taking the place of its *target*.
"""

import ctypes
import errno
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from .locks import has_died, hidden_beside, lock_file, this_owner

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM)  # an alarm's handler may raise too
# Constants of the C library that Python does not offer.
_RENAME_EXCHANGE = 2
_AT_FDCWD = -100
_SYNC_FILE_RANGE_WRITE = 2


class Drafts:
    """A hidden folder beside the target, locked while its run lives. Creating one clears those of dead runs."""

    def __init__(self, target: Path) -> None:
        self._prefix = hidden_beside(target, "draft-")
        self.folder = Path(f"{self._prefix}{this_owner()}-{os.urandom(3).hex()}")
        self._descriptor: int | None = None

    def open(self) -> None:
        """Create and lock the folder."""
        with suppress(PermissionError):
            self._clear_dead_runs()
        while True:
            self.folder.mkdir(0o700, exist_ok=True)  # the output that it will replace may be private
            try:
                self._descriptor = lock_file(self.folder / "alive", wait=True)
            except FileNotFoundError:
                continue  # another run took the folder for dead before it was locked
            except OSError as error:
                if error.errno != errno.ENOLCK:
                    raise
            return

    def _clear_dead_runs(self) -> None:
        """Remove the draft folders that dead runs left for the same target."""
        for name in os.listdir(self.folder.parent):
            if name.startswith(self._prefix.name):
                owner = name.removeprefix(self._prefix.name)
                with suppress(OSError, ValueError):
                    _clear_if_dead(self.folder.with_name(name), owner)

    def close(self) -> None:
        """Unlock and remove the folder."""
        if self._descriptor is not None:
            os.close(self._descriptor)  # first, because NFS cannot remove an open file
            self._descriptor = None
        _remove(self.folder)

    def swap_in(self, draft: Path, target: Path) -> None:
        """Replace a file or folder in one step, or where folders cannot be exchanged, in two that can be undone."""
        os.utime(draft)
        needs_exchange = target.is_dir() or (draft.is_dir() and target.exists())
        if not needs_exchange:
            os.replace(draft, target)
        elif not _exchange(draft, target):
            (self.folder / "origin").symlink_to(target)
            os.rename(target, self.folder / "displaced")
            os.rename(draft, target)
        with suppress(OSError):
            flush(target.parent)


def _clear_if_dead(folder: Path, owner: str) -> None:
    """Remove a draft folder of this user's, unless its run is alive."""
    if folder.is_symlink() or folder.stat().st_uid != os.geteuid():
        return
    try:
        descriptor = lock_file(folder / "alive", wait=False)
    except OSError as error:
        if error.errno == errno.ENOLCK and has_died(owner):
            _remove(folder)
        return
    if descriptor is not None:
        _remove(folder)
        os.close(descriptor)


def _remove(folder: Path) -> None:
    """Remove a draft folder, after putting back what an interrupted swap had moved into it."""
    displaced = folder / "displaced"
    if os.path.exists(displaced):
        origin = os.readlink(folder / "origin")
        if not os.path.exists(origin):
            os.rename(displaced, origin)
    shutil.rmtree(folder, ignore_errors=True)


@cache
def _c_library() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _exchange(first: Path, second: Path) -> bool:
    """Exchange two paths in one step. Return False where the system cannot."""
    library = _c_library()
    first_name = os.fsencode(first)
    second_name = os.fsencode(second)
    if hasattr(library, "renameat2"):  # Linux
        status = library.renameat2(_AT_FDCWD, first_name, _AT_FDCWD, second_name, _RENAME_EXCHANGE)
    elif hasattr(library, "renamex_np"):  # macOS
        status = library.renamex_np(first_name, second_name, _RENAME_EXCHANGE)
    else:
        return False
    return bool(status == 0)


def flush(path: str | Path) -> None:
    """Wait until a file or folder is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def start_flush(descriptor: int, offset: int, size: int) -> None:
    """Ask Linux to begin writing these bytes to the disk. Only the later `fsync` waits, and reports errors."""
    sync_file_range = getattr(_c_library(), "sync_file_range", None)
    if sync_file_range is not None:
        sync_file_range(descriptor, ctypes.c_int64(offset), ctypes.c_int64(size), _SYNC_FILE_RANGE_WRITE)


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back signals during steps that an exception must not cut short.

    Masking would not do, since any library's thread may take a signal.
    """
    caught: list[int] = []
    with ExitStack() as handlers:
        handlers.callback(_raise_signals, caught)
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                previous = signal.getsignal(number)
                if previous is not None and previous != signal.SIG_IGN:
                    handlers.callback(signal.signal, number, previous)
                    signal.signal(number, lambda received, _: caught.append(received))
        yield


def _raise_signals(numbers: list[int]) -> None:
    for number in dict.fromkeys(numbers):
        signal.raise_signal(number)
