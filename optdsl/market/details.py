"""The details that the built-in parts add to a result."""

from __future__ import annotations

from typing import Literal, NotRequired, TypedDict

from optdsl.market.swaps.rings import Ring


class OrderIds(list[str]):
    """A detail that lists orders. If orders were pooled, each pool in it is replaced by its members."""


class Round(TypedDict):
    """One round of generating rows."""

    round: int
    bound: float | None
    rows: int
    exact: bool
    seconds: NotRequired[float]


class StatePrice(TypedDict):
    """What 1 paid in a state is worth today, by the duals of an options match."""

    state: float | Literal["slope"]
    price: float
    stock: NotRequired[str]
    side: NotRequired[str]


class StateSurplus(TypedDict):
    """What the exchange keeps at each strike beyond the certain part, and its slope past the last."""

    points: list[dict[Literal["price", "surplus"], float]]
    slope: float


class Quote(TypedDict):
    """The bid and ask that the whole book implies for an instrument, beside the best orders on it."""

    instrument: str
    type: str
    underlying: str | None
    strike: float | None
    bid: float | None
    ask: float | None
    best_bid: float | None
    best_ask: float | None


class WholeAmounts(TypedDict):
    """A token batch's settlement. The whole numbers are text, since they are too long for a float."""

    prices: dict[str, str]
    orders: dict[str, dict[Literal["sold", "bought"], str]]
    fees: NotRequired[dict[str, str]]


class KnownDetails:
    """The type of each built-in detail, for editors. A result has only those that its own parts gave it."""

    # The objectives
    volume: float
    surplus: float
    premium: float
    value: float
    profit: float
    welfare: float

    # The pricing
    payments: dict[str, float]
    uplift: dict[str, float]
    budget: float
    left_out: list[str]
    constrained: list[str]
    families: list[list[str]]
    costs: dict[str, float]

    # An options match
    offset: float
    cash: float
    certain_surplus: float
    returned: float
    implied_rate: float | None
    profit_without_offset: float | None
    profit_if_american: float | None
    state_prices: list[StatePrice] | None
    state_surplus: StateSurplus | None
    binding_states: list[dict[Literal["prices", "direction"], dict[str, float]]]
    rounds: list[Round]
    quotes: list[Quote]
    frontier: list[str]

    # An auction
    atoms: list[str]
    epsilon: float
    relaxed: list[str]

    # A batch
    reference: str
    rings: list[Ring]
    bounds: dict[str, list[float]]
    derived_bounds: list[str]
    unlinked: list[str]
    fee: float
    score: float
    settlement: WholeAmounts
