"""The errors that optdsl raises on purpose."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class OptdslError(Exception):
    """Any failure that comes with a message for the user."""


class InputError(OptdslError, ValueError):
    """A book, file, model or configuration that cannot be used as it is."""


class SolverError(OptdslError):
    """A solver crashed, ran out of licence, or returned something that is not a solution."""


class InfeasibleError(OptdslError):
    """No clearing meets every rule.

    Args:
        message: What to tell the user.
        conflict: The names of rows and bounds that cannot all hold. It is kept as the attribute `conflict`.
    """

    def __init__(self, message: str, conflict: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.conflict = tuple(conflict)


class AuditError(OptdslError):
    """A result broke the book's rules, and was withheld.

    Args:
        message: What to tell the user.
        faults: A sentence for each breach. It is kept as the attribute `faults`.
    """

    def __init__(self, message: str, faults: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.faults = tuple(faults)


class EditError(InputError, AuditError):
    """A result breaks a rule whose rows were edited in the model."""


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Put the name of a file, or of a thing in it, in front of what is wrong with it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
