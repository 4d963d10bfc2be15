"""Three auctions in a day. Between them orders are submitted, amended and cancelled, and the rest carry over."""

import optdsl as od

results = []


def auction(hour, book):
    result = od.clear(book)
    results.append(result)
    rest = result.next_book()
    print(f"== {hour}: volume {result.volume:g}, at {result.prices['C100']:g}", result.table(), sep="\n")
    carried = ", ".join(f"{id} ({order.size:g})" for id, order in rest.orders.items())
    print("Carried over:", carried or "nothing", "\n")
    return rest


book = od.Book("auction", epsilon=0.01)
call = book.declare(od.Call("XYZ", 100), "C100", previous=5.00)
book.buy(call, quantity=30, limit=5.20, id="fund")  # good till cancelled, the default
book.buy(call, quantity=10, limit=4.80, id="bargain", duration="one_auction")
book.buy(call, quantity=15, limit=4.90, id="patient")
book.sell(call, quantity=20, limit=5.00, id="dealer")
book.sell(call, quantity=25, limit=5.60, id="writer")
book = auction("09:00", book)

book.amend("writer", limit=5.10)
book = auction("12:00", book)

book.cancel("patient")
book.buy(call, quantity=15, limit=None, id="closing")  # a market order
book = auction("16:00", book)
