"""What a part of a mechanism can provide, and what it can need."""

from __future__ import annotations

from enum import StrEnum


class Role(StrEnum):
    """What a part is for. Parts find each other by these, so yours can stand in for a built-in one.

    List them in a part's `provides`.
    """

    BALANCE = "balance"
    """A rule whose `rows`, one for each instrument or atom, say that as much is bought as sold."""
    LIMITS = "limits"
    """A rule by which no order trades at uniform prices past its limit."""
    FUNDS = "funds"
    """A rule by which no account sells more than it holds."""
    PRIORITY = "priority"
    """A rule by which better limits fill first."""
    PRO_RATA = "pro_rata"
    """A rule by which orders that differ only in size share their fill by size."""
    NO_LOSS = "no_loss"
    """A rule by which the exchange never owes more than `model.offset`."""
    SUPPORT = "support"
    """A rule that finds prices at which every order gets what it asks for, once the fills are known."""
    WELFARE = "welfare"
    """An objective that is the orders' worth at their limits, less the commitments' costs."""
    PROFIT = "profit"
    """An objective that is what the exchange takes in at the orders' limits, less the offset."""
    NEAREST_PRICES = "nearest_prices"
    """An objective that is the squared distance of the prices from the previous ones."""
    PRELIMINARY = "preliminary"
    """An objective that only comes before the one that a result reports, and that prices rest on."""
    OWN_LIMITS = "own_limits"
    """A pricing under which each order trades at its own limit."""
    NO_OVERPAYING = "no_overpaying"
    """A pricing that itself sees to it that no account pays more than its fills are worth at their limits."""


class Need(StrEnum):
    """What the model must have for a part. List them in its `needs`. A need that cannot be met is refused."""

    UNITS = "units"
    """Orders whose variable is a number of units."""
    VALUES = "values"
    """Orders whose variable is a value, as in a batch."""
    ATOMS = "atoms"
    """Instruments rewritten into atoms."""
    PRICES = "prices"
    """A price variable for each instrument. A pricing that needs them gets them, and the other parts rely on that."""
    RANGES = "ranges"
    """Bounds on every price. Where the book has none, they are assumed."""
    INTERVALS = "intervals"
    """`model.intervals`, with a binary for each limit."""
    TOTALS = "totals"
    """A variable for what each interval and each group trades, as in the published auction."""
    EPSILON = "epsilon"
    """An epsilon for each group of orders. Where the book has none, it is assumed."""
    LIMITS = "limits"
    """A rule that ties the binaries of `model.intervals` to the prices."""
    DISJUNCTIONS = "disjunctions"
    """A batch's choices as Pyomo disjunctions, and not as binaries."""
    MONEY = "money"
    """A first stage that is a sum of money."""
    LINEAR = "linear"
    """Only linear rows."""
    LINEAR_FIRST_STAGE = "linear_first_stage"
    """Only linear rows, and a first stage with no nonlinear term."""
    ONE_EXPIRY = "one_expiry"
    """A book whose options expire together. `clear_all` splits one that has several expiries."""
