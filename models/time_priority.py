"""The staged auction, with time priority in place of pro rata: at one limit, the earlier order fills first."""

from collections import defaultdict
from itertools import pairwise

import optdsl as od


def queues(book):
    """Each order and the next like it. A book keeps its orders as they came; one with a condition is in no queue."""
    conditional = set()
    for _, _, orders in book.all_conditions():
        conditional.update(order.id for order in orders)

    alike = defaultdict(list)
    for order in book.orders.values():
        if order.quantity and order.id not in conditional:
            alike[order.side, order.legs, order.limit].append(order)

    for queue in alike.values():
        yield from pairwise(queue)


class TimePriority(od.Rule):
    """An order trades only if the one before it is filled in full."""

    def build(self, block, model):
        for earlier, later in queues(model.orders.book):
            block.when(model.orders[later.id].trades, model.orders[earlier.id].fill >= earlier.size, name=later.id)

    def faults(self, result):
        for earlier, later in queues(result.book):
            if result.fills[later.id] and result.fills[earlier.id] < earlier.size * (1 - 1e-6):
                yield f"order {later.id} jumps the queue"


by_time = od.StagedAuction().without(od.ProRata).plus(TimePriority()).named("time_priority")

book = od.Book("auction", epsilon=0.01)
call = book.declare(od.Call("XYZ", 100), "call", previous=5)
book.buy(call, quantity=20, limit=6, id="buyer")
for id, quantity in (("first", 10), ("second", 25), ("third", 15)):
    book.sell(call, quantity=quantity, limit=4, id=id)

comparison = od.compare(book, mechanisms=["auction", by_time])
print(comparison, comparison.by_account(), sep="\n\n")
