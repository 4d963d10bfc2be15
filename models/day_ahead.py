"""A day-ahead power auction: two zones, two hours, a line between the zones, a block bid and a bid linked to it."""

from dataclasses import dataclass

import pyomo.environ as pyo

import optdsl as od


@dataclass(frozen=True)
class Linked(od.Condition):
    """The child trades no larger a part of its size than the parent does."""

    parent: str
    child: str

    def select(self, orders):
        return [orders[self.parent], orders[self.child]]

    def constrain(self, block, orders):
        parent, child = orders
        block.link = pyo.Constraint(expr=child.fill / child.order.size <= parent.fill / parent.order.size)

    def faults(self, orders, outcome):
        parent, child = (outcome.fills[order.id] / order.size for order in orders)
        if child > parent + 1e-6:
            yield f"order {self.child} trades without {self.parent}"


book = od.Book()
for hour, load in ((1, 60), (2, 150)):
    north, south = (book.declare(f"{zone} {hour}", bounds=(0, 500)) for zone in ("north", "south"))
    book.sell(north, quantity=200, limit=10, id=f"wind {hour}")
    book.sell(south, quantity=200, limit=60, id=f"gas {hour}")
    book.buy(north, quantity=50, limit=200, id=f"town {hour}")
    book.buy(south, quantity=load, limit=200, id=f"city {hour}")
    # A line buys in one zone and sells in the other, for any difference in price. Its gain is the congestion rent.
    book.buy(north - south, quantity=50, limit=0, id=f"southward {hour}", account="grid")
    book.buy(south - north, quantity=50, limit=0, id=f"northward {hour}", account="grid")

# A block's limit is for both hours together. The cheap second unit can run only if the first does.
book.sell({"south 1": 1, "south 2": 1}, quantity=30, limit=2 * 30, id="coal", conditions=[od.AllOrNone()])
book.sell("south 2", quantity=20, limit=20, id="second unit", conditions=[od.AllOrNone()])
book.require(Linked("coal", "second unit"))


def flows(model):
    return sum(own.fill for own in model.orders.values() if own.order.account == "grid")


# Ties go to the most volume, which alone would send power up and down a line at once.
day_ahead = od.Welfare("uniform").plus(od.Stage("flows", flows, "min"), before=od.MostVolume)
result = od.clear(book, day_ahead)
print(result)
