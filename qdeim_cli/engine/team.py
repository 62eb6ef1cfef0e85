"""The processes that share a run. This one is alone; `mpi.Ranks` is the other back end."""

from collections.abc import Callable
from typing import TypeVar

from .matrix import Array, length

T = TypeVar("T")


class Team:
    """Every member runs the same program. What they exchange is nested tuples of arrays, numbers and strings."""

    rank = 0
    size = 1
    ranks_on_node = 1
    ranks_on_cores = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def combine(self, value: T | None, merge: Callable[[T, T], T]) -> T:
        """Merge the members' values in rank order and give all the result. None stands for no contribution."""
        return value  # type: ignore[return-value]

    def from_leader(self, action: Callable[[], T]) -> T:
        return self.combine(action() if self.leads else None, lambda first, _: first)

    def barrier(self) -> None:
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
    """Through a flat view, where NumPy needs no temporary for ranges that overlap."""
    flat, width = table.reshape(-1), table[:1].size
    flat[to * width : (to + length(rows)) * width] = flat[rows.start * width : rows.stop * width]


def skipping_none(merge: Callable[[T, T], T]) -> Callable[[T | None, T | None], T | None]:
    return lambda first, second: second if first is None else first if second is None else merge(first, second)
