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

from ..engine.matrix import Array
from ..engine.rawfile import Box, Opener
from ..engine.resources import MIB
from ..engine.sweep import Engine
from .address import Address

_KEPT_OPEN = 48
# Loading a small file whole may draw on the interpreter's allowance.
_LOADING_ALLOWANCE = 48 * MIB
_KEPT_IN_MEMORY = 4 * MIB
_INDEX_BYTES = 16 * MIB


class Files:
    """`opened` hears of every array that is read, so that no output replaces it."""

    def __init__(
        self, engine: Engine, warn: Callable[[str], None], opened: Callable[[Address], None], stdin: BinaryIO | None
    ) -> None:
        self.engine = engine
        self.warn = warn
        self.opened = cache(opened)
        self.stdin = stdin
        self.cleanup = ExitStack()
        self._handles: dict[tuple[str, Callable[[str], Any]], Any] = {}
        self._in_use: dict[Hashable, tuple[Any, ExitStack, list[None]]] = {}
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        self._most_handles = _KEPT_OPEN if descriptors < 0 else min(_KEPT_OPEN, descriptors // 4)
        self._lock = threading.Lock()
        self._bytes_in_memory = 0
        self._index_bytes = 0
        self._warned: set[str] = set()

    def warn_once(self, name: str, doubt: str) -> None:
        """For what may hold of every file in a run: only the first is named."""
        if (kind := re.sub(r"[\d,]+", "", doubt)) not in self._warned:
            self._warned.add(kind)
            self.warn(f"{name}: {doubt}")

    @contextmanager
    def handle(self, path: str, open_file: Callable[[str], AbstractContextManager[Any]]) -> Iterator[Any]:
        """The first few files stay open. The rest are opened for each use, so thousands need few descriptors."""
        key = (path, open_file)
        with self._lock:
            if key not in self._handles and len(self._handles) < self._most_handles:
                self._handles[key] = self.cleanup.enter_context(open_file(path))
        if key in self._handles:
            yield self._handles[key]
        else:
            with self._borrowed(path, open_file) as handle:
                yield handle

    @contextmanager
    def _borrowed(self, path: str, open_file: Callable[[str], AbstractContextManager[Any]]) -> Iterator[Any]:
        """Uses that overlap in one thread share a handle, which the last of them closes."""
        key = (threading.get_ident(), path, open_file)
        if key not in self._in_use:
            closing = ExitStack()
            self._in_use[key] = closing.enter_context(open_file(path)), closing, []
        handle, closing, users = self._in_use[key]
        users.append(None)
        try:
            yield handle
        finally:
            users.pop()
            if not users:
                del self._in_use[key]
                closing.close()

    def opener(self, path: str) -> Opener:
        return lambda: self.handle(path, _descriptor)

    def require_room(self, name: str, size: float, remedy: str) -> None:
        """For formats that can only be loaded whole."""
        if size > _LOADING_ALLOWANCE:
            self.engine.require(size, f"{name} cannot be streamed ({remedy}), and loading it")

    def claim_index_room(self, size: int) -> bool:
        """Count an index of chunks against the memory that all such indexes may take. Return False if it is too big."""
        if self._index_bytes + size > _INDEX_BYTES:
            return False
        self._index_bytes += size
        return True

    def keep(self, values: Array) -> Callable[[Box], Array]:
        """A reader for an array that was loaded whole. All but the first few megabytes move to scratch space."""
        if self._bytes_in_memory + values.nbytes <= _KEPT_IN_MEMORY:
            self._bytes_in_memory += values.nbytes
            return values.__getitem__
        fortran = values.flags.f_contiguous
        scratch = self.engine.scratch
        return scratch.array(scratch.append(values.T if fortran else values), values.shape, values.dtype, fortran)

    def spool(self, stream: Any, limit: int) -> tuple[int, int]:
        """Copy up to `limit` bytes to scratch space, and return their offset and count."""
        scratch = self.engine.scratch
        start = scratch.size
        while data := stream.read(min(MIB, limit - (scratch.size - start))):
            scratch.append(np.frombuffer(data, np.uint8))
        return start, scratch.size - start


@contextmanager
def _descriptor(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
