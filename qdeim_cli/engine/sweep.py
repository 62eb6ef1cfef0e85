"""The sweep: apply a function to each block of rows, and merge the small results.

Only this module and its neighbours know of threads, ranks, memory and progress.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property, reduce
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np

from .blocks import LEAST_BLOCK_ROWS, Block, Needs, checked, plan_sweep
from .matrix import Array, Matrix, length, shifted, split
from .rawfile import Scratch
from .resources import MIB, require_memory
from .team import T, Team, skipping_none

Task = TypeVar("Task")
Advance = Callable[[int], None]
Progress = Callable[[str, int], AbstractContextManager[Advance]]


def no_progress(label: str, total: int) -> AbstractContextManager[Advance]:
    return nullcontext(lambda done: None)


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
    blas = np.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1" and blas.get("name") == "scipy-openblas":
        return nullcontext()
    return _blas_threads(1)


class Engine:
    def __init__(self, memory: int, threads: int, team: Team | None = None, progress: Progress = no_progress) -> None:
        self.memory = memory
        self.threads = threads
        self.team = team or Team()
        self.progress = progress
        self.passes = 0
        self.held_bytes = 0  # copies of matrices kept in memory
        self._slabs: dict[int, slice] = {}
        self._pool: Any = None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Hold BLAS to one thread, since the sweeps bring their own, and release scratch space at the end."""
        # Freeing one large block teaches glibc to recycle smaller ones instead of mapping fresh pages for each.
        np.empty(31 * MIB, np.uint8)
        try:
            with _one_blas_thread(), np.errstate(all="ignore"):
                yield
        finally:
            if self._pool:  # a signal can leave a sweep's last tasks running
                self._pool.shutdown(cancel_futures=True)
            if "scratch" in vars(self):
                self.scratch.close()

    def dense_work(self, order: int) -> AbstractContextManager[Any]:
        """Lend the threads to BLAS between sweeps, for factorizations large enough to gain."""
        return _blas_threads(self.threads) if order >= 800 else nullcontext()

    @cached_property
    def scratch(self) -> Scratch:
        return Scratch()

    def alone(self) -> "Engine":
        """An engine for data that every rank holds whole. Its sweeps are neither shared nor counted."""
        return Engine(self.memory, self.threads)

    def require(self, needed: float, purpose: str) -> None:
        require_memory(self.memory, needed, purpose)

    def slab(self, matrix: Matrix) -> slice:
        """This rank's rows. Matrices of one height share the cut, which follows the chunks of the first."""
        rows, team = matrix.shape[0], self.team
        if rows not in self._slabs:
            chunk = matrix.storage.chunk_rows
            unit = chunk if chunk < rows else 1
            units = -(-rows // unit)
            start, stop = (min(rows, unit * (units * rank // team.size)) for rank in (team.rank, team.rank + 1))
            self._slabs[rows] = slice(start, stop)
        return self._slabs[rows]

    def map(self, work: Callable[[Task], T], tasks: Iterable[Task], worker_bytes: int) -> Iterator[T]:
        """Results in the order of the tasks, from as many threads as half of the budget allows."""

        def quietly(task: Task) -> T:
            with np.errstate(all="ignore"):
                return work(task)

        workers = min(self.threads, self.memory // (2 * worker_bytes + 1))
        first = list(islice(tasks := iter(tasks), 2))
        tasks = chain(first, tasks)
        if workers <= 1 or len(first) < 2:
            for task in tasks:
                yield quietly(task)
                self.team.poll()
            return
        from concurrent.futures import Future, ThreadPoolExecutor

        pending: deque[Future[T]] = deque()
        pool = self._pool = ThreadPoolExecutor(workers)
        try:
            for task in tasks:
                pending.append(pool.submit(quietly, task))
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
        total = start
        with self.progress(label, size) as advance:
            for result, done in self.map(lambda span: (work(span), length(span)), spans, worker_bytes):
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
        slab = self.slab(matrices[0])
        join = skipping_none(merge)
        met_mask = threading.Event()

        def block_of(matrix: Matrix, rows: slice, values: Array) -> Block:
            block = Block(rows.start, *checked(matrix, range(rows.start, rows.stop), values))
            if block.masked is not None:
                met_mask.set()
            return block

        def read(matrix: Matrix, rows: slice) -> Array:
            if stored:
                return matrix.read_stored(rows, slice(0, matrix.shape[1]))
            return matrix.read_rows(rows)

        def visits(task: slice) -> Iterator[T]:
            for span in split(task, plan.read_rows):
                tiles = [(matrix, read(matrix, span)) for matrix in matrices]
                for part in split(slice(0, length(span)), plan.block_rows):
                    yield visit(*(block_of(matrix, shifted(part, span.start), tile[part]) for matrix, tile in tiles))

        def work(task: slice) -> T | None:
            return reduce(join, visits(task), None)

        tasks = split(slab, plan.task_rows)
        total = self.fold(label, tasks, length(slab), work, join, plan.worker_bytes + 3 * result_bytes, start)
        self.passes += 1
        merged, any_masked = self.team.combine(
            (total, met_mask.is_set()), lambda first, second: (join(first[0], second[0]), first[1] or second[1])
        )
        for matrix in matrices:
            matrix.known_sound = True
            matrix.known_finite |= not any_masked
        return merged  # type: ignore[return-value]

    def gather(self, matrix: Matrix, ids: Array) -> tuple[Array, Array | None]:
        """A few rows on every rank, and which are masked. Each rank reads those in its own slab."""
        if self.team.size == 1:
            return checked(matrix, ids, matrix.take(ids))
        slab = self.slab(matrix)
        places = np.flatnonzero((ids >= slab.start) & (ids < slab.stop))
        places, values = self.team.combine((places, matrix.take(ids[places])), concatenate)
        return checked(matrix, ids, values[np.argsort(places)])
