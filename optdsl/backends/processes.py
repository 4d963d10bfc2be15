"""Running a solver that is a separate program, so that it ends when the clock does."""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Sequence

from optdsl.util.clock import Clock

_POLL_SECONDS = 0.05
"""Seconds between two looks at the clock."""
_SECONDS_TO_STOP = 1.0
"""Seconds that a program gets to write down its best point, once it is asked to stop."""


def run(command: Sequence[str], clock: Clock) -> tuple[int, str]:
    """The exit code and the output. A program that we stopped has not failed."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log) as process:
            # Waiting on the process with a timeout would poll, and slow down each small solve.
            waiter = threading.Thread(target=process.wait, daemon=True)
            try:
                waiter.start()
                while waiter.is_alive() and not clock.expired:
                    waiter.join(min(_POLL_SECONDS, clock.left))
                if os.name == "posix":
                    process.send_signal(signal.SIGINT)
                waiter.join(_SECONDS_TO_STOP)
            finally:
                with contextlib.suppress(OSError):
                    process.kill()
        log.seek(0)
        exit_code = 0 if clock.expired else process.returncode
        return exit_code, log.read()
