"""A bar on standard error, for a long run of many books."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(title: str, total: Callable[[], int | None]) -> Iterator[Callable[[object], None] | None]:
    """What to call as each book is done, if there is a terminal to show a bar on. `total` is asked only then."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda _: bar.update(task, advance=1, total=total())
