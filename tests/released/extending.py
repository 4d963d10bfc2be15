import pyomo.environ as pyo

import optdsl as od


class AtMostHalf(od.Condition):
    def constrain(self, block, orders):
        block.half = pyo.Constraint(expr=orders[0].traded <= orders[0].offered / 2)

    def faults(self, orders, outcome):
        if outcome.fills[orders[0].id] > orders[0].size / 2 * (1 + 1e-6):
            yield f"order {orders[0].id} fills more than half"


book = od.Book()
book.declare("X", bounds=(0, 20), previous=10)
book.buy("X", limit=12, quantity=10, id="b", conditions=[AtMostHalf()])
book.sell("X", limit=8, quantity=8, id="s")
print(od.clear(book, "auction").fills)


class SmallOrders(od.Rule):
    """No order fills more than 3."""

    def search(self, block, run):
        for id, own in run.model.orders.items():
            if own.fill.value > 3 + 1e-9:
                yield id, own.fill <= 3


print(od.clear(book, "auction", rules=[SmallOrders()]).volume)


class Welfare(od.Mechanism):
    uniform_prices = True

    def rules(self, book):
        return [od.Balance(), od.LimitPrice()]

    def stages(self, book):
        def welfare(model):
            return sum(own.order.sign * own.order.limit * own.fill for own in model.orders.values())

        return [od.Stage("welfare", welfare), od.Stage("near", lambda m: (m.instruments["X"].price - 15) ** 2, "min")]


print(od.clear(book, Welfare()).prices)


model = pyo.ConcreteModel()
model.instruments = od.instrument_blocks(book)
model.replications = od.replication_blocks(book)
model.orders = od.order_blocks(book)
model.conditions = od.condition_blocks(book)
model.balance = od.rule_block(od.Balance())
model.volume = pyo.Objective(expr=sum(own.fill for own in model.orders.values()), sense=pyo.maximize)
print(od.solve(model).objective)


from dataclasses import dataclass

import sympy


@dataclass(frozen=True)
class Capped(od.Instrument):
    cap: float

    @property
    def payoff(self):
        return sympy.Min(od.price_of("X"), self.cap)


class CappedByPut(od.Replication):
    def step(self, instrument):
        if isinstance(instrument, Capped):
            return instrument.cap - od.Put("X", instrument.cap)


book = od.Book()
book.buy(Capped(100), limit=93)
book.buy(od.Put("X", 100), limit=8)
print(od.clear(book, od.StagedAuction(replications=[CappedByPut()])).volume)
try:
    od.Replication(Capped(100), od.Forward("X"))
except od.InputError as error:
    print(str(error).split(": ")[-1])
