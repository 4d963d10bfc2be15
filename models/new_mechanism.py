"""A new order condition and a new mechanism, with no change to optdsl.

Each states its rows for the model, and its `faults` for the audit, which checks every result without the model.
"""

from dataclasses import dataclass

import pyomo.environ as pyo

import optdsl as od


@dataclass(frozen=True)
class OnlyWith(od.Condition):
    """The order `follower` trades only if the order `leader` fills in full."""

    follower: str
    leader: str

    def select(self, orders):
        return [orders[self.follower], orders[self.leader]]

    def constrain(self, block, orders):
        # `traded` and `offered` are in the mechanism's own measure, so this row holds in all of them.
        follower, leader = orders
        block.leader_full = pyo.Constraint(expr=leader.traded >= leader.offered - leader.most * (1 - follower.switch()))

    def faults(self, orders, outcome):
        follower, leader = orders
        if outcome.traded(follower) and outcome.fills[leader.id] < leader.size * (1 - 1e-6):
            yield f"order {follower.id} trades, but order {leader.id} is not full"

    def without(self, ids):
        if self.follower in ids or self.leader in ids:
            return None
        return self


@dataclass(frozen=True)
class MarketShare(od.Rule):
    """No order sells more than a set share of all that is sold."""

    share: float

    def build(self, block, model):
        sellers = {id: seller.fill for id, seller in model.orders.items() if seller.order.side == "sell"}
        for id, fill in sellers.items():
            block.rows[id] = fill <= self.share * sum(sellers.values())

    def faults(self, result):
        sold = {id: fill for id, fill in result.fills.items() if result.book.orders[id].side == "sell"}
        total = sum(sold.values())
        for id, fill in sold.items():
            if fill > self.share * total * (1 + 1e-6):
                yield f"order {id} has {fill / total:.0%} of the market"


@dataclass(frozen=True)
class PowerExchange(od.Mechanism):
    """One price for each hour: the most welfare, and then the lowest prices, with no seller too dominant."""

    share: float = 1.0
    uniform_prices = True

    def rules(self, book):
        return [od.Balance(), od.LimitPrice(), MarketShare(self.share)]

    def stages(self, book):
        def welfare(model):
            return sum(block.order.sign * block.order.limit * block.fill for block in model.orders.values())

        def prices(model):
            return sum(hour.price for hour in model.instruments.values())

        return [od.Stage("welfare", welfare), od.Stage("prices", prices, "min")]


book = od.Book()
noon = book.declare("noon", bounds=(0, 200))
book.buy(noon, quantity=60, limit=90, id="town")
book.buy(noon, quantity=40, limit=55, id="mill")
book.sell(noon, quantity=80, limit=10, id="wind")
book.sell(noon, quantity=30, limit=50, id="turbine")
book.sell(noon, quantity=30, limit=30, id="steam")
book.require(OnlyWith("steam", "turbine"))  # the steam comes from the turbine's exhaust

result = od.clear(book, PowerExchange(share=0.6))
print(result)

# Both are cheaper and in balance, but each breaks something new.
forged = result.but(fills={"town": 60, "mill": 40, "wind": 80, "turbine": 0, "steam": 20}, trades=())
dominant = result.but(fills={"town": 60, "mill": 40, "wind": 80, "turbine": 20, "steam": 0}, trades=())
faults = od.check(book, forged) + od.check(book, dominant)
print("\nThe audit refuses two forged results:", *faults, sep="\n  ")
