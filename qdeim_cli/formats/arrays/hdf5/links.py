"""Open HDF5 files, and follow the names by which one leads to another.

Links are followed here, not by the library, which reports a file that it could not open as one that is not there.
"""

import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import h5py

from ....errors import QdeimError
from ...address import Address
from ...entry import reading
from ...files import Files

_MOST_LINKS = 16  # in a row, as in HDF5
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SUPERBLOCK_OFFSETS = (0, *(512 << doubling for doubling in range(12)))  # it follows any user block
_SUPERBLOCK_HEAD_BYTES = 12
_VERSION_BYTE = 8
_FLAGS_BYTE = 11
_FIRST_SWMR_VERSION = 3
_SWMR_WRITE = 4  # among the flags
_SEARCHED_BYTES = 1 << 18


class Missing(QdeimError):
    """A name leads nowhere. The message is the file or array that is not there."""


class LinkEnd(NamedTuple):
    """Where a name leads."""

    route: list[Address]  # the addresses along the links, from the name itself to the real one
    item: Any  # the dataset or group that is there

    @property
    def address(self) -> Address:
        return self.route[-1]


def has_swmr_writer(path: str) -> bool:
    """Tell whether a program is appending in HDF5's single-writer, multiple-reader mode, or was when it died."""
    with open(path, "rb", buffering=0) as stream:
        for offset in _SUPERBLOCK_OFFSETS:
            head = os.pread(stream.fileno(), _SUPERBLOCK_HEAD_BYTES, offset)
            if len(head) == _SUPERBLOCK_HEAD_BYTES and head.startswith(_SIGNATURE):
                return head[_VERSION_BYTE] >= _FIRST_SWMR_VERSION and bool(head[_FLAGS_BYTE] & _SWMR_WRITE)
    return False


def open_for_reading(path: str) -> Any:
    """Open an HDF5 file without locks, which many cluster file systems refuse."""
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


def locate_file(named: str, referrer: str, variable: str) -> str:
    """Find a file that the file `referrer` names, in the order of HDF5's own search. Return `named` if it is nowhere.

    The environment variable `variable` lists folders to try first.
    """
    if named == ".":
        return referrer
    relative = named
    if os.path.isabs(named):
        if os.path.exists(named):
            return named
        relative = os.path.basename(named)
    home = os.path.dirname(str(referrer))  # for an unpacked copy, where its original is
    listed = os.environ.get(variable, "").replace("${ORIGIN}", home or ".")
    prefixes = [prefix for prefix in listed.split(":") if prefix]
    for folder in (*prefixes, home, "", os.path.dirname(os.path.realpath(referrer))):
        path = os.path.join(folder, relative)
        if os.path.exists(path):
            return path
    return named


def may_name(path: str, word: bytes) -> bool:
    """Return False if no name in the file contains the word. Searching a small file is cheaper than opening it."""
    if os.path.getsize(path) > _SEARCHED_BYTES:
        return True
    with open(path, "rb", buffering=0) as stream:
        return word in stream.read()


def stored_name(name: str) -> bytes:
    """Encode a name as the file has it, which need not be UTF-8."""
    return name.encode(errors="surrogateescape")


@contextmanager
def follow_links(files: Files, address: Address) -> Iterator[LinkEnd]:
    """Follow the links from an address, and keep the file at their end open meanwhile."""
    route = [address]
    while len(route) <= _MOST_LINKS + 1:
        here = route[-1]
        if not os.path.exists(here.path):
            raise Missing(str(here))
        with reading(str(here)), files.handle(here.path, open_for_reading) as file:
            target = _link_target(file, here)
            if target is None:
                yield LinkEnd(route, _open_item(file, here.name))
                return
        route.append(target)
    raise Missing(str(address))


def _open_item(file: Any, name: str) -> Any:
    """Return `file[name]`, but faster: that builds a new `File` for each dataset to ask for its mode."""
    item = h5py.h5o.open(file.id, stored_name(name) or b"/")
    if isinstance(item, h5py.h5d.DatasetID):
        return h5py.Dataset(item, readonly=True)
    if isinstance(item, h5py.h5g.GroupID):
        return h5py.Group(item)
    return h5py.Datatype(item)


def _link_target(file: Any, address: Address) -> Address | None:
    """Rewrite an address by the first link within its name. Return None if it has none."""
    parts = [part for part in address.name.split("/") if part not in ("", ".")]
    links = file.id.links
    for depth in range(len(parts)):
        step = stored_name("/".join(parts[: depth + 1]))
        in_group = depth == 0 or h5py.h5o.get_info(file.id, posixpath.dirname(step)).type == h5py.h5o.TYPE_GROUP
        if not in_group or not links.exists(step):
            raise Missing(str(address))
        kind = links.get_info(step).type
        if kind == h5py.h5l.TYPE_SOFT:
            path = address.path
            linked_name = posixpath.join(*parts[:depth], os.fsdecode(links.get_val(step)))
        elif kind == h5py.h5l.TYPE_EXTERNAL:
            linked_file, linked_name = map(os.fsdecode, links.get_val(step))
            path = locate_file(linked_file, address.path, "HDF5_EXT_PREFIX")
        else:
            continue
        full_name = posixpath.join("/", linked_name, *parts[depth + 1 :])
        return Address(path, posixpath.normpath(full_name).strip("/"))
    return None
