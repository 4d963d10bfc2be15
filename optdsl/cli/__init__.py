"""The command line: arguments and exit codes."""

from __future__ import annotations

import gc
import os
import sys

from optdsl.util.errors import InputError, OptdslError
from optdsl.util.tables import printable


def main() -> None:
    """Exit 0: done. 2: bad input or configuration. 1: anything else, a failed check included."""
    # The matrices here are small, and on them a pool of BLAS threads costs more to start than it saves.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A model is many small objects, which the collector would otherwise visit again and again.
    gc.set_threshold(50_000, 20, 100)
    from optdsl.cli.commands import app  # slow, and what it loads must see the settings above

    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app()
    except OptdslError as error:
        lines = map(printable, str(error).split("\n"))
        print("optdsl: " + "\n".join(lines), file=sys.stderr)
        if isinstance(error, InputError):
            sys.exit(2)
        sys.exit(1)
    finally:
        gc.freeze()  # or Python would collect every model before it exits
