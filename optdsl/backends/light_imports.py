"""Importing SciPy, or a library that uses it, without loading all of it."""

from __future__ import annotations

import contextlib
import sys
import threading
from collections.abc import Iterator

_LOCK = threading.RLock()


@contextlib.contextmanager
def without_pyomo_hook() -> Iterator[None]:
    """Pyomo's import hook answers `import scipy` by importing most of SciPy, which takes over a second."""
    with _LOCK:
        hooks = list(sys.meta_path)
        sys.meta_path[:] = [hook for hook in hooks if type(hook).__name__ != "DeferredImportCallbackFinder"]
        try:
            yield
        finally:
            sys.meta_path[:] = hooks
