"""The fields of frozen market data: checking text and dates, and storing what was checked."""

from __future__ import annotations

from datetime import date, datetime

from optdsl.util.errors import InputError


def set_fields(instance: object, /, **values: object) -> None:
    """Set fields of a frozen dataclass, before anybody else has seen it.

    Such a class refuses an assignment even in its own constructor, which has to store the values that it has checked.
    """
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def text(value: object, what: str) -> str:
    """The value, if it is text that is not empty. `what` names it in the error."""
    if not isinstance(value, str) or not value:
        raise InputError(f"{what} must be text that is not empty, not {value!r}")
    return value


def day(value: date | str | None) -> date | None:
    """A plain date, from a date, a datetime or text such as "2026-12-18"."""
    if value is None or type(value) is date:
        return value
    if isinstance(value, datetime):
        return value.date()
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise InputError(f"{value!r} is not a date: write it as YYYY-MM-DD") from None
