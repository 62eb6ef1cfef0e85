"""Open an input with the reader for its format, whether it is a file, a folder, a pipe or an archive."""

import os
import stat
from typing import IO, Any

from ..errors import QdeimError, UsageError
from .address import STREAM
from .arrays.npy import NpyStream
from .arrival import Copy, Rejoined, copy_decompressed, find_decompressor, unzip
from .catalogue import FORMATS, HEAD_BYTES, NPY_MAGIC, ZIP_MAGICS, Probe, imported
from .entry import Container
from .files import Files


def open_container(path: str, files: Files) -> Container:
    """Open a path, or standard input for `-`."""
    if path == STREAM:
        return _open_stream("stdin", _take_stdin(files), files)
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode) or stat.S_ISREG(mode):
        return _open_on_disk(path, files)
    return _open_stream(path, files.cleanup.enter_context(open(path, "rb")), files)


def _take_stdin(files: Files) -> IO[bytes]:
    """Return standard input, which only one input can have."""
    stream = files.stdin
    if stream is None:
        raise UsageError("'-' needs data piped to standard input, and can stand for one input only")
    files.stdin = None
    return stream


def _open_on_disk(path: str, files: Files, may_unzip: bool = True) -> Container:
    """Unpack a file if need be, and open it with the first reader that accepts it."""
    probe = Probe(path)
    if find_decompressor(probe.head) and not isinstance(path, Copy):
        with open(path, "rb") as stream:
            return _open_on_disk(copy_decompressed(path, stream, files), files)
    if may_unzip and probe.head.startswith(ZIP_MAGICS):
        content = unzip(path, files)
        if content:
            return _open_on_disk(content, files, may_unzip=False)

    for file_format in FORMATS:
        if file_format.recognises(probe):
            reader_class = imported(file_format.reader)
            container: Container = reader_class(path, files)
            if container.accepts():
                return container
    # Any file is at least tried as text, so this is a folder.
    raise QdeimError(
        f"{path}: is a folder but not a Zarr store or an OpenFOAM case; for the files in it, give a pattern: '{path}/*'"
    )


def _open_stream(name: str, stream: IO[bytes], files: Files) -> Container:
    """Open what comes through a pipe, which can be read only once."""
    if files.engine.team.size > 1:
        raise UsageError(f"{name}: ranks cannot share a pipe; with --mpi, save the data to a file and name that")
    head = stream.read(HEAD_BYTES)
    whole: Any = Rejoined(head, stream)
    if head.startswith(NPY_MAGIC):  # goes straight to scratch space, and only if its values are needed
        return NpyStream(name, whole, files)
    return _open_on_disk(copy_decompressed(name, whole, files), files)
