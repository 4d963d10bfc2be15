"""Options on weighted sums of stocks: two matches, and a quote for a basket that nobody lists.

The matches are Examples 3 and 4 of Wang, Pennock, Devanur, Rothschild, Tao and Wellman, "Designing a Combinatorial
Financial Options Market". The chains are made up; `od.read_book("chain.csv", expiry=...)` gives a real one.
"""

import optdsl as od

aapl = od.Asset("AAPL")
msft = od.Asset("MSFT")
book = od.Book("options")
book.buy(od.Call(aapl + 2 * msft, 300), limit=110)
book.buy(od.Call(aapl + msft, 300), limit=70)
book.sell(od.Call(aapl + 3 * msft, 300), limit=160)
book.sell(od.Call(aapl, 250), limit=5)
example_3 = od.clear(book)
print("Example 3: four different baskets cover each other.", example_3, sep="\n", end="\n\n")

a, b, c = map(od.Asset, "ABC")
book = od.Book("options")
book.buy(od.Call(a + b, 10), limit=6)
book.buy(od.Call(b + c, 7), limit=6)
book.sell(od.Call(a + b + c, 7), limit=10)
book.sell(od.Call(b, 3), limit=2)
example_4 = od.clear(book)
print("Example 4: neither buyer can be served alone, but both can.", example_4, sep="\n", end="\n\n")

chains = od.combine(
    od.generate.option_chain("OIL", 8, spot=80, seed=1),
    od.generate.option_chain("GAS", 8, spot=40, seed=2),
)
oil = od.Asset("OIL")
gas = od.Asset("GAS")
quotes = od.quote(chains, od.Call(oil + 2 * gas, 140), od.Call(oil - gas, 30))
print("Two chains of plain options bound the price of a basket option, whatever the correlation.")
print(quotes.table())
