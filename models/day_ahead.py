"""A day-ahead power auction over two hours, on three zones joined in a loop.

It has a plant with a start-up cost, a block with a bid linked to it, a ramp, and lines whose flows obey the loop.
"""

import optdsl as od

HOURS = (1, 2)
LINES = {("north", "east"): 200, ("east", "south"): 200, ("north", "south"): 80}

book = od.Book()
for hour, load in zip(HOURS, (90, 240)):
    zones = {name: book.declare(f"{name} {hour}", bounds=(-500, 500)) for name in ("north", "east", "south")}
    book.sell(zones["north"], quantity=300, limit=10, id=f"hydro {hour}", account="hydro")
    book.sell(zones["east"], quantity=200, limit=40, id=f"gas {hour}", account="gas")
    book.sell(zones["south"], quantity=200, limit=120, id=f"oil {hour}", account="oil")
    book.sell(zones["south"], quantity=30, limit=20, id=f"coal {hour}", account="coal", conditions=[od.LeastFill(0.5)])
    book.buy(zones["south"], quantity=load, limit=400, id=f"city {hour}", account="city")
    # A line buys in one zone and sells in another, for any difference in price.
    for ends, capacity in LINES.items():
        for start, end in (ends, ends[::-1]):
            book.buy(zones[start] - zones[end], quantity=capacity, limit=0, id=f"{start}>{end} {hour}", account="grid")

book.require(od.Commitment("coal 1", "coal 2", cost=900))

# A block's limit is for both hours together. It loses by itself, and its cheap second unit saves it.
book.sell({"south 1": 1, "south 2": 1}, quantity=10, limit=2 * 70, id="turbine", conditions=[od.AllOrNone()])
book.sell("south 2", quantity=20, limit=15, id="second unit", conditions=[od.AllOrNone()])
book.require(od.Linked("turbine", "second unit"))


def flow(model, start, end, hour):
    return model.orders[f"{start}>{end} {hour}"].fill - model.orders[f"{end}>{start} {hour}"].fill


class Loop(od.Rule):
    """The lines are alike, so the flows round the loop add up to 0."""

    def build(self, block, model):
        for hour in HOURS:
            by_the_east = flow(model, "north", "east", hour) + flow(model, "east", "south", hour)
            block.rows[hour] = by_the_east == flow(model, "north", "south", hour)


class Ramp(od.Rule):
    """Gas can raise its output by only 60 from one hour to the next."""

    def build(self, block, model):
        block.rows["gas"] = model.orders["gas 2"].fill - model.orders["gas 1"].fill <= 60


def carried(model):
    return sum(block.fill for block in model.orders.values() if block.order.account == "grid")


# Ties go to the most volume, which alone would send power both ways along a line at once.
least_carried = od.Stage("carried", carried, "min")
day_ahead = od.Welfare("uniform").plus(Loop(), Ramp()).plus(least_carried, before=od.MostVolume)
result = od.clear(book, day_ahead)
print(result)
print(f"\nThe congestion rent is {-result.payments['grid']:g}.")
