"""Convex-hull prices, from Gribik, Hogan and Pope, "Market-Clearing Electricity Prices and Energy Uplift".

They are the prices at which the traders' lost opportunities are least in all. Where each plant's rows are the convex
hull of its choices, as those of a commitment are, they are the duals of balance with the integers relaxed. An uplift
pays each trader what it would gain by choosing for itself at those prices, less what it does gain.
"""

import optdsl as od


class ConvexHull(od.Pricing):
    def prices(self, solved):
        relaxed = solved.variant(relaxed=True)
        return {name: relaxed.dual(row) for name, row in solved.model.balance.rows.items()}

    def uplift(self, result):
        start_up = {commitment.ids[0]: commitment.cost for commitment in result.book.conditions}
        lost = {}
        for id, order in result.book.orders.items():
            margin = order.sign * (order.limit - result.prices[order.what])
            could_gain = max(margin * order.size - start_up.get(id, 0), 0)
            gains = margin * result.fills[id] - start_up.get(id, 0) if result.fills[id] else 0
            lost[order.owner] = lost.get(order.owner, 0) + could_gain - gains
        return lost


def hour(load, plants):
    """Each plant has a size, a cost for each unit, a start-up cost, and the least share that it can run at."""
    book = od.Book()
    book.buy("power", limit=1000, quantity=load, id="load")
    for name, (size, cost, start_up, least) in plants.items():
        plant = book.sell("power", limit=cost, quantity=size, id=name, conditions=[od.LeastFill(least)])
        book.require(od.Commitment(plant, cost=start_up))
    return od.clear(book, od.Welfare().plus(ConvexHull()))


result = hour(150, {"coal": (100, 20, 1000, 0.5), "gas": (100, 40, 2000, 0.2)})
print(result)
