"""Open an input by its content, however it arrives."""

import os
import stat
from typing import IO, Any

from ..errors import QdeimError, UsageError
from .address import STREAM
from .arrays.npy import NpyStream
from .arrival import Copy, Rejoined, decompressor, plain_copy, unzipped
from .catalogue import FORMATS, HEAD_BYTES, NPY_MAGIC, ZIP_MAGICS, Probe, imported
from .entry import Container
from .files import Files


def open_container(path: str, files: Files) -> Container:
    if path == STREAM:
        stream, files.stdin = files.stdin, None
        if stream is None:
            raise UsageError("'-' needs data piped to standard input, and can stand for one input only")
        return _from_stream("stdin", stream, files)
    if stat.S_IFMT(os.stat(path).st_mode) not in (stat.S_IFDIR, stat.S_IFREG):
        return _from_stream(path, files.cleanup.enter_context(open(path, "rb")), files)
    return _from_disk(path, files)


def _from_disk(path: str, files: Files, unzip: bool = True) -> Container:
    probe = Probe(path)
    if decompressor(probe.head) and not isinstance(path, Copy):
        with open(path, "rb") as stream:
            return _from_disk(plain_copy(path, stream, files), files)
    if unzip and probe.head.startswith(ZIP_MAGICS) and (content := unzipped(path, files)):
        return _from_disk(content, files, unzip=False)
    for kind in FORMATS:
        if kind.recognises(probe):
            container: Container = imported(kind.reader)(path, files)
            if container.accepts():
                return container
    raise QdeimError(
        f"{path}: is a folder but not a Zarr store or an OpenFOAM case; for the files in it, give a pattern: '{path}/*'"
    )


def _from_stream(name: str, stream: IO[bytes], files: Files) -> Container:
    if files.engine.team.size > 1:
        raise UsageError(f"{name}: ranks cannot share a pipe; with --mpi, save the data to a file and name that")
    head = stream.read(HEAD_BYTES)
    whole: Any = Rejoined(head, stream)
    if head.startswith(NPY_MAGIC):  # goes straight to scratch space, and only if its values are needed
        return NpyStream(name, whole, files)
    return _from_disk(plain_copy(name, whole, files), files)
