"""Running jobs on other processes, so that one which dies costs no other job its answer."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from typing import TypeVar

_Job = TypeVar("_Job")
_Answer = TypeVar("_Answer")


class Lost(str):
    """Stands for the answer to a job that gave none, and says why."""


INTERRUPTED = Lost("interrupted before it was cleared")


def _pool(processes: int) -> ProcessPoolExecutor:
    # A forked process would inherit HiGHS's scheduler without its threads.
    return ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start_worker, (gc.get_threshold(),))


def _start_worker(thresholds: tuple[int, int, int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.set_threshold(*thresholds)


def spread(
    function: Callable[[_Job], _Answer], jobs: Iterable[_Job], processes: int, executor: Executor | None
) -> Iterator[tuple[int, _Job, _Answer | Lost]]:
    """Each job's number, the job, and its answer, as they finish. A job starts as soon as `jobs` gives it."""
    waiting: dict[int, _Job] = {}
    errors: dict[int, str] = {}

    def attempt(pool: Executor, numbered: Iterable[tuple[int, _Job]]) -> Iterator[tuple[int, _Job, _Answer]]:
        futures: dict[Future[_Answer], int] = {}
        try:
            for k, job in numbered:
                waiting[k] = job
                with contextlib.suppress(RuntimeError):  # a pool that has broken takes no more
                    futures[pool.submit(function, job)] = k
            for future in as_completed(futures):
                k = futures[future]
                if future.cancelled() or future.exception():
                    errors[k] = "it was cancelled" if future.cancelled() else repr(future.exception())
                else:
                    yield k, waiting.pop(k), future.result()
        finally:
            for future in futures:
                future.cancel()

    try:
        with contextlib.nullcontext(executor) if executor else _pool(processes) as pool:
            yield from attempt(pool, enumerate(jobs))
        # A worker that dies takes a process pool's other work with it. Each job that was lost runs again, alone.
        while waiting:
            with _pool(1) as pool:
                for k in list(waiting):
                    yield from attempt(pool, [(k, waiting[k])])
                    if k in waiting:
                        yield k, waiting.pop(k), Lost(f"its worker failed: {errors.get(k, 'it did not start')}")
                        break
    except KeyboardInterrupt:
        yield from ((k, job, INTERRUPTED) for k, job in waiting.items())
