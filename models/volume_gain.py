"""How much more trades when all instruments clear together than when each has an auction of its own.

Alone, a spread or a straddle is an instrument too, and trades only against the same package.
"""

import argparse
from collections import defaultdict

import optdsl as od

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--atoms", type=int, default=4, help="one forward, and the rest are strikes")
parser.add_argument("--orders", type=int, default=40)
parser.add_argument("--books", type=int, default=2)
args = parser.parse_args()


def volume(book):
    return od.clear(book, stages=["volume"]).volume


def volume_alone(book):
    markets = defaultdict(list)
    for order in book.orders.values():
        markets[frozenset(order.legs)].append(order.id)
    total = 0
    for ids in markets.values():
        market = book.copy()
        market.cancel(*(book.orders.keys() - set(ids)))
        total += volume(market)
    return total


print("seed     alone  together      gain")
volumes = []
for seed in range(args.books):
    book = od.generate.auction_book(args.atoms, args.orders, eagerness=0, seed=seed)
    alone = volume_alone(book)
    together = volume(book)
    volumes.append((alone, together))
    gain = f"{together / alone - 1:10.0%}" if alone else ""
    print(f"{seed:4}{alone:10g}{together:10g}{gain}")
