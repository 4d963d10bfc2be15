"""One measurement, in a fresh process, so that none inherits another's memory or warm caches."""

import gc
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optdsl as od

PHASES = ("read", "build", "solve", "check")


@dataclass(frozen=True)
class Measurement:
    seconds: dict[str, float]
    megabytes: float
    objective: float = 0.0
    bound: float | None = None
    proved: bool = True

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    def __str__(self) -> str:
        split = " + ".join(f"{self.seconds[phase]:.2f} {phase}" for phase in PHASES if phase in self.seconds)
        gap = "no bound" if self.bound is None else f"gap {(self.bound - self.objective) / (self.objective or 1):.1%}"
        state = "proved" if self.proved else f"HIT ITS LIMIT, {gap}"
        return f"{self.total:7.2f} s ({split}), {self.megabytes:.0f} MB, value {self.objective:.8g}, {state}"


def apart(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_warmed, function, *arguments, **options).result()


def _warmed(function: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Importing is not what is measured, so a tiny market is cleared first. The collector is as in the command."""
    gc.set_threshold(50_000, 20, 100)
    od.clear(od.generate.option_chain(strikes=2))
    return function(*arguments, **options)


def megabytes() -> float:
    """Peak memory. On Linux, getrusage would count the parent's too."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def clear(path: Path, *, interrupt_after: float | None = None, **options: Any) -> Measurement:
    """`interrupt_after` stops a search as Ctrl-C does, which spends none of its time on securing an answer."""
    started = time.perf_counter()
    markets = od.read(path)
    read = time.perf_counter() - started
    if options.get("time_limit"):
        options["time_limit"] -= read
    if interrupt_after:
        (timer := threading.Timer(interrupt_after, os.kill, (os.getpid(), signal.SIGINT))).start()
    results = od.clear_all(markets, **options)
    elapsed = time.perf_counter() - started
    if interrupt_after:
        timer.cancel()
        elapsed = min(elapsed, interrupt_after)
    if results.failures:
        raise RuntimeError(results.failures[0].error)
    build, check = (sum(result.seconds[phase] for result in results) for phase in ("build", "check"))
    bounds = [result.bound for result in results]
    return Measurement(
        {"read": read, "build": build, "solve": elapsed - read - build - check, "check": check},
        megabytes(),
        sum(result.objective for result in results),
        None if None in bounds else sum(bounds),
        all(result.status == "optimal" for result in results),
    )


def quote(path: Path, sample: int, **options: Any) -> tuple[Measurement, Measurement]:
    """Every quote on one model for each market; then a sample on a fresh model each, scaled up to them all."""
    markets = od.read(path)
    started = time.perf_counter()
    results = od.clear_all(markets, quote=True, **options)
    together = Measurement({"solve": time.perf_counter() - started}, megabytes())
    quotes = [(result, entry) for result in results for entry in result.quotes]
    chosen = quotes[:: max(len(quotes) // sample, 1)]
    started = time.perf_counter()
    for result, entry in chosen:
        for side, key, sign in (("sell", "best_bid", 1), ("buy", "best_ask", -1)):
            book = result.book.copy()
            book.place(side, entry["instrument"], limit=0, id="quoted")
            model = od.build(book, stages=["profit"])
            model.orders["quoted"].fill.fix(1)
            change = sign * (od.solve(model, **options).objective - result.objective)
            if abs(change - entry[key]) > 1e-5 * (1 + abs(change)):
                raise RuntimeError(f"{entry} disagrees with a fresh model, which gives {change}")
    return together, Measurement({"solve": (time.perf_counter() - started) * len(quotes) / len(chosen)}, megabytes())


def without_solving(path: Path) -> Measurement:
    """Reading, building and checking. An auction or a batch is checked as a time limit of 0 leaves it."""
    before, seconds = megabytes(), {}
    started = time.perf_counter()
    markets = od.read(path)
    seconds["read"], started = time.perf_counter() - started, time.perf_counter()
    models = [od.build(book) for book in markets]
    seconds["build"], grown = time.perf_counter() - started, megabytes() - before
    results = [
        od.solve(model, time_limit=0 if model.name != "options" or len(markets) == 1 else None) for model in models
    ]
    seconds["check"] = sum(result.seconds["check"] for result in results)
    return Measurement(seconds, grown)


def floor(path: Path) -> Measurement:
    """Each market's sparse LP, with the payoff and its slope carried from strike to strike, as arrays for highspy."""
    import highspy
    import numpy as np
    from scipy import sparse

    markets, profit = od.read(path), 0.0
    started = time.perf_counter()
    for book in markets:
        orders = book.orders.values()
        rows = [(o.legs[0][0].strike, o.limit, o.size, o.sign, o.legs[0][0].kind == "put") for o in orders]
        strike, limit, size, sign, put = np.array(rows, float).T
        states, place = np.unique(np.append(strike, 0), return_inverse=True)
        n, m, each, first = len(size), len(states), np.arange(len(size)), np.zeros(len(size), int)
        carry = sparse.eye(m, k=-1) - sparse.eye(m)
        at_zero = sparse.coo_array((sign * put * strike, (first, each)), (m, n))
        bends = sparse.coo_array((np.r_[sign, -sign * put], (np.r_[place[:-1], first], np.r_[each, each])), (m, n))
        matrix = sparse.bmat(
            [
                [at_zero, carry, sparse.diags(np.diff(states), -1), None],
                [bends, None, carry, None],
                [None, sparse.eye(m), None, sparse.coo_array(-np.ones((m, 1)))],
                [None, None, sparse.eye(1, m, m - 1), None],
            ],
            "csr",
        )
        free, solver = np.full(2 * m + 1, np.inf), highspy.Highs()
        solver.silent()
        solver.setOptionValue("threads", 1)
        solver.passModel(
            n + 2 * m + 1, 3 * m + 1, matrix.nnz, 2, 1, 0.0, np.r_[-sign * limit, np.zeros(2 * m), 1],
            np.r_[np.zeros(n), -free], np.r_[size, free], np.r_[np.zeros(2 * m), -free[: m + 1]], np.zeros(3 * m + 1),
            matrix.indptr[:-1], matrix.indices, matrix.data, np.zeros(n + 2 * m + 1, np.int32),
        )  # fmt: skip
        solver.run()
        profit -= solver.getObjectiveValue()
    return Measurement({"solve": time.perf_counter() - started}, megabytes(), profit)
