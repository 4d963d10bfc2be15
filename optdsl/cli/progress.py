"""Showing on standard error how a long run is going."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from optdsl.cli.inputs import Inputs
from optdsl.util.tables import printable

_SECONDS_BETWEEN_LINES = 2


class ProgressLines:
    """Shows a line of one market's progress every few seconds, so a short run shows none."""

    def __init__(self) -> None:
        self._last_shown = time.monotonic()
        self._has_hinted = False

    def __call__(self, line: str) -> None:
        if time.monotonic() - self._last_shown <= _SECONDS_BETWEEN_LINES:
            return
        self._last_shown = time.monotonic()
        if not self._has_hinted:
            print("Ctrl-C stops the search, and keeps the best so far.", file=sys.stderr)
            self._has_hinted = True
        print(printable(line), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(inputs: Inputs) -> Iterator[Callable[[object], None] | None]:
    """What to call as each market is done, if there is a terminal to show a bar on."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Markets", total=None)
        yield lambda _: bar.update(task, advance=1, total=len(list(inputs)))
