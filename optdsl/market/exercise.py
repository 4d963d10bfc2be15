"""Which payoffs can cover each other when options may be exercised early.

Each option that the exchange sells may be exercised on a day of its own. So it needs a cover of its own among the
options bought, which the exchange exercises with it. If a set of payoffs never loses as a whole, such covers exist
when all of them rise with the same one price, and either all bend (calls, or puts) or all jump (binaries). They need
not exist across two underlyings, or across calls and puts. Forwards and cash cannot be exercised early.
"""

from __future__ import annotations

from fractions import Fraction

from optdsl.market.book import Book
from optdsl.market.instruments import (
    Asset,
    BinaryCall,
    BinaryPut,
    Call,
    Cash,
    Contract,
    Instrument,
    Package,
    Put,
    spell,
)
from optdsl.util.errors import InputError
from optdsl.util.numbers import exact


def cover_of(element: Instrument) -> str:
    """The name of the set within which a payoff can cover another. A stock counts with its calls."""
    if isinstance(element, Asset):
        return "calls"
    if not isinstance(element, Call | Put | BinaryCall | BinaryPut):
        return "others"

    _, first_weight = element.underlying[0]
    lead = exact(first_weight)
    rises = isinstance(element, Call | BinaryCall) == (lead > 0)
    kind = "calls" if rises else "puts"
    if isinstance(element, BinaryCall | BinaryPut):
        kind = f"binary {kind}"
    if len(element.underlying) == 1:
        return kind  # stocks move freely of each other, so options on two cannot cover each other even in one set
    weights = [(stock, Fraction(exact(weight)) / lead) for stock, weight in element.underlying]
    return f"{kind} on {spell(weights)}"


def require_exercisable(book: Book) -> None:
    """Refuse a payoff that is exercised as a whole. Its replica's options could not be exercised one by one."""
    for order in book.orders.values():
        for leg, _ in order.legs:
            whole = _single_payoff(leg)
            if whole:
                raise InputError(
                    f"order {order.id!r}: {whole.label} is one payoff, and no match can be shown safe from its early "
                    "exercise. Trade its options as the legs of an order, or clear the book as European"
                )


def _single_payoff(instrument: Instrument) -> Instrument | None:
    """The instrument, or the first thing in it, that cannot be exercised option by option."""
    if isinstance(instrument, Asset | Cash | Contract):
        return None
    if not isinstance(instrument, Package):
        return instrument

    # A package of listed calls and puts is delivered as its legs. One with a binary among them stands for a barrier.
    elements = [element for element, _ in instrument.elements()]
    bends = any(isinstance(element, Call | Put) for element in elements)
    if bends and any(isinstance(element, BinaryCall | BinaryPut) for element in elements):
        return instrument

    for leg, _ in instrument.legs:
        whole = _single_payoff(leg)
        if whole:
            return whole
    return None
