"""A Vickrey auction of two licences, with bids on packages.

It is the example of Ausubel and Milgrom, "The Lovely but Lonely Vickrey Auction": one bidder would pay 2 for the pair,
and yet the two who win a licence each pay nothing.
"""

import optdsl as od


def auction(bids):
    """Each bidder names a value for some packages, and wins at most one."""
    book = od.Book()
    for licence in "AB":
        book.sell(licence, limit=0, id=f"licence {licence}", account="seller")
    for bidder, values in bids.items():
        orders = [
            book.buy(dict.fromkeys(package, 1), limit=value, account=bidder, conditions=[od.AllOrNone()])
            for package, value in values.items()
        ]
        if len(orders) > 1:
            book.require(od.OneCancelsOther(*orders))
    return od.clear(book, od.Welfare().plus(SellerCollects()))


class SellerCollects(od.VCG):
    """The seller is the auctioneer, and gets what the bidders pay. Plain VCG would pay it all that it adds."""

    def payments(self, solved):
        bidders = {account: pays for account, pays in super().payments(solved).items() if account != "seller"}
        if not bidders:
            return {}
        return {**bidders, "seller": -sum(bidders.values())}


result = auction({"global": {"AB": 2}, "east": {"A": 2, "B": 2}, "west": {"A": 2, "B": 2}})
print(result)
