"""Noting which terms of a book a part reads, for a part that does not declare them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_noted: ContextVar[set[str] | None] = ContextVar("terms that were read", default=None)


def note_read(term: str) -> None:
    noted = _noted.get()
    if noted is not None:
        noted.add(term)


@contextmanager
def noting_reads(noted: set[str] | None) -> Iterator[None]:
    """Add each term that is read meanwhile to `noted`. With `None`, note nothing."""
    token = _noted.set(noted)
    try:
        yield
    finally:
        _noted.reset(token)
