"""The terms of a market: everything in a book besides its instruments and orders."""

from __future__ import annotations

from dataclasses import dataclass, fields
from datetime import date
from typing import TYPE_CHECKING, Literal

from optdsl.market.instruments import day
from optdsl.market.term_reads import note_read
from optdsl.util.errors import InputError
from optdsl.util.numbers import Number, finite, plain, positive
from optdsl.util.output import Json


@dataclass(frozen=True)
class Terms:
    """`None` leaves a term at the mechanism's default."""

    offset: Literal["free", "zero"] | None = None
    """Whether the exchange may owe a fixed amount L at expiry."""
    rate: float | None = None
    """Continuous yearly interest, at which L is discounted."""
    years: float | None = None
    """Time to expiry. Without it, the days from `quote_date` to the expiry, over 365."""
    quote_date: date | None = None
    exercise: Literal["european", "american"] | None = None
    """American options can be exercised early, so calls and puts are matched apart, at L = 0."""
    pricing: str | None = None
    """Who pays what, in place of the mechanism's own way: `marginal`, `uniform`, `pay_as_bid` or `vcg`."""
    lot: Number | None = None
    """Every fill is a whole multiple of this."""
    epsilon: float | None = None
    """How far out of the money an excluded order must be, with its weights scaled to sum to 1 in size."""
    tick: Number | None = None
    """Every atom's price is a whole multiple of this."""
    arbitrage_free: bool | None = None
    """Keep prices free of arbitrage across strikes."""
    reference: str | None = None
    """The asset whose price is 1."""
    min_fill: float | None = None
    """The least filled fraction of an order that is in the money."""
    fee: float | None = None
    """The share of the value sold that a trader does not get back. It is collected in the reference asset."""
    max_orders: int | None = None
    """The most orders that may trade."""
    min_amount: Number | None = None
    """The fewest units that an order which trades may buy, and sell."""
    fluctuation: float | None = None
    """The factor by which a price without bounds may leave its previous price. By default it is 2."""
    min_price: float | None = None
    """The least price of any asset, in the reference asset."""
    protocol: Literal["gnosis", "cow"] | None = None
    """Settle in whole units, by this protocol's arithmetic."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "quote_date", day(self.quote_date))
        for name, choices in (
            ("offset", ("free", "zero")),
            ("exercise", ("european", "american")),
            ("protocol", ("gnosis", "cow")),
        ):
            if getattr(self, name) not in (None, *choices):
                raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        for name in ("lot", "epsilon", "tick"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)
        for name, low, high in (
            ("rate", -1, 1),
            ("years", 0, 200),
            ("min_fill", 0, 1),
            ("fee", 0, 0.5),
            ("max_orders", 0, float("inf")),
            ("min_amount", 0, float("inf")),
            ("fluctuation", 1, float("inf")),
            ("min_price", 0, 1),
        ):
            value = getattr(self, name)
            if value is not None and not low <= finite(value, name) <= high:
                raise InputError(f"{name} must be from {low} to {high}, not {value}")

    if not TYPE_CHECKING:  # or any name would pass for a term

        def __getattribute__(self, name: str) -> object:
            note_read(name)
            return object.__getattribute__(self, name)

    def given(self) -> dict[str, Json]:
        """The terms that are set, as JSON holds them."""
        values = {f.name: value for f in fields(self) if (value := getattr(self, f.name)) is not None}
        return {name: str(value) if isinstance(value, date) else plain(value) for name, value in values.items()}


TERMS = tuple(f.name for f in fields(Terms))
