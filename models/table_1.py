"""Run times of the batch auction, by the number of assets and of orders.

This is the grid of Table 1 in Walther, "An optimization model for multi-asset batch auctions with uniform clearing
prices", on seeded books. The paper's size is

    python models/table_1.py --assets 5 10 20 50 --orders 100 200 500 --books 20 --time-limit 1800

As there, the time is a geometric mean over the books that were proved, and the gap a mean over the others.
"""

import argparse
from statistics import geometric_mean, mean

import optdsl as od

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--assets", type=int, nargs="+", default=[3, 5])
parser.add_argument("--orders", type=int, nargs="+", default=[15, 30])
parser.add_argument("--books", type=int, default=2, help="seeded books in each cell")
parser.add_argument("--time-limit", type=float, default=30, help="seconds for each book")
parser.add_argument("--formulation", default="default", choices=od.BatchAuction.formulations)
parser.add_argument("--solver", help="a name in solvers.yaml")
args = parser.parse_args()


def cell(assets, orders):
    """The four figures for books of one size."""
    values = []
    seconds = []
    gaps = []
    for seed in range(args.books):
        book = od.generate.batch_book(assets, orders, seed=seed)
        result = od.clear(book, formulation=args.formulation, solver=args.solver, time_limit=args.time_limit)
        values.append(result.objective)
        if result.status == "optimal":
            seconds.append(sum(result.seconds.values()))
        elif result.bound:
            gaps.append(1 - result.objective / result.bound)
        else:
            gaps.append(1)
    return {
        "value": f"{mean(values):.1f}",
        "seconds": f"{geometric_mean(seconds):.2f}" if seconds else "-",
        "timeouts": len(gaps),
        "gap": f"{mean(gaps):.2%}" if gaps else "-",
    }


print(f"{'orders':16}" + "".join(f"{assets:5} assets" for assets in args.assets))
for orders in args.orders:
    cells = [cell(assets, orders) for assets in args.assets]
    for name in cells[0]:
        label = orders if name == "value" else ""
        line = "".join(f"{figures[name]:>12}" for figures in cells)
        print(f"{label:<8}{name:8}{line}", flush=True)
