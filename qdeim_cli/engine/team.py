"""The processes that share a run. This one is alone; `mpi.Ranks` is the other back end."""

import math
from collections.abc import Callable
from typing import TypeVar

from .matrix import Array, divide_up, length

T = TypeVar("T")


class Team:
    """Every member runs the same program. What they exchange is nested tuples of arrays, numbers and strings."""

    rank = 0
    size = 1
    ranks_on_node = 1  # that share this machine's memory
    ranks_on_cores = 1  # that may run on this rank's cores

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, count: int, unit: int) -> slice:
        """Return this member's even share of `count` items, which are dealt out in whole units."""
        units = divide_up(count, unit)
        start = unit * (units * self.rank // self.size)
        stop = unit * (units * (self.rank + 1) // self.size)
        return slice(min(start, count), min(stop, count))

    def combine(self, value: T | None, merge: Callable[[T, T], T]) -> T:
        """Merge the members' values in rank order and give all the result. None stands for no contribution."""
        return value  # type: ignore[return-value]

    def from_leader(self, action: Callable[[], T]) -> T:
        """Run the action on the first member alone, and give all its result."""
        value = action() if self.leads else None
        return self.combine(value, lambda first, _: first)

    def barrier(self) -> None:
        """Wait until every member has come this far."""
        self.from_leader(lambda: None)

    def share_rows(self, own: slice, *tables: Array) -> int:
        """Put every rank's `own` rows at the top of the tables, in rank order and in place; return how many."""
        for table in tables:
            move_rows(table, own, 0)
        return length(own)

    def poll(self) -> None:
        """Raise if another member has failed. Never waits."""

    def fail(self, error: BaseException) -> BaseException:
        """Tell the others of a failure here, and return the failure that all of them report."""
        return error


def move_rows(table: Array, rows: slice, to: int) -> None:
    """Move some rows within a table in C order, so that they start at row `to`."""
    flat = table.reshape(-1)  # in one dimension, NumPy needs no temporary for ranges that overlap
    width = math.prod(table.shape[1:])
    flat[to * width : (to + length(rows)) * width] = flat[rows.start * width : rows.stop * width]


def skipping_none(merge: Callable[[T, T], T]) -> Callable[[T | None, T | None], T | None]:
    """Extend a merge to take None, which stands for no contribution."""

    def join(first: T | None, second: T | None) -> T | None:
        if first is None:
            return second
        if second is None:
            return first
        return merge(first, second)

    return join
