"""The sweep: apply a function to each block of rows, and merge the small results.

The function is the *visit*. Each rank visits its own range of rows, its *slab*, and hands tasks out to its threads.
The *budget* is the working memory that the run may use, in bytes.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from itertools import chain, islice
from typing import Any, Generic, TypeVar

import numpy as np

from .blocks import LEAST_BLOCK_ROWS, Block, Needs, NotANumber, SweepPlan, checked, plan_sweep
from .matrix import Array, Matrix, length, shifted, split
from .rawfile import Scratch
from .resources import MIB, require_memory
from .team import T, Team, skipping_none

Task = TypeVar("Task")
Advance = Callable[[int], None]  # reports how much more of the work is done
Progress = Callable[[str, int], AbstractContextManager[Advance]]  # follows work with this label and total size

_LEAST_THREADED_ORDER = 800  # smaller factorizations gain nothing from threads


def no_progress(label: str, total: int) -> AbstractContextManager[Advance]:
    """Show nothing."""
    return nullcontext(lambda done: None)


# For sums that may overflow on a first try. Their caller looks at the result, and tries again with another scale.
may_overflow = np.errstate(over="ignore", invalid="ignore")


@may_overflow
def add(first: Any, second: Any) -> Any:
    """Merge results by summing them, entry by entry if they are tuples."""
    if isinstance(first, tuple):
        return tuple(add(*pair) for pair in zip(first, second, strict=True))
    first += second
    return first


def concatenate(first: tuple[Array, ...], second: tuple[Array, ...]) -> Any:
    """Merge tuples of arrays by joining them, entry by entry."""
    return tuple(np.concatenate(pair) for pair in zip(first, second, strict=True))


def _blas_threads(count: int) -> AbstractContextManager[Any]:
    from threadpoolctl import threadpool_limits

    return threadpool_limits(count, "blas")


def _one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread. The command starts NumPy's own OpenBLAS so, and need not search for libraries."""
    libraries = np.show_config(mode="dicts").get("Build Dependencies", {})
    has_own_openblas = libraries.get("blas", {}).get("name") == "scipy-openblas"
    if has_own_openblas and os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    return _blas_threads(1)


class _Visitor(Generic[T]):
    """Does the tasks of one sweep: reads their rows, checks them, and visits each block. Threads share it."""

    def __init__(
        self,
        matrices: Sequence[Matrix],
        plan: SweepPlan,
        stored: bool,
        visit: Callable[..., T],
        merge: Callable[[T, T], T],
    ) -> None:
        self._matrices = matrices
        self._plan = plan
        self._stored = stored
        self._visit = visit
        self.join = skipping_none(merge)
        self.met_masked_rows = False

    def do_task(self, task: slice) -> T | None:
        """Merge the visits to these rows."""
        total = None
        for span in split(task, self._plan.read_rows):
            tiles = [self._read(matrix, span) for matrix in self._matrices]
            for part in split(slice(0, length(span)), self._plan.block_rows):
                total = self.join(total, self._visit_part(tiles, part, span.start))
        return total

    def _read(self, matrix: Matrix, rows: slice) -> Array:
        if self._stored:
            return matrix.read_stored(rows, slice(0, matrix.shape[1]))
        return matrix.read_rows(rows)

    def _visit_part(self, tiles: list[Array], part: slice, first_row: int) -> T:
        """Visit a part of the tiles, one from each matrix, that start at `first_row`."""
        rows = shifted(part, first_row)
        blocks = []
        for matrix, tile in zip(self._matrices, tiles, strict=True):
            values, masked = checked(matrix, range(rows.start, rows.stop), tile[part])
            if masked is not None:
                self.met_masked_rows = True
            blocks.append(Block(rows.start, values, masked))
        return self._visit(*blocks)


class Engine:
    """Runs the sweeps of one job, within its budget and on its threads and ranks."""

    def __init__(self, memory: int, threads: int, team: Team | None = None, progress: Progress = no_progress) -> None:
        self.memory = memory
        self.threads = threads
        self.team = team or Team()
        self.progress = progress
        self.passes = 0  # the sweeps so far
        self.held_bytes = 0  # copies of matrices kept in memory
        self._slabs: dict[int, slice] = {}  # by the height of the matrix
        self._pool: Any = None
        self._shares_gaps = False  # a gap that one rank meets is raised on all

    @contextmanager
    def running(self) -> Iterator[None]:
        """Hold BLAS to one thread, since the sweeps bring their own, and release scratch space at the end."""
        # Freeing one large block teaches glibc to recycle smaller ones instead of mapping fresh pages for each.
        np.empty(31 * MIB, np.uint8)
        try:
            # These are NumPy's defaults, which the pool's threads have, whatever the caller has set.
            with _one_blas_thread(), np.errstate(all="warn", under="ignore"):
                yield
        finally:
            if self._pool:  # a signal can leave a sweep's last tasks running
                self._pool.shutdown(cancel_futures=True)
            if "scratch" in vars(self):  # asking for the attribute would create the file
                self.scratch.close()

    def try_without_gaps(self, work: Callable[[], T]) -> T | None:
        """Do work whose sweeps refuse gaps. If any rank meets one, or an infinity, return None on all ranks."""
        self._shares_gaps = True
        try:
            return work()
        except NotANumber:
            return None
        finally:
            self._shares_gaps = False

    @contextmanager
    def _sharing_gaps(self) -> Iterator[None]:
        """Within `try_without_gaps`, raise one rank's `NotANumber` on all, so that they stay in step."""
        if not self._shares_gaps:
            yield
            return
        message = ""
        try:
            yield
        except NotANumber as error:
            message = str(error)
        message = self.team.combine(message, max)
        if message:
            raise NotANumber(message)

    def dense_work(self, order: int) -> AbstractContextManager[Any]:
        """Lend the threads to BLAS between sweeps, for factorizations large enough to gain."""
        return _blas_threads(self.threads) if order >= _LEAST_THREADED_ORDER else nullcontext()

    @cached_property
    def scratch(self) -> Scratch:
        """The run's scratch file, which is created on first use."""
        return Scratch()

    def alone(self) -> "Engine":
        """Make an engine for data that every rank holds whole. Its sweeps are neither shared nor counted."""
        return Engine(self.memory, self.threads)

    def require(self, needed: float, purpose: str) -> None:
        """Refuse work that needs more bytes than the budget has."""
        require_memory(self.memory, needed, purpose)

    def slab(self, matrix: Matrix) -> slice:
        """Return this rank's rows. Matrices of one height share the cut, which follows the chunks of the first."""
        rows = matrix.shape[0]
        if rows not in self._slabs:
            chunk = matrix.storage.chunk_rows
            self._slabs[rows] = self.team.share(rows, unit=chunk if chunk < rows else 1)
        return self._slabs[rows]

    def map(self, work: Callable[[Task], T], tasks: Iterable[Task], worker_bytes: int) -> Iterator[T]:
        """Yield each task's result, in order, from as many threads as half of the budget allows."""
        workers = min(self.threads, self.memory // (2 * worker_bytes + 1))
        remaining = iter(tasks)
        first_two = list(islice(remaining, 2))  # a single task needs no pool
        tasks = chain(first_two, remaining)
        if workers > 1 and len(first_two) > 1:
            yield from self._map_on_threads(work, tasks, workers)
            return
        for task in tasks:
            yield work(task)
            self.team.poll()

    def _map_on_threads(self, work: Callable[[Task], T], tasks: Iterable[Task], workers: int) -> Iterator[T]:
        """Yield each task's result, in order. Only two tasks for each worker are under way, to bound the memory."""
        from concurrent.futures import Future, ThreadPoolExecutor

        pending: deque[Future[T]] = deque()
        pool = ThreadPoolExecutor(workers)
        self._pool = pool
        try:
            for task in tasks:
                pending.append(pool.submit(work, task))
                if len(pending) >= 2 * workers:
                    yield pending.popleft().result()
                    self.team.poll()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def fold(
        self,
        label: str,
        spans: Iterable[slice],
        size: int,
        work: Callable[[slice], T | None],
        join: Callable[[T | None, T | None], T | None],
        worker_bytes: int,
        start: T | None = None,
    ) -> T | None:
        """Join the work on this rank's spans, in order, and show the progress towards their total `size`."""

        def work_and_count(span: slice) -> tuple[T | None, int]:
            return work(span), length(span)

        total = start
        with self._sharing_gaps(), self.progress(label, size) as advance:
            for result, done in self.map(work_and_count, spans, worker_bytes):
                total = join(total, result)
                advance(done)
        return total

    def sweep(
        self,
        label: str,
        matrices: Sequence[Matrix],
        visit: Callable[..., T],
        merge: Callable[[T, T], T] = add,
        *,
        extra_row_bytes: int = 0,
        result_bytes: int = 0,
        stored: bool = False,
        least_rows: int = LEAST_BLOCK_ROWS,
        start: T | None = None,
    ) -> T:
        """Merge `visit(*blocks)` over all rows, in row order. Visits run concurrently; every rank gets the result.

        `extra_row_bytes` is the width of what a visit computes, if that is wider than its blocks.
        With `stored`, blocks come in the `stored_dtype`. They have `least_rows` or more if the budget allows.
        Each rank's results are merged into `start`, which can give a sum more precision than its terms have.
        """
        crowded = self.team.ranks_on_node > 1 and self.threads == 1
        plan = plan_sweep(matrices, self.memory, Needs(stored, least_rows, extra_row_bytes), crowded)
        visitor = _Visitor(matrices, plan, stored, visit, merge)
        slab = self.slab(matrices[0])
        tasks = split(slab, plan.task_rows)
        worker_bytes = plan.worker_bytes + 3 * result_bytes
        own_total = self.fold(label, tasks, length(slab), visitor.do_task, visitor.join, worker_bytes, start)
        self.passes += 1

        def merge_ranks(first: tuple[T | None, bool], second: tuple[T | None, bool]) -> tuple[T | None, bool]:
            first_total, first_masked = first
            second_total, second_masked = second
            return visitor.join(first_total, second_total), first_masked or second_masked

        total, any_masked = self.team.combine((own_total, visitor.met_masked_rows), merge_ranks)
        for matrix in matrices:  # so that later sweeps check less
            matrix.known_sound = True
            if not any_masked:
                matrix.known_finite = True
        return total  # type: ignore[return-value]

    def gather(self, matrix: Matrix, ids: Array) -> tuple[Array, Array | None]:
        """Give every rank a few rows, and their mask, as `checked` does. Each rank reads those in its own slab."""
        if self.team.size == 1:
            return checked(matrix, ids, matrix.take(ids))
        slab = self.slab(matrix)
        own_places = np.flatnonzero((ids >= slab.start) & (ids < slab.stop))
        own_values = matrix.take(ids[own_places])
        places, values = self.team.combine((own_places, own_values), concatenate)
        return checked(matrix, ids, values[np.argsort(places)])
