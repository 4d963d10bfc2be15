"""McAfee's trade reduction, from "A Dominant Strategy Double Auction": nobody gains by a lie, at the cost of one trade.

Say that the k best bids meet the k best asks. If the mean of the next bid and the next ask suits all of them, they
trade at it. Otherwise only k - 1 do: the buyers pay the k-th bid, and the sellers get the k-th ask.
"""

import optdsl as od


def reduced(book):
    """How many units trade, and the price for each side."""
    bids = sorted((order.limit for order in book.orders.values() if order.side == "buy"), reverse=True)
    asks = sorted(order.limit for order in book.orders.values() if order.side == "sell")
    k = sum(bid >= ask for bid, ask in zip(bids, asks))
    if 0 < k < min(len(bids), len(asks)) and asks[k - 1] <= (bids[k] + asks[k]) / 2 <= bids[k - 1]:
        return k, dict.fromkeys(("buy", "sell"), (bids[k] + asks[k]) / 2)
    return (k - 1, {"buy": bids[k - 1], "sell": asks[k - 1]}) if k else (0, {})


class Reduction(od.Rule):
    """Just so many units are bought."""

    def applies_to(self, book):
        return bool(book.orders)

    def build(self, block, model):
        units, _ = reduced(model.book)
        block.rows["units"] = sum(order.fill for order in model.orders.values()) == 2 * units


class Thresholds(od.Pricing):
    def price(self, order, result):
        return reduced(result.book)[1][order.side]


mcafee = od.Mechanism("mcafee", rules=[od.Balance(), Reduction()], stages=[od.MostWelfare()], pricing=Thresholds())

if __name__ == "__main__":
    # The design is for orders of one unit, each with an owner of its own.
    report = od.properties(mcafee, od.generate.small_books("units", 100))
    print(report)
