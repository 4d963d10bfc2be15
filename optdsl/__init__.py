"""optdsl: a modelling language for clearing markets, on Pyomo."""

import importlib
import sys

__version__ = "0.1.0"

# Each name is imported when it is first used, so that `optdsl --help` does not wait for Pyomo.
# Type checkers and editors read the same names from __init__.pyi.
_WORDS = {
    "rules.balance": "Balance Fee",
    "rules.limit_price.rule": "LimitPrice",
    "rules.priority": "Priority",
    "rules.pro_rata": "ProRata ProRataTies",
    "rules.grids": "Ticks Lots",
    "rules.arbitrage_free": "ArbitrageFree",
    "rules.no_loss.rule": "NoLoss",
    "rules.no_loss.accounts": "CoveredAccounts",
    "rules.satisfied": "Satisfied",
    "rules.funds": "Funds",
    "rules.caps": "MaxOrders MinAmount",
    "rules.held_prices": "HeldPrices",
    "protocols.whole_units": "WholeUnits",
    "objectives.volume": "MostVolume MostValue",
    "protocols.most_score": "MostScore",
    "objectives.welfare": "MostWelfare MarketOrdersFirst",
    "objectives.surplus": "LeastSurplus",
    "objectives.premium": "MostPremium",
    "objectives.nearest_prices": "NearestPrices",
    "objectives.profit": "MostProfit",
    "pricing.own_limit": "OwnLimit PayAsBid",
    "pricing.marginal": "Marginal",
    "pricing.vcg": "VCG",
    "pricing.uniform": "Uniform",
    "speedups.auction_cuts": "ValueCut NoClash",
    "speedups.duality": "Duality",
    "speedups.ladder": "Ladder",
    "speedups.pooling": "Pooling",
    "speedups.price_cells": "PriceCells",
    "speedups.boxes": "Boxes Equilibrium",
    "speedups.batch_search": "Annealing FirstClearing",
    "speedups.ratio_cells": "RatioCells",
    "speedups.contenders": "Contenders",
    "speedups.screening": "Screening",
    "speedups.few_sellers": "FewSellers",
}
_HOMES = {
    "base.errors": "OptdslError InputError InfeasibleError SolverError AuditError",
    "market.instruments": "Instrument Asset Cash Call Put Forward BinaryCall BinaryPut Basket Package price_of",
    "market.piecewise": "PiecewiseLinear",
    "market.replication": "Replication",
    "market.conditions": "Condition AllOrNone LeastFill WholeLots OneCancelsOther PositionLimit",
    "market.links": "Linked Commitment JointLimit",
    "market.collateral": "Collateral",
    "market.orders": "Order Outcome",
    "market.roles": "Role Need",
    "market.clearing": "Clearing Trade Failure",
    "market.book": "Book",
    "market.markets": "combine",
    "blocks.orders": "OrderBlock order_blocks",
    "blocks.instruments": "instrument_blocks",
    "blocks.conditions": "condition_blocks",
    "blocks.replications": "replication_blocks",
    "blocks.model": "Model IncompleteModelWarning",
    "blocks.rules": "RuleBlock",
    "words.mechanism": "Mechanism",
    "words.rule": "Rule Cut rule_block",
    "words.objective": "Objective Stage",
    "words.pricing": "Pricing Solved",
    "words.search": "Search",
    "words.run": "Run Found",
    "words.part": "Part",
    **_WORDS,
    "mechanisms.options": "OptionsMatch",
    "mechanisms.auction": "StagedAuction",
    "mechanisms.batch": "BatchAuction",
    "mechanisms.welfare": "Welfare",
    "plugins.registry": "load_plugin",
    "runs.result": "Result",
    "builder.export": "write_lp",
    "builder.inspection": "inspect",
    "formats.reading": "read read_book",
    "formats.books.writing": "write_book",
    "formats.results": "write_result",
    "protocols.solutions": "write_solution",
    "solvers.status": "installed_solvers",
    "solvers.osqp_plugin": "OSQP",
    "report.plots": "plot",
    "runs.single": "build solve clear quote",
    "runs.checking": "check",
    "runs.many": "clear_all",
    "runs.comparing": "compare",
}
_VOCABULARY = " ".join(_WORDS.values()).split()
_HOME_OF = {name: f"optdsl.{module}" for module, names in _HOMES.items() for name in names.split()}
_MODULES = {"products": "optdsl.market.products", "generate": "optdsl.generators"}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> object:
    if name in _MODULES:
        value = importlib.import_module(_MODULES[name])
    elif name in _HOME_OF:
        value = getattr(importlib.import_module(_HOME_OF[name]), name)
    else:
        raise AttributeError(f"module 'optdsl' has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if "pyomo.environ" in sys.modules:
    __getattr__("OSQP")  # registers the solver with Pyomo
