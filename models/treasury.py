"""A treasury's single-price auction of a bill.

Non-competitive bids name no price, and fill first. No competitive bidder is awarded more than 35% of the offering. Bids
at the stop-out, the lowest price that is accepted, share what is left pro rata. Everybody pays the stop-out.
"""

import optdsl as od


class StopOut(od.Pricing):
    def prices(self, solved):
        accepted = [order for id, order in solved.result.book.orders.items() if solved.result.fills[id]]
        competitive = [order.limit for order in accepted if order.side == "buy" and order.limit is not None]
        if not competitive:
            raise od.InputError("no competitive bid is accepted, so there is no stop-out")
        return {"bill": min(competitive)}


def auction(offering, non_competitive, bids):
    """`bids` has each bidder's amounts, by the price for 100 of face value."""
    book = od.Book()
    book.sell("bill", limit=0, quantity=offering, id="treasury")
    book.buy("bill", limit=None, quantity=non_competitive, id="non-competitive")
    for bidder, amounts in bids.items():
        orders = [
            book.buy("bill", limit=price, quantity=amount, id=f"{bidder} at {price}", account=bidder)
            for price, amount in amounts.items()
        ]
        book.require(od.JointLimit(*orders, quantity=0.35 * offering))
    return od.clear(book, od.Welfare().plus(StopOut()))


bids = {"fund": {99.2: 300, 99.1: 200}, "bank": {99.15: 250, 99.0: 200}, "dealer": {99.0: 400, 98.9: 300}}
result = auction(1000, 160, bids)
print(result)
