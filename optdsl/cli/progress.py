"""Showing on standard error how a long run is going."""

from __future__ import annotations

import sys
import time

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
