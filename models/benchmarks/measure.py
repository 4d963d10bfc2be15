"""One measurement, in a fresh process, so that none inherits another's memory or warm caches."""

import gc
import multiprocessing
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import ParamSpec, TypeVar
from unittest import mock

import optdsl as od

PHASES = ("read", "build", "solve", "check")

P = ParamSpec("P")
T = TypeVar("T")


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
        return f"{self.total:7.2f} s ({split}), {self.megabytes:.0f} MB, value {self.objective:.8g}, {self._proof()}"

    def _proof(self) -> str:
        if self.proved:
            return "proved"
        if self.bound is None:
            return "HIT ITS LIMIT, no bound"
        gap = (self.bound - self.objective) / (self.objective or 1)
        return f"HIT ITS LIMIT, gap {gap:.1%}"


def in_fresh_process(function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_after_warming_up, function, *arguments, **options).result()


def _after_warming_up(function: Callable[P, T], *arguments: P.args, **options: P.kwargs) -> T:
    """Importing is not what is measured, so a tiny market is cleared first. The collector is as in the command."""
    gc.set_threshold(50_000, 20, 100)
    od.clear(od.generate.option_chain(strikes=2))
    return function(*arguments, **options)


def megabytes() -> float:
    """Peak memory. On Linux, getrusage would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        _, _, peak = status.read_text().partition("VmHWM:")
        kilobytes = int(peak.split()[0])
        return kilobytes / 2**10
    units_per_megabyte = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / units_per_megabyte


def clear(
    path: Path, *, time_limit: float | None = None, interrupt_after: float | None = None, **options: object
) -> Measurement:
    """`interrupt_after` stops a search as Ctrl-C does, which spends none of its time on securing an answer."""
    started = time.perf_counter()
    markets = od.read(path)
    read = time.perf_counter() - started
    if time_limit:
        time_limit -= read
    if interrupt_after:
        timer = threading.Timer(interrupt_after, os.kill, (os.getpid(), signal.SIGINT))
        timer.start()
    with _one_build(options.get("formulation")):
        results = od.clear_all(markets, time_limit=time_limit, **options)
    elapsed = time.perf_counter() - started
    if interrupt_after:
        timer.cancel()
        elapsed = min(elapsed, interrupt_after)
    if results.failures:
        raise RuntimeError(results.failures[0].error)

    build = _seconds_in("build", results)
    check = _seconds_in("check", results)
    bounds = [result.bound for result in results]
    bound = None if None in bounds else sum(bounds)
    return Measurement(
        seconds={"read": read, "build": build, "solve": elapsed - read - build - check, "check": check},
        megabytes=megabytes(),
        objective=sum(result.objective for result in results),
        bound=bound,
        proved=all(result.status == "optimal" for result in results),
    )


def _one_build(formulation: object) -> AbstractContextManager[object]:
    """`profit_if_american` is no part of the paper, and would have its model build every row a second time."""
    if formulation == "paper":
        return mock.patch.object(od.NoLoss, "if_american", lambda self, run: None)
    return nullcontext()


def _seconds_in(phase: str, results: Iterable[od.Result]) -> float:
    return sum(result.seconds[phase] for result in results)


def quote(path: Path, sample: int, **options: object) -> tuple[Measurement, Measurement]:
    """Every quote on one model for each market; then a sample on a fresh model each, scaled up to them all."""
    markets = od.read(path)
    started = time.perf_counter()
    results = od.clear_all(markets, quote=True, **options)
    together = Measurement({"solve": time.perf_counter() - started}, megabytes())

    quotes = []
    for result in results:
        quotes += [(result, entry) for entry in result.quotes]
    step = max(len(quotes) // sample, 1)
    chosen = quotes[::step]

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
    elapsed = time.perf_counter() - started
    fresh = Measurement({"solve": elapsed * len(quotes) / len(chosen)}, megabytes())
    return together, fresh


def without_solving(path: Path) -> Measurement:
    """Reading, building and checking. An auction or a batch is checked as a time limit of 0 leaves it."""
    before = megabytes()
    started = time.perf_counter()
    markets = od.read(path)
    read = time.perf_counter() - started

    started = time.perf_counter()
    models = [od.build(book) for book in markets]
    build = time.perf_counter() - started
    grown = megabytes() - before

    results = []
    for model in models:
        is_in_a_chain = model.name == "options" and len(markets) != 1
        time_limit = None if is_in_a_chain else 0
        results.append(od.solve(model, time_limit=time_limit))
    return Measurement({"read": read, "build": build, "check": _seconds_in("check", results)}, grown)


def floor(path: Path) -> Measurement:
    """Each market's sparse LP, with the payoff and its slope carried from strike to strike, as arrays for highspy.

    The states are 0 and each strike. The columns are the fills, the payoff in each state, its slope after each state,
    and the offset. The rows carry the payoff, carry the slope, keep the payoff within the offset, and keep the last
    slope from rising.
    """
    import highspy
    import numpy as np
    from scipy import sparse

    markets = od.read(path)
    profit = 0.0
    started = time.perf_counter()
    for book in markets:
        table = []
        for order in book.orders.values():
            option, _ = order.legs[0]
            table.append((option.strike, order.limit, order.size, order.sign, option.kind == "put"))
        strike, limit, size, sign, is_put = np.array(table, float).T
        states, state_of = np.unique(np.append(strike, 0), return_inverse=True)
        order_count = len(size)
        state_count = len(states)

        # A put starts with its strike and a slope of -1. Every option adds 1 to the slope at its strike.
        fills = np.arange(order_count)
        first_state = np.zeros(order_count, int)
        shape = (state_count, order_count)
        payoff_at_zero = sparse.coo_array((sign * is_put * strike, (first_state, fills)), shape)
        bend_rows = np.r_[state_of[:-1], first_state]
        bend_columns = np.r_[fills, fills]
        bends = sparse.coo_array((np.r_[sign, -sign * is_put], (bend_rows, bend_columns)), shape)

        carry = sparse.eye(state_count, k=-1) - sparse.eye(state_count)
        distances = sparse.diags(np.diff(states), -1)
        less_offset = sparse.coo_array(-np.ones((state_count, 1)))
        last_slope = sparse.eye(1, state_count, state_count - 1)
        blocks = [
            [payoff_at_zero, carry, distances, None],
            [bends, None, carry, None],
            [None, sparse.eye(state_count), None, less_offset],
            [None, None, last_slope, None],
        ]
        matrix = sparse.bmat(blocks, "csr")
        row_count, column_count = matrix.shape

        free = np.full(2 * state_count + 1, np.inf)
        solver = highspy.Highs()
        solver.silent()
        solver.setOptionValue("threads", 1)
        solver.passModel(
            column_count,
            row_count,
            matrix.nnz,
            2,  # the matrix is by rows
            1,  # minimise
            0.0,  # the objective's constant
            np.r_[-sign * limit, np.zeros(2 * state_count), 1],  # costs
            np.r_[np.zeros(order_count), -free],  # the columns' lower bounds
            np.r_[size, free],  # and their upper bounds
            np.r_[np.zeros(2 * state_count), -free[: state_count + 1]],  # the rows' lower sides
            np.zeros(row_count),  # and their upper sides
            matrix.indptr[:-1],
            matrix.indices,
            matrix.data,
            np.zeros(column_count, np.int32),  # no column is an integer
        )
        solver.run()
        profit -= solver.getObjectiveValue()
    return Measurement({"solve": time.perf_counter() - started}, megabytes(), profit)
