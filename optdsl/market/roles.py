"""What a part of a mechanism can provide, and what it can need."""

from __future__ import annotations

from enum import StrEnum


class Role(StrEnum):
    """What a part is for. Parts find each other by these, so yours can stand in for a built-in one.

    List them in a part's `provides`.

    Attributes:
        BALANCE: A rule whose `rows`, one for each instrument or atom, say that as much is bought as sold.
        LIMITS: A rule by which no order trades at uniform prices past its limit.
        FUNDS: A rule by which no account sells more than it holds.
        PRIORITY: A rule by which better limits fill first.
        PRO_RATA: A rule by which orders that differ only in size share their fill by size.
        NO_LOSS: A rule by which the exchange never owes more than `model.offset`.
        SUPPORT: A rule that finds prices at which every order gets what it asks for, once the fills are known.
        WELFARE: An objective that is the orders' worth at their limits, less the commitments' costs.
        PROFIT: An objective that is what the exchange takes in at the orders' limits, less the offset.
        NEAREST_PRICES: An objective that is the squared distance of the prices from the previous ones.
        PRELIMINARY: An objective that only comes before the one that a result reports, and that prices rest on.
        OWN_LIMITS: A pricing under which each order trades at its own limit.
        NO_OVERPAYING: A pricing that itself sees to it that no account pays more than its fills are worth at their
            limits.
    """

    BALANCE = "balance"
    LIMITS = "limits"
    FUNDS = "funds"
    PRIORITY = "priority"
    PRO_RATA = "pro_rata"
    NO_LOSS = "no_loss"
    SUPPORT = "support"
    WELFARE = "welfare"
    PROFIT = "profit"
    NEAREST_PRICES = "nearest_prices"
    PRELIMINARY = "preliminary"
    OWN_LIMITS = "own_limits"
    NO_OVERPAYING = "no_overpaying"


class Need(StrEnum):
    """What the model must have for a part. List them in its `needs`. A need that cannot be met is refused.

    Attributes:
        UNITS: Orders whose variable is a number of units.
        VALUES: Orders whose variable is a value, as in a batch.
        ATOMS: Instruments rewritten into atoms.
        PRICES: A price variable for each instrument. A pricing that needs them gets them, and the other parts rely on
            that.
        RANGES: Bounds on every price. Where the book has none, they are assumed.
        INTERVALS: `model.intervals`, with a binary for each limit.
        TOTALS: A variable for what each interval and each group trades, as in the published auction.
        EPSILON: An epsilon for each group of orders. Where the book has none, it is assumed.
        LIMITS: A rule that ties the binaries of `model.intervals` to the prices.
        DISJUNCTIONS: A batch's choices as Pyomo disjunctions, and not as binaries.
        MONEY: A first stage that is a sum of money.
        LINEAR: Only linear rows.
        LINEAR_FIRST_STAGE: Only linear rows, and a first stage with no nonlinear term.
        ONE_EXPIRY: A book whose options expire together. `clear_all` splits one that has several expiries.
    """

    UNITS = "units"
    VALUES = "values"
    ATOMS = "atoms"
    PRICES = "prices"
    RANGES = "ranges"
    INTERVALS = "intervals"
    TOTALS = "totals"
    EPSILON = "epsilon"
    LIMITS = "limits"
    DISJUNCTIONS = "disjunctions"
    MONEY = "money"
    LINEAR = "linear"
    LINEAR_FIRST_STAGE = "linear_first_stage"
    ONE_EXPIRY = "one_expiry"
