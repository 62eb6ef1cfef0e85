"""MPI ranks as a team.

A rank that fails cannot skip a collective, or the others would wait for ever. So every exchange starts with roll
calls, non-blocking reductions of "have I failed, am I still working", repeated until all are ready or one has failed.
"""

import io
import json
import operator
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import SIGNAL_EXIT_BASE, QdeimError, Stopped, describe_failure
from .matrix import Array, length, split
from .resources import usable_cores
from .team import T, Team, move_rows, skipping_none

_PATIENCE_AFTER_SIGNAL = 5.0  # seconds, as are the next two
_BUSY_WAIT = 1e-3  # after this long, a waiting rank sleeps between its tests
_NAP = 1e-4
_PIECE_BYTES = 1 << 30  # before MPI 4, a message counts its items in 32 bits


def _encode(value: Any) -> bytes:
    """Make a message without pickling: a line of JSON with {} for each array, and then the arrays as .npy."""
    arrays = io.BytesIO()

    def store(item: Any) -> Any:
        if isinstance(item, np.generic):
            return item.item()
        np.save(arrays, item, allow_pickle=False)
        return {}

    outline = json.dumps(value, default=store)
    return b"\n".join([outline.encode(), arrays.getbuffer()])


def _decode(message: Any) -> Any:
    """Undo `_encode`. Lists come back as tuples."""
    stream = io.BytesIO(message)

    def restore(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(restore(part) for part in item)
        if isinstance(item, dict):
            return np.load(stream, allow_pickle=False)
        return item

    return restore(json.loads(stream.readline()))


def _send(message: bytes, send: Callable[[Any, int], None], rank: int) -> None:
    """Send a message of any size, in pieces. `send` is MPI's Send to `rank`, or its Bcast from there."""
    send(np.array([len(message)]), rank)
    data = memoryview(message)
    for piece in split(slice(0, len(data)), _PIECE_BYTES):
        send(data[piece], rank)


def _receive(receive: Callable[[Any, int], None], rank: int) -> Any:
    """Receive and decode what `rank` gives to `_send`. `receive` is MPI's Recv or Bcast."""
    size = np.array([0])
    receive(size, rank)
    data = memoryview(bytearray(size[0]))
    for piece in split(slice(0, len(data)), _PIECE_BYTES):
        receive(data[piece], rank)
    return _decode(data)


class Ranks(Team):
    """All ranks of the launch."""

    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            raise QdeimError(
                f"--mpi needs mpi4py and an MPI library ({str(error).splitlines()[0]}); "
                "load the cluster's MPI module, then run: pip install mpi4py"
            ) from error
        MPI.pickle.__init__(lambda value, protocol=None: _encode(value), _decode)  # type: ignore[misc]
        self._mpi = MPI
        self._world = MPI.COMM_WORLD
        self.rank = self._world.Get_rank()
        self.size = self._world.Get_size()

        node = self._world.Split_type(MPI.COMM_TYPE_SHARED)
        own_cores = usable_cores()
        cores_by_rank = node.allgather(sorted(own_cores))
        self.ranks_on_node = node.Get_size()
        self.ranks_on_cores = sum(1 for cores in cores_by_rank if own_cores.intersection(cores))
        node.Free()

        self._request: Any = None  # the open roll call
        self._said = np.zeros(2, np.int64)  # this rank's part in it, which must live until it ends
        self._answer = np.zeros(2, np.int64)  # the lowest failed rank (or the team's size), and whether all are ready
        self._failure: tuple[str, int] | None = None  # this rank's message and exit code
        self._agreed: Stopped | None = None  # the failure that all ranks report

    def combine(self, value: T | None, merge: Callable[[T, T], T]) -> T:
        """Merge the values up a binary tree to the first rank, which sends the result to all."""
        self._wait_for_all()
        join = skipping_none(merge)
        # At each level, the ranks at odd multiples of `distance` hand their values to those at even multiples.
        distance = 1
        while distance < self.size and self.rank % (2 * distance) == 0:
            if self.rank + distance < self.size:
                value = join(value, _receive(self._world.Recv, self.rank + distance))
            distance *= 2

        message = _encode(value)
        if self.leads:
            _send(message, self._world.Bcast, 0)
            return _decode(message)  # so that it has the very types that the others get
        _send(message, self._world.Send, self.rank - distance)
        del message  # before the result needs the room
        return _receive(self._world.Bcast, 0)

    def share_rows(self, own: slice, *tables: Array) -> int:
        counts = np.array(self.combine((length(own),), operator.add))  # adding tuples joins them
        rows_before = counts[: self.rank].sum()
        for table in tables:
            move_rows(table, own, rows_before)
            row_bytes = table.strides[0] or 1
            row_type = self._mpi.BYTE.Create_contiguous(row_bytes).Commit()  # so that the counts stay small
            self._world.Allgatherv(self._mpi.IN_PLACE, (table, counts, row_type))
            row_type.Free()
        return int(counts.sum())

    def poll(self) -> None:
        self._roll_call(ready=False)

    def fail(self, error: BaseException) -> BaseException:
        if self._agreed is None:
            self._announce(error)
        self._world.Barrier()  # so that none still writes when the drafts are removed
        return self._agreed or error

    def _announce(self, error: BaseException) -> None:
        """Answer roll calls with this failure until the ranks agree on one. Abort all if they never do."""
        message, exit_code = describe_failure(error)
        self._failure = (message, exit_code)
        # A launcher signals the survivors of a killed rank, and that rank will never answer.
        signalled = exit_code > SIGNAL_EXIT_BASE
        try:
            self._wait_for_all(_PATIENCE_AFTER_SIGNAL if signalled else float("inf"))
        except Stopped:
            if self._agreed is None:
                self._world.Abort(exit_code)

    def _wait_for_all(self, patience: float = float("inf")) -> None:
        """Hold roll calls until all ranks are ready. Raise Stopped if one has failed, or after `patience` seconds."""
        start = time.monotonic()
        while not self._roll_call(ready=True):
            waited = time.monotonic() - start
            if waited > patience:
                raise Stopped("another rank does not answer", 1)
            time.sleep(_NAP if waited > _BUSY_WAIT else 0)

    def _roll_call(self, ready: bool) -> bool:
        """Advance the open roll call, or open one. Tell whether all ranks have said that they are ready."""
        if self._request is None:
            failed_rank = self.size if self._failure is None else self.rank
            self._said = np.array([failed_rank, ready], np.int64)
            self._request = self._world.Iallreduce(self._said, self._answer, op=self._mpi.MIN)
        if not self._request.Test():
            return False
        self._request = None
        first_failed, all_ready = self._answer.tolist()
        if first_failed < self.size:
            message, exit_code = self._world.bcast(self._failure, root=first_failed)
            self._agreed = Stopped(message, exit_code)
            raise self._agreed
        return bool(all_ready)
