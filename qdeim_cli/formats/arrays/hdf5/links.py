"""Open HDF5 files, and follow the names by which one leads to another.

Links are followed here, not by the library, which reports a file that it could not open as one that is not there.
"""

import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import h5py

from ....errors import QdeimError
from ...address import Address
from ...entry import reading
from ...files import Files

_MOST_LINKS = 16  # in a row, as in HDF5
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SWMR_WRITE = 4
_SEARCHED_BYTES = 1 << 18


class Missing(QdeimError):
    """A name leads nowhere. The message is the file or array that is not there."""


def has_swmr_writer(path: str) -> bool:
    """Whether the superblock says that a program is appending, or was when it died."""
    with open(path, "rb", buffering=0) as stream:
        for offset in (0, *(512 << doubling for doubling in range(12))):
            head = os.pread(stream.fileno(), 12, offset)
            if len(head) == 12 and head.startswith(_SIGNATURE):
                return head[8] >= 3 and bool(head[11] & _SWMR_WRITE)
    return False


def open_for_reading(path: str) -> Any:
    """Without locks, which many cluster file systems refuse."""
    swmr = has_swmr_writer(path)
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=0, swmr=swmr)
    except OSError as error:
        if "already open for write" in str(error):
            raise QdeimError(
                f"{path}: is open for writing; close it there, or if its writer has died, run: h5clear -s"
            ) from error
        if "lock" not in str(error) and "SWMR" not in str(error):
            raise
        return h5py.File(path, "r")  # the calling program has the file open, and HDF5 insists on the same settings


def located(named: str, referrer: str, variable: str) -> str:
    """HDF5's search, in its order, for a file that another one names. `variable` lists folders to try first."""
    if named == ".":
        return referrer
    home = os.path.dirname(str(referrer))  # for an unpacked copy, where its original is
    prefixes = filter(None, os.environ.get(variable, "").replace("${ORIGIN}", home or ".").split(":"))
    folders = [*prefixes, home, "", os.path.dirname(os.path.realpath(referrer))]
    first, relative = ([named], os.path.basename(named)) if os.path.isabs(named) else ([], named)
    return next(filter(os.path.exists, first + [os.path.join(folder, relative) for folder in folders]), named)


def may_name(path: str, word: bytes) -> bool:
    """False if no name in the file contains the word. Searching a small file is much cheaper than opening it."""
    if os.path.getsize(path) > _SEARCHED_BYTES:
        return True
    with open(path, "rb", buffering=0) as stream:
        return word in stream.read()


def stored_name(name: str) -> bytes:
    """Names need not be UTF-8."""
    return name.encode(errors="surrogateescape")


@contextmanager
def followed(files: Files, address: Address) -> Iterator[tuple[list[Address], Any]]:
    """The addresses along the links from this one, ending at the real one, and the dataset or group that is there."""
    route = [address]
    while len(route) <= _MOST_LINKS + 1:
        here = route[-1]
        if not os.path.exists(here.path):
            raise Missing(str(here))
        with reading(str(here)), files.handle(here.path, open_for_reading) as file:
            if (target := _link_target(file, here)) is None:
                yield route, _item(file, here.name)
                return
        route.append(target)
    raise Missing(str(address))


def _item(file: Any, name: str) -> Any:
    """As `file[name]`, which builds a new `File` for each dataset to ask for its mode."""
    item = h5py.h5o.open(file.id, stored_name(name) or b"/")
    if isinstance(item, h5py.h5d.DatasetID):
        return h5py.Dataset(item, readonly=True)
    return h5py.Group(item) if isinstance(item, h5py.h5g.GroupID) else h5py.Datatype(item)


def _link_target(file: Any, address: Address) -> Address | None:
    """Where the first link within this name leads, if it has one."""
    parts, links = [part for part in address.name.split("/") if part not in ("", ".")], file.id.links
    for depth in range(len(parts)):
        step = stored_name("/".join(parts[: depth + 1]))
        in_group = not depth or h5py.h5o.get_info(file.id, posixpath.dirname(step)).type == h5py.h5o.TYPE_GROUP
        if not (in_group and links.exists(step)):
            raise Missing(str(address))
        if (kind := links.get_info(step).type) == h5py.h5l.TYPE_SOFT:
            path, start = address.path, posixpath.join(*parts[:depth], os.fsdecode(links.get_val(step)))
        elif kind == h5py.h5l.TYPE_EXTERNAL:
            named, start = map(os.fsdecode, links.get_val(step))
            path = located(named, address.path, "HDF5_EXT_PREFIX")
        else:
            continue
        return Address(path, posixpath.normpath(posixpath.join("/", start, *parts[depth + 1 :])).strip("/"))
    return None
