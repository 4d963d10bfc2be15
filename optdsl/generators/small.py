"""Books of a few orders, with round numbers and many ties, on which a mechanism's flaws show."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle, islice

from optdsl.market.book import Book, Tradable
from optdsl.market.conditions import AllOrNone, LeastFill
from optdsl.market.instruments import Call, Forward, Put
from optdsl.market.orders import Side
from optdsl.util.errors import InputError

_MOST_ORDERS = 7
"""Before a twin is added."""
_BOOKS_TO_AN_ORDER = 15
"""The books grow: after so many, they may have one order more."""
_SIDES: tuple[Side, ...] = ("buy", "sell")
_STRIKES = (10, 20, 30)


def small_books(kinds: str | Iterable[str] = "sizes", count: int = 200, *, seed: int = 0) -> list[Book]:
    """Books of two to eight orders, the smaller first. They name no mechanism.

    Args:
        kinds: One kind, or several to take in turn. On the one good `X`: "units" (each order is for 1), "sizes",
            "blocks" (some orders have a least fill) and "accounts" (one account has two orders). Then "packages" (of
            `X` and `Y`), "parity" (calls, puts and a forward), "options" (a chain), "baskets" and "swaps" (against
            `USD`, the reference).
        count: The number of books.
        seed: The same seed gives the same books.

    Returns:
        The books.

    Raises:
        InputError: A kind is unknown, or there is none.

    Example:
        ```python
        od.properties(mechanism, od.generate.small_books("units"))
        ```
    """
    names = [kinds] if isinstance(kinds, str) else list(kinds)
    if not names or not set(names) <= set(_KINDS):
        raise InputError(f"the kinds of small book are {', '.join(_KINDS)}, not {kinds!r}")
    return list(islice(endless_small_books(names, seed), count))


def endless_small_books(kinds: Sequence[str], seed: int) -> Iterator[Book]:
    for number, kind in enumerate(cycle(kinds)):
        most = min(3 + number // _BOOKS_TO_AN_ORDER, _MOST_ORDERS)
        draft = _Draft(random.Random(f"{seed} {number}"), most)
        _KINDS[kind](draft)
        draft.perhaps_add_twin()
        yield draft.book


class _Draft:
    """A book that is being drawn. Narrow ranges make ties, and wide ones reach flaws that need large numbers."""

    def __init__(self, draw: random.Random, most_orders: int) -> None:
        self.draw = draw
        self.book = Book()
        self.top_limit = draw.choice((4, 10, 10, 20, 200))
        self.top_size = draw.choice((2, 5, 10, 20, 500))
        self.sides = [*_SIDES, *draw.choices(_SIDES, k=draw.randint(0, most_orders - 2))]
        draw.shuffle(self.sides)

    def limit(self, side: Side) -> int:
        """The more generous of two draws, so that most books trade."""
        draws = [self.draw.randint(1, self.top_limit) for _ in range(2)]
        if side == "buy":
            return max(draws)
        return min(draws)

    def size(self) -> int:
        return self.draw.randint(1, self.top_size)

    def place(self, side: Side, instrument: Tradable, limit: float, against: str | None = None) -> str:
        id = f"o{len(self.book.orders) + 1}"
        self.book.place(side, instrument, limit=limit, quantity=self.size(), id=id, against=against)
        return id

    def perhaps_add_twin(self) -> None:
        """Two orders that are alike in every way show how ties are broken. One with a condition shows most."""
        orders = list(self.book.orders.values())
        with_conditions = [order for order in orders if order.conditions]
        chance = 0.6 if with_conditions else 0.25
        if self.draw.random() < chance:
            twin = self.draw.choice(with_conditions or orders)
            self.book.add(replace(twin, id=f"o{len(orders) + 1}", account=None))

    def declare(self, name: str) -> None:
        """Some mechanisms need bounds or a previous price, and others are tried best without."""
        if self.draw.random() < 0.5:
            self.book.declare(name, bounds=(0, 5 * self.top_limit), previous=self.draw.randint(1, self.top_limit))


def _sizes(draft: _Draft) -> None:
    draft.declare("X")
    for side in draft.sides:
        draft.place(side, "X", draft.limit(side))


def _units(draft: _Draft) -> None:
    draft.top_size = 1
    _sizes(draft)


def _blocks(draft: _Draft) -> None:
    _sizes(draft)
    for id in draft.draw.sample(list(draft.book.orders), draft.draw.randint(1, 2)):
        draft.book.amend(id, conditions=[draft.draw.choice((AllOrNone(), AllOrNone(), LeastFill(0.5)))])


def _accounts(draft: _Draft) -> None:
    _sizes(draft)
    for id in draft.draw.sample(list(draft.book.orders), 2):
        draft.book.amend(id, account="firm")


def _packages(draft: _Draft) -> None:
    """A bid for both goods, against orders on each."""
    draft.declare("X")
    draft.declare("Y")
    draft.place("buy", {"X": 1, "Y": 1}, draft.limit("buy") + draft.limit("buy"))
    for good in "XY":
        draft.place("sell", good, draft.limit("sell"))
    for side in draft.sides[3:]:
        draft.place(side, draft.draw.choice("XY"), draft.limit(side))


def _parity(draft: _Draft) -> None:
    """A call is a put and a forward, less the strike. So the three trade at once, if their limits allow."""
    strike = 50
    instruments = (Call("X", strike), Put("X", strike), Forward("X"))
    worths = (0, 0, strike - draft.top_limit // 2)
    first, other = draft.draw.sample(_SIDES, 2)
    orders = [(first, 0), (other, 1), (other, 2)]
    orders += [(side, draft.draw.randrange(3)) for side in draft.sides[3:]]
    for side, which in orders:
        draft.place(side, instruments[which], max(worths[which] + draft.limit(side), 1))


def _options(draft: _Draft) -> None:
    for side in draft.sides:
        kind = draft.draw.choice((Call, Call, Put))
        draft.place(side, kind("X", draft.draw.choice(_STRIKES)), draft.limit(side))


def _baskets(draft: _Draft) -> None:
    underlyings = ({"X": 1}, {"Y": 1}, {"X": 1, "Y": 1})
    for side in draft.sides:
        option = Call(draft.draw.choice(underlyings), draft.draw.choice(_STRIKES))
        draft.place(side, option, draft.limit(side))


def _swaps(draft: _Draft) -> None:
    """Each asset is worth about 10, so any two are near 1 to 1."""
    draft.book = Book(reference="USD")
    pairs = draft.draw.choice(([("X", "USD")], [("X", "USD"), ("Y", "USD"), ("X", "Y")]))
    draft.top_limit = 9
    draft.book.declare("USD", previous=1)
    for asset in dict.fromkeys(asset for asset, _ in pairs):
        draft.book.declare(asset, previous=10)
    for side in draft.sides:
        asset, currency = draft.draw.choice(pairs)
        limit = 5 + draft.limit(side)
        draft.place(side, asset, limit if currency == "USD" else limit / 10, against=currency)


_KINDS: dict[str, Callable[[_Draft], None]] = {
    "units": _units,
    "sizes": _sizes,
    "blocks": _blocks,
    "accounts": _accounts,
    "packages": _packages,
    "parity": _parity,
    "options": _options,
    "baskets": _baskets,
    "swaps": _swaps,
}
