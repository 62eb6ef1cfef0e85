"""The processes that share a run. This one is alone; `mpi.Ranks` is the other back end."""

from collections.abc import Callable
from typing import TypeVar

from .matrix import Array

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

    def share_rows(self, count: int, *tables: Array) -> int:
        """Each rank has `count` rows at the top of its tables. Give all ranks all rows, in place; return how many."""
        return count

    def poll(self) -> None:
        """Raise if another member has failed. Never waits."""

    def fail(self, error: BaseException) -> BaseException:
        """Tell the others of a failure here, and return the failure that all of them report."""
        return error


def skipping_none(merge: Callable[[T, T], T]) -> Callable[[T | None, T | None], T | None]:
    return lambda first, second: second if first is None else first if second is None else merge(first, second)
