"""The terms of a market: everything in a book besides its instruments and orders."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from datetime import date
from typing import TYPE_CHECKING, Literal, get_args

from optdsl.market.fields import day
from optdsl.market.term_reads import note_read
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, plain, positive
from optdsl.util.output import Json

Offset = Literal["free", "zero"]
Exercise = Literal["european", "american"]
Protocol = Literal["gnosis", "cow"]


@dataclass(frozen=True)
class Terms:
    """`None` leaves a term at the mechanism's default.

    A field's metadata says what it may be: one of some `choices`, `positive`, or within a closed `range`.
    """

    offset: Offset | None = field(default=None, metadata={"choices": get_args(Offset)})
    """Whether the exchange may owe a fixed amount L at expiry."""
    rate: float | None = field(default=None, metadata={"range": (-1, 1)})
    """Continuous yearly interest, at which L is discounted."""
    years: float | None = field(default=None, metadata={"range": (0, 200)})
    """Time to expiry. Without it, the days from `quote_date` to the expiry, over 365."""
    quote_date: date | None = None
    exercise: Exercise | None = field(default=None, metadata={"choices": get_args(Exercise)})
    """American options can be exercised early, so calls and puts are matched apart, at L = 0."""
    pricing: str | None = None
    """Who pays what, in place of the mechanism's own way: `marginal`, `uniform`, `pay_as_bid` or `vcg`."""
    lot: Number | None = field(default=None, metadata={"positive": True})
    """Every fill is a whole multiple of this."""
    epsilon: float | None = field(default=None, metadata={"positive": True})
    """How far out of the money an excluded order must be, with its weights scaled to sum to 1 in size."""
    tick: Number | None = field(default=None, metadata={"positive": True})
    """Every atom's price is a whole multiple of this."""
    arbitrage_free: bool | None = None
    """Keep prices free of arbitrage across strikes."""
    reference: str | None = None
    """The asset whose price is 1."""
    min_fill: float | None = field(default=None, metadata={"range": (0, 1)})
    """The least filled fraction of an order that is in the money."""
    fee: float | None = field(default=None, metadata={"range": (0, 0.5)})
    """The share of the value sold that a trader does not get back. It is collected in the reference asset."""
    max_orders: int | None = field(default=None, metadata={"range": (0, math.inf)})
    """The most orders that may trade."""
    min_amount: Number | None = field(default=None, metadata={"range": (0, math.inf)})
    """The fewest units that an order which trades may buy, and sell."""
    fluctuation: float | None = field(default=None, metadata={"range": (1, math.inf)})
    """The factor by which a price without bounds may leave its previous price. By default it is 2."""
    min_price: float | None = field(default=None, metadata={"range": (0, 1)})
    """The least price of any asset, in the reference asset."""
    protocol: Protocol | None = field(default=None, metadata={"choices": get_args(Protocol)})
    """Settle in whole units, by this protocol's arithmetic."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "quote_date", day(self.quote_date))
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value is not None and value not in choices:
                raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
        for name in _POSITIVE:
            value = getattr(self, name)
            if value is not None:
                positive(value, name)
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is not None and not low <= finite(value, name) <= high:
                raise InputError(f"{name} must be from {low} to {high}, not {value}")

    if not TYPE_CHECKING:  # or any name would pass for a term

        def __getattribute__(self, name: str) -> object:
            note_read(name)
            return object.__getattribute__(self, name)

    def given(self) -> dict[str, Json]:
        """The terms that are set, as JSON holds them."""
        values: dict[str, Json] = {}
        for name in TERMS:
            value = getattr(self, name)
            if isinstance(value, date):
                values[name] = str(value)
            elif value is not None:
                values[name] = plain(value)
        return values


TERMS = tuple(term.name for term in fields(Terms))
_CHOICES = {term.name: term.metadata["choices"] for term in fields(Terms) if "choices" in term.metadata}
_POSITIVE = [term.name for term in fields(Terms) if "positive" in term.metadata]
_RANGES = {term.name: term.metadata["range"] for term in fields(Terms) if "range" in term.metadata}
