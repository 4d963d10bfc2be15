"""Core-selecting payments nearest to VCG, from Day and Cramton, "Quadratic Core-Selecting Payment Rules for
Combinatorial Auctions".

A winner's discount is its bid less what it pays. No group of winners may keep more than it adds to the welfare, or the
seller and the others could do better without it. Of those discounts, take the most in all, then the nearest to VCG's.
"""

from itertools import combinations

import pyomo.environ as pyo

import optdsl as od


class NearestCore(od.VCG):
    def payments(self, solved):
        vcg = super().payments(solved)
        winners = [account for account in vcg if account != "seller"]
        if not winners:
            return {}
        bids = {name: sum(t.limit * t.fill for t in solved.result.trades if t.account == name) for name in winners}
        core = pyo.ConcreteModel()
        core.discount = pyo.Var(winners, bounds=(0, None))
        core.rows = pyo.ConstraintList()
        for group in (group for size in range(len(winners)) for group in combinations(winners, size + 1)):
            adds = sum(bids.values()) - solved.variant(without_accounts=group).value
            core.rows.add(sum(core.discount[name] for name in group) <= adds)
        core.goal = pyo.Objective(expr=-sum(core.discount.values()))
        core.rows.add(core.goal.expr <= solved.solve(core).value)
        core.goal.expr = sum((bids[name] - core.discount[name] - vcg[name]) ** 2 for name in winners)
        solved.solve(core)
        pays = {name: round(bids[name] - core.discount[name].value, 9) for name in winners}
        return {**pays, "seller": -sum(pays.values())}


def auction(bids):
    """Each bidder names a value for one package of licences."""
    book = od.Book()
    for licence in sorted({licence for package, _ in bids.values() for licence in package}):
        book.sell(licence, limit=0, id=f"licence {licence}", account="seller")
    for bidder, (package, value) in bids.items():
        book.buy(dict.fromkeys(package, 1), limit=value, account=bidder, conditions=[od.AllOrNone()])
    return od.clear(book, od.Welfare().plus(NearestCore()))


result = auction({"global": ("AB", 10), "east": ("A", 8), "west": ("B", 6)})
print(result)
