"""Running jobs on other processes, so that one which dies costs no other job its answer."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import pickle
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from typing import Generic, TypeVar

from optdsl.util.errors import InputError

_Job = TypeVar("_Job")
_Answer = TypeVar("_Answer")


class Lost(str):
    """Stands for the answer to a job that gave none, and says why."""


INTERRUPTED = Lost("interrupted before it was cleared")


def require_jobs(jobs: int) -> None:
    if jobs < 1:
        raise InputError(f"jobs must be 1 or more, not {jobs}")


def require_sendable(*things: object) -> None:
    """Refuse at once what every local process would fail on."""
    try:
        pickle.dumps(things)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"`jobs` cannot send this to another process ({error}). Define its classes and functions at the top of a "
            "module, with no lambda; or give a Dask `executor`, which can"
        ) from None


def process_pool(processes: int) -> ProcessPoolExecutor:
    # A forked process would inherit HiGHS's scheduler without its threads.
    return ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start_worker, (gc.get_threshold(),))


def _start_worker(thresholds: tuple[int, int, int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.set_threshold(*thresholds)


def spread(
    function: Callable[[_Job], _Answer], jobs: Iterable[_Job], processes: int, executor: Executor | None
) -> Iterator[tuple[int, _Job, _Answer | Lost]]:
    """Each job's number, the job, and its answer, as they finish. A job starts as soon as `jobs` gives it."""
    batch = _Batch(function)
    try:
        if executor:
            yield from batch.run_on(executor, enumerate(jobs))
        else:
            with process_pool(processes) as pool:
                yield from batch.run_on(pool, enumerate(jobs))
        # A worker that dies takes a process pool's other work with it.
        while batch.waiting:
            yield from batch.run_singly()
    except KeyboardInterrupt:
        for number, job in batch.waiting.items():
            yield number, job, INTERRUPTED


class _Batch(Generic[_Job, _Answer]):
    """Keeps track of the jobs that have been handed out, and have not answered."""

    def __init__(self, function: Callable[[_Job], _Answer]) -> None:
        self.function = function
        self.waiting: dict[int, _Job] = {}
        self.errors: dict[int, str] = {}

    def run_on(self, pool: Executor, numbered: Iterable[tuple[int, _Job]]) -> Iterator[tuple[int, _Job, _Answer]]:
        futures: dict[Future[_Answer], int] = {}
        try:
            for number, job in numbered:
                self.waiting[number] = job
                with contextlib.suppress(RuntimeError):  # a pool that has broken takes no more
                    futures[pool.submit(self.function, job)] = number
            for future in as_completed(futures):
                number = futures[future]
                if future.cancelled():
                    self.errors[number] = "it was cancelled"
                elif future.exception():
                    self.errors[number] = repr(future.exception())
                else:
                    yield number, self.waiting.pop(number), future.result()
        finally:
            for future in futures:
                future.cancel()

    def run_singly(self) -> Iterator[tuple[int, _Job, _Answer | Lost]]:
        """Run the waiting jobs one at a time in a new process, until one of them kills it."""
        with process_pool(1) as pool:
            for number, job in list(self.waiting.items()):
                yield from self.run_on(pool, [(number, job)])
                if number in self.waiting:
                    cause = self.errors.get(number, "it did not start")
                    yield number, self.waiting.pop(number), Lost(f"its worker failed: {cause}")
                    return
