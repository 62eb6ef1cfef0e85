"""One reserved output, and the ways to fill it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...engine.matrix import Array
from ...engine.team import Team
from ...errors import UsageError
from ..address import STREAM, Address
from ..entry import Entry
from .sinks import Batch, FileSink, Placement, file_sink, writing
from .writer import Reserved, Shape, Writer


def is_stream(path: str) -> bool:
    """Tell whether a path is standard output, a device or a named pipe. Those are written to, never replaced."""
    if path == STREAM or path.startswith(("/dev/fd/", "/dev/std", "/proc/self/fd/")):
        return True
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


@dataclass(frozen=True)
class Target:
    """A reserved output. `writer` exists on the leading rank alone."""

    team: Team
    sinks: list[FileSink]  # those of the whole run
    address: Address
    name: str
    writer: Writer | None
    cached: bool = True  # whether what is written should stay in the page cache
    is_time_table: bool = False  # it takes fields as text, with a line for each time
    _batches: dict[int, Batch] = field(default_factory=dict)
    _dataset_sinks: list[FileSink] = field(default_factory=list)

    def _place(self, shape: Shape, dtype: np.dtype) -> Placement:
        """Make room for the array in the draft. Only the leading rank can."""
        assert self.writer
        with writing(str(self.address)):
            return self.writer.create(self.name, tuple(map(int, shape)), dtype)

    def _open_sink(self, placement: Placement, dtype: np.dtype) -> FileSink:
        """Open a sink that the run will finish or discard."""
        durable = not is_stream(self.address.path)
        sink = file_sink(str(self.address), placement, dtype, durable, self._batches, self.cached)
        self.sinks.append(sink)
        return sink

    def create(self, shape: Shape, dtype: np.dtype) -> FileSink:
        """Create an array that all ranks fill."""
        if self.team.size > 1 and is_stream(self.address.path):
            raise UsageError("ranks cannot share standard output or a pipe; with --mpi, give -o FILE")
        placement = self.team.from_leader(lambda: self._place(shape, dtype))
        return self._open_sink(Placement(*placement), dtype)  # it reaches the other ranks as a plain tuple

    def save(self, values: Array) -> None:
        """Write an array that every rank holds whole."""
        if self.writer:
            placement = self._place(values.shape, values.dtype)
            self._open_sink(placement, values.dtype).write(0, values)

    def define(
        self, entries: Sequence[Entry], reserved: Sequence[Reserved], attributes: Mapping[str, Any]
    ) -> list[FileSink]:
        """Create a dataset and write its entries. Return a sink for each reserved variable, which all ranks fill.

        A second call starts the dataset anew.
        """
        self._drop_dataset()

        def place() -> list[Placement]:
            assert self.writer
            with writing(str(self.address)):
                return self.writer.define(entries, reserved, attributes)

        placements = self.team.from_leader(place)
        for placement, item in zip(placements, reserved, strict=True):
            self._dataset_sinks.append(self._open_sink(Placement(*placement), item.dtype))
        return list(self._dataset_sinks)

    def _drop_dataset(self) -> None:
        """Discard the dataset that was defined before, if there is one."""
        if not self._dataset_sinks:
            return
        for sink in self._dataset_sinks:
            sink.close()
            self.sinks.remove(sink)
        self._dataset_sinks.clear()
        self._batches.clear()
        self.team.barrier()  # so that no rank has the draft open
        if self.writer:
            self.writer.draft.unlink()

    @property
    def is_dataset(self) -> bool:
        return self.address.path.lower().endswith(".nc")

    def fill(self, write: Callable[[Path], object]) -> None:
        """Have `write` make a file that is not an array, such as a plot, at the path that it is given."""
        if self.writer:
            with writing(str(self.address)):
                write(self.writer.draft)
