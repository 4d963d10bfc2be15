"""One batch of "Flow Trading", by Budish, Cramton, Kyle, Lee and Malec.

An order is for a portfolio. It wants nothing at its limit, and more in a straight line as the price gets better, up to
its whole quantity at a second limit. So its value is quadratic in its fill, and the prices are the duals of balance.
"""

import optdsl as od

book = od.Book()
book.buy("A", quantity=10, limit=50, id="buy A")
book.sell("A", quantity=10, limit=40, id="sell A")
book.buy("B", quantity=10, limit=30, id="buy B")
book.sell("B", quantity=10, limit=20, id="sell B")
book.buy({"A": 1, "B": -1}, quantity=10, limit=24, id="pair")
in_full_at = {"buy A": 40, "sell A": 50, "buy B": 20, "sell B": 30, "pair": 14}


def gains(model):
    total = 0
    for id, block in model.orders.items():
        order = block.order
        slope = (order.limit - in_full_at[id]) / order.size
        total += order.sign * (order.limit * block.fill - slope * block.fill**2 / 2)
    return total


class Duals(od.Pricing):
    """Each asset costs what one more unit of it would add to the gains."""

    def prices(self, solved):
        return {name: solved.dual(row) for name, row in solved.model.balance.rows.items()}


flow = od.Mechanism("flow", rules=[od.Balance()], stages=[od.Stage("gains", gains, solver="osqp")], pricing=Duals())
result = od.clear(book, flow)
print(result)
