import optdsl as od

spread = od.Call("X", 100) - od.Call("X", 110)
print(spread.payoff, "=", spread.pays({"X": 104}))
print(od.Call(od.Asset("AAPL") + 2 * od.Asset("MSFT"), 300))


import pyomo.environ as pyo

book = od.Book("options")
book.buy(od.Call("X", 110), limit=6, quantity=10, id="bid", conditions=[od.WholeLots(3)])
book.sell(od.Call("X", 100), limit=4, quantity=10, id="ask")
model = od.build(book)
model.cap = pyo.Constraint(expr=model.orders["ask"].fill <= 8)
print(od.solve(model).fills)
