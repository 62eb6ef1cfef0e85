"""Locks between runs that write the same output.

The *owner* of a lock or a draft is a process, written as a checksum of its host's name, a dash, and its id.
"""

import errno
import fcntl
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LONGEST_NAME_BYTES = 150  # leaves room for the endings within the limit of a file's name
_PATIENCE_SECONDS = 3600
_RETRY_SECONDS = 0.05


def hidden_beside(target: Path, ending: str) -> Path:
    """Return a hidden path that belongs to the target, in the target's folder."""
    name = target.name
    encoded = os.fsencode(name)
    if len(encoded) > _LONGEST_NAME_BYTES:
        name = f"{zlib.crc32(encoded):08x}"
    return target.with_name(f".{name}.qdeim-{ending}")


def lock_file(path: Path, wait: bool) -> int | None:
    """Lock a file, and return the descriptor that holds the lock. Without `wait`, return None if it is taken.

    The kernel frees a lock when its owner dies. Where the file system has no locks, the call raises ENOLCK.
    """
    operation = fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB
    while True:
        descriptor = _open_lock(path)
        try:
            fcntl.flock(descriptor, operation)
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        except BlockingIOError:
            os.close(descriptor)
            return None
        except FileNotFoundError:
            pass  # its last owner removed it while we waited
        except OSError as error:
            os.close(descriptor)
            raise OSError(errno.ENOLCK, error.strerror) from error
        os.close(descriptor)


def _open_lock(path: Path) -> int:
    """Open or create a lock's file. Another user's may be read-only, which is enough except on NFS."""
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        return os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)


def this_owner() -> str:
    """Name this process as an owner."""
    host = zlib.crc32(os.uname().nodename.encode())
    return f"{host:08x}-{os.getpid()}"


def has_died(owner: str) -> bool:
    """Tell whether an owner is known to be dead. Without locks, that is known only of processes on this host."""
    host, pid = owner.split("-")[:2]
    if not this_owner().startswith(host):
        return False
    try:
        os.kill(int(pid), 0)
    except ProcessLookupError:
        return True
    except PermissionError:
        pass  # it lives, and is another user's
    return False


@contextmanager
def exclusively(target: Path) -> Iterator[None]:
    """Keep other runs from changing this file or folder meanwhile."""
    path = hidden_beside(target, "lock")
    try:
        descriptor = lock_file(path, wait=True)
    except OSError as error:
        if error.errno != errno.ENOLCK:
            raise
        path.unlink(missing_ok=True)
        with _lock_by_link(hidden_beside(target, "held")):
            yield
        return
    assert descriptor is not None
    try:
        yield
    finally:
        with suppress(PermissionError):  # another user's killed run left it, in a sticky folder
            path.unlink(missing_ok=True)
        fcntl.flock(descriptor, fcntl.LOCK_UN)  # closing would not do, if the caller has forked meanwhile
        os.close(descriptor)


@contextmanager
def _lock_by_link(path: Path) -> Iterator[None]:
    """Hold a symbolic link to the owner's name as a lock. Creating one is atomic on every network file system."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            path.symlink_to(this_owner())
            break
        except FileExistsError:
            with suppress(FileNotFoundError):
                if has_died(os.readlink(path)):
                    path.unlink()
            if time.monotonic() > deadline:
                raise OSError(errno.EBUSY, f"locked by another run; if there is none, remove {path}") from None
            time.sleep(_RETRY_SECONDS)
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
