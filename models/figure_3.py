"""How noise, the number of orders and the number of stocks change a market in basket options.

These are the three experiments of Figure 3 in Wang, Pennock, Devanur, Rothschild, Tao and Wellman, "Designing a
Combinatorial Financial Options Market", on made-up chains unless you give your own. The paper's size is about

    python models/figure_3.py --noise 0.0625 --orders 150 --stocks 4 --most-stocks 20 --points 5 --markets 10

With `--formulation paper` the rounds are those of its Algorithm 1, which adds one row in each.
"""

import argparse
from statistics import mean

import optdsl as od

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("--orders", type=int, default=30, help="orders in a market")
parser.add_argument("--noise", type=float, default=0.25, help="noise, while orders or stocks vary")
parser.add_argument("--stocks", type=int, default=3, help="stocks, while noise or orders vary")
parser.add_argument("--most-stocks", type=int, default=4, help="where the third experiment ends")
parser.add_argument("--points", type=int, default=2, choices=range(2, 11), help="settings in each experiment")
parser.add_argument("--markets", type=int, default=1, help="seeded markets to average at each setting")
parser.add_argument("--formulation", default="default", choices=["default", "paper"])
parser.add_argument("--time-limit", type=float, default=120, help="seconds for each market")
parser.add_argument("--chains", nargs="+", metavar="FILE", help="option chains, one for each stock")
parser.add_argument("--expiry", help="the expiry to take from the chains")
args = parser.parse_args()

chains = None
if args.chains:
    chains = [od.read_book(path, expiry=args.expiry) for path in args.chains]


def between(low, high):
    return [low + (high - low) * k / (args.points - 1) for k in range(args.points)]


def heading(title):
    print(f"\n{title}\n  stocks  orders    noise       pairs  rounds    rows    profit  proved")


def experiment(stocks=args.stocks, orders=args.orders, noise=args.noise, restricted=False):
    """Print one line: the means over the seeded markets at this setting."""
    results = []
    round_counts = []
    row_counts = []
    for seed in range(args.markets):
        book = od.generate.basket_book(stocks, orders, noise=noise, restricted=restricted, chains=chains, seed=seed)
        result = od.clear(book, formulation=args.formulation, time_limit=args.time_limit)
        rounds = result.details.get("rounds", [])
        results.append(result)
        round_counts.append(len(rounds))
        row_counts.append(sum(entry["rows"] for entry in rounds))

    pairs = "restricted" if restricted else "all"
    profit = mean(result.objective for result in results)
    proved = sum(result.status == "optimal" for result in results)
    print(
        f"{stocks:8}{orders:8}{noise:9.4f} {pairs:>11}",
        f"{mean(round_counts):7.1f} {mean(row_counts):7.1f} {profit:9.2f} {proved:5}/{len(results)}",
        flush=True,
    )


print(f"Means over {args.markets} seeded market(s) at each setting.")

heading("(a) Noise in the limits")
for power in between(-7, -3):
    experiment(noise=2**power)

heading("(b) Orders")
for orders in between(args.orders / 3, 2 * args.orders):
    experiment(orders=round(orders))

heading("(c) Stocks")
sizes = sorted({round(stocks) for stocks in between(2, args.most_stocks)})
for stocks in sizes:
    experiment(stocks=stocks)
for stocks in sizes:
    if stocks > 3:  # up to three stocks, the restricted pairs are all the pairs
        experiment(stocks=stocks, restricted=True)
