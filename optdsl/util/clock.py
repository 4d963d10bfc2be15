"""One deadline for a whole run. Ctrl-C moves it to now."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from optdsl.util.errors import InputError

_running: ContextVar[Clock | None] = ContextVar("clock", default=None)


class OutOfTime(Exception):
    """The deadline passed before a step that must be exact could finish."""


class Clock:
    """A deadline so many seconds from now, or none. Each step of a run asks it how long is `left`."""

    def __init__(self, seconds: float | None = None) -> None:
        if seconds is not None and not seconds >= 0:  # NaN too
            raise InputError(f"the time limit must be 0 or more seconds, not {seconds}")
        self.started = time.monotonic()
        self.deadline = math.inf if seconds is None else self.started + seconds
        self.interrupted = False

    @property
    def left(self) -> float:
        if self.interrupted:
            return 0.0
        return max(self.deadline - time.monotonic(), 0.0)

    @property
    def expired(self) -> bool:
        return self.left <= 0

    @property
    def overdue(self) -> float:
        """The seconds since the deadline, or 0."""
        return max(time.monotonic() - self.deadline, 0.0)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """Bring the deadline forward for a while."""
        deadline = self.deadline
        self.deadline = min(deadline, time.monotonic() + seconds)
        try:
            yield
        finally:
            self.deadline = deadline

    @contextmanager
    def grace(self, seconds: float) -> Iterator[None]:
        """Allow at least this long, even past the deadline, for the steps without which there is no answer."""
        deadline = self.deadline
        interrupted = self.interrupted
        self.deadline = time.monotonic() + max(seconds, self.left)
        self.interrupted = False
        try:
            yield
        finally:
            self.deadline = deadline
            self.interrupted = interrupted or self.interrupted

    @staticmethod
    def current() -> Clock:
        """The clock of the run under way, or one with no deadline."""
        return _running.get() or Clock()

    @contextmanager
    def running(self) -> Iterator[None]:
        """The first Ctrl-C ends the search and keeps its answer. A second one aborts."""
        token = _running.set(self)
        try:
            with self._catching_interrupts():
                yield
        finally:
            _running.reset(token)

    @contextmanager
    def _catching_interrupts(self) -> Iterator[None]:
        """Only the main thread can handle a signal. A handler that the user's program has set is left alone."""
        in_main_thread = threading.current_thread() is threading.main_thread()
        before = signal.getsignal(signal.SIGINT)
        may_replace = before is signal.default_int_handler or hasattr(before, "stops_a_clock")
        if not in_main_thread or not may_replace:
            yield
            return

        def stop(*_: object) -> None:
            self.interrupted = True
            if callable(before) and before is not signal.default_int_handler:
                before(signal.SIGINT, None)  # the run around this one stops too
            signal.signal(signal.SIGINT, signal.default_int_handler)

        vars(stop)["stops_a_clock"] = True
        signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            after = signal.default_int_handler if self.interrupted else before
            signal.signal(signal.SIGINT, after)
