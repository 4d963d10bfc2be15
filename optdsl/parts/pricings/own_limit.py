"""Each order trades at its own limit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from optdsl.audit.common import is_number
from optdsl.audit.no_loss import certain_surplus, takings
from optdsl.audit.payments import Deal
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing, Trade
from optdsl.market.orders import Order
from optdsl.market.positions import net_position
from optdsl.market.roles import Need, Role
from optdsl.model.words.pricing import Pricing
from optdsl.model.words.run import Found, Run
from optdsl.parts.pricings.book_checks import require_limits
from optdsl.util.errors import InputError
from optdsl.util.numbers import tidy
from optdsl.util.tolerances import AUDIT_FINE, DUST


@dataclass(frozen=True)
class OwnLimit(Pricing):
    """Each order trades at its own limit.

    Args:
        return_surplus: Whether what the exchange would keep for certain goes back to the traders as better prices, in
            proportion to the premium that each trades.

    Raises:
        InputError: On clearing, if the surplus is to be returned and the mechanism has no `NoLoss`.
    """

    return_surplus: bool = False

    declares_terms = True
    formula = r"\text{price}_o = \ell_o & \forall o \in O"
    provides = (Role.OWN_LIMITS, Role.NO_OVERPAYING)
    needs = (Need.UNITS,)

    def price(self, order: Order, result: Clearing) -> float | None:
        if order.limit is None:
            return None
        return float(order.limit)

    def conclude(self, run: Run, found: Found, result: Clearing) -> Clearing:
        result = super().conclude(run, found, result)
        if not self.return_surplus:
            return result
        if "certain_surplus" not in result.details:
            raise InputError("only a mechanism with NoLoss knows its certain surplus, and so can return it")
        result = result.adding(returned=max(result.certain_surplus, 0.0))
        return result.but(trades=self._trades(result))

    def _deals(self, result: Clearing) -> Iterator[Deal]:
        deals = list(super()._deals(result))
        returned = result.details.get("returned")
        if not is_number(returned):
            yield from deals
            return

        shares = [abs(Trade.at(*deal).cash or 0.0) for deal in deals]
        if not any(shares):  # no premium changes hands
            shares = [fill for _, fill, _, _ in deals]
        total = sum(shares)
        for (order, fill, price, _), share in zip(deals, shares):
            gain = returned * share / total / fill
            yield order, fill, tidy((price or 0.0) - order.sign * gain), None

    def faults(self, result: Clearing) -> Iterator[str]:
        for trade in result.trades:
            order = result.book.orders[trade.id]
            price = trade.price
            if order.limit is None:
                continue
            if price is None or order.sign * (price - order.limit) > DUST * abs(price):
                yield f"order {trade.id} trades at {price}, past its limit"
        yield from self._return_faults(result)

    def _return_faults(self, result: Clearing) -> Iterator[str]:
        returned = result.details.get("returned", 0.0)
        if not is_number(returned) or returned < 0:
            yield f"the trades' prices do not return {returned} to the traders"
            return
        if not returned:
            return
        is_option_match = "offset" in result.details and not result.basis.atoms
        if not self.return_surplus and not is_option_match:
            yield f"{returned:g} is returned to the traders, but each order must trade at its own limit"
        elif returned > _most_returnable(result):
            yield f"{returned:g} is returned to the traders, which is more than the certain surplus"

    def audited(self, result: Clearing) -> Iterator[str]:
        yield from super().audited(result)
        yield "returned"


class PayAsBid(OwnLimit):
    """Each order trades at its own limit, and so must have one.

    Args:
        return_surplus: As for `OwnLimit`.

    Raises:
        InputError: On clearing, if an order has no limit.
    """

    declares_terms = True
    poolable = True

    def prepared(self, book: Book) -> Book:
        require_limits(book, self.name)
        return book


def _most_returnable(result: Clearing) -> float:
    slack = AUDIT_FINE * sum(map(abs, takings(result)))
    return sum(certain_surplus(result, net_position(result))) + slack
