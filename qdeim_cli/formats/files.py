"""What readers share during a run: open handles, scratch space, and ways to report."""

import os
import re
import resource
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, BinaryIO

import numpy as np

from ..engine.blocks import NotANumber
from ..engine.matrix import Array
from ..engine.rawfile import Box, Opener
from ..engine.resources import MIB
from ..engine.sweep import Engine
from ..errors import QdeimError
from .address import Address

_KEPT_OPEN = 48
# Loading a small file whole may draw on the interpreter's allowance.
_LOADING_ALLOWANCE = 48 * MIB
_KEPT_IN_MEMORY = 4 * MIB  # of all the arrays that were loaded whole
_INDEX_BYTES = 16 * MIB  # of all the indexes of chunks
_DIGITS = re.compile(r"[\d,]+")


class _SharedHandle:
    """An open file, and a count of the uses that have not ended."""

    def __init__(self, opening: AbstractContextManager[Any]) -> None:
        self.cleanup = ExitStack()
        self.handle = self.cleanup.enter_context(opening)
        self.users = 0


class Files:
    """The state that all readers of a run share.

    `opened` hears of every array that is read, so that no output replaces it. `cleanup` is closed when the run ends.
    """

    def __init__(
        self, engine: Engine, warn: Callable[[str], None], opened: Callable[[Address], None], stdin: BinaryIO | None
    ) -> None:
        self.engine = engine
        self.warn = warn
        self.opened = cache(opened)
        self.stdin = stdin
        self.cleanup = ExitStack()
        self.explainers_of_gaps: list[Callable[[], str | None]] = []
        self._handles: dict[tuple[str, Callable[[str], Any]], Any] = {}
        self._in_use: dict[Hashable, _SharedHandle] = {}
        self._most_handles = _count_affordable_handles()
        self._lock = threading.Lock()
        self._bytes_in_memory = 0
        self._index_bytes = 0
        self._warned: set[str] = set()

    @contextmanager
    def explaining_gaps(self) -> Iterator[None]:
        """Replace an error about a gap by its cause, if one of `explainers_of_gaps` finds it."""
        try:
            yield
        except NotANumber as error:
            for explain in self.explainers_of_gaps:
                cause = explain()
                if cause:
                    raise QdeimError(cause) from error
            raise

    def warn_once(self, name: str, message: str) -> None:
        """Warn of something that may hold of every file in a run, and name only the first.

        Messages that differ only in their numbers count as the same.
        """
        kind = _DIGITS.sub("", message)
        if kind not in self._warned:
            self._warned.add(kind)
            self.warn(f"{name}: {message}")

    @contextmanager
    def handle(self, path: str, open_file: Callable[[str], AbstractContextManager[Any]]) -> Iterator[Any]:
        """Yield what `open_file` gives for a path.

        The first few files stay open. The rest are opened for each use, so thousands need few descriptors.
        """
        key = (path, open_file)
        with self._lock:
            if key not in self._handles and len(self._handles) < self._most_handles:
                self._handles[key] = self.cleanup.enter_context(open_file(path))
        if key in self._handles:
            yield self._handles[key]
        else:
            with self._open_briefly(path, open_file) as handle:
                yield handle

    @contextmanager
    def _open_briefly(self, path: str, open_file: Callable[[str], AbstractContextManager[Any]]) -> Iterator[Any]:
        """Open a file for one use. Uses that overlap in one thread share a handle, which the last of them closes."""
        key = (threading.get_ident(), path, open_file)
        if key not in self._in_use:
            self._in_use[key] = _SharedHandle(open_file(path))
        shared = self._in_use[key]
        shared.users += 1
        try:
            yield shared.handle
        finally:
            shared.users -= 1
            if shared.users == 0:
                del self._in_use[key]
                shared.cleanup.close()

    def opener(self, path: str) -> Opener:
        """Return a function that lends a descriptor of the file."""
        return lambda: self.handle(path, _open_descriptor)

    def require_room(self, name: str, size: float, remedy: str) -> None:
        """Refuse an array that can only be loaded whole, if its `size` in bytes does not fit the budget."""
        if size > _LOADING_ALLOWANCE:
            self.engine.require(size, f"{name} cannot be streamed ({remedy}), and loading it")

    def claim_index_room(self, size: int) -> bool:
        """Count an index of chunks against the memory that all such indexes may take. Return False if it is too big."""
        if self._index_bytes + size > _INDEX_BYTES:
            return False
        self._index_bytes += size
        return True

    def keep(self, values: Array) -> Callable[[Box], Array]:
        """Return a reader for an array that was loaded whole. All but the first few megabytes move to scratch space."""
        if self._bytes_in_memory + values.nbytes <= _KEPT_IN_MEMORY:
            self._bytes_in_memory += values.nbytes
            return values.__getitem__
        fortran = values.flags.f_contiguous
        scratch = self.engine.scratch
        offset = scratch.append(values.T if fortran else values)
        return scratch.array(offset, values.shape, values.dtype, fortran)

    def spool(self, stream: Any, limit: int) -> tuple[int, int]:
        """Copy up to `limit` bytes to scratch space, and return their offset and count."""
        scratch = self.engine.scratch
        start = scratch.size
        end = start + limit
        while data := stream.read(min(MIB, end - scratch.size)):
            scratch.append(np.frombuffer(data, np.uint8))
        return start, scratch.size - start


def _count_affordable_handles() -> int:
    """Return how many files may stay open: at most a quarter of what the system allows."""
    soft_limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft_limit < 0:  # unlimited
        return _KEPT_OPEN
    return min(_KEPT_OPEN, soft_limit // 4)


@contextmanager
def _open_descriptor(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
