"""optdsl: a modelling language for clearing markets, on Pyomo."""

import importlib
import sys

__version__ = "0.1.0"

# Each name is imported when it is first used, so that `optdsl --help` does not wait for Pyomo.
# Type checkers and editors read the same names from __init__.pyi.
_WORDS = {
    "parts.rules.balance": "Balance Fee",
    "parts.rules.limit_price.rule": "LimitPrice",
    "parts.rules.priority": "Priority",
    "parts.rules.pro_rata": "ProRata ProRataTies",
    "parts.rules.grids": "Ticks Lots",
    "parts.rules.arbitrage_free": "ArbitrageFree",
    "parts.rules.no_loss.rule": "NoLoss",
    "parts.rules.no_loss.accounts": "CoveredAccounts",
    "parts.rules.satisfied": "Satisfied",
    "parts.rules.funds": "Funds",
    "parts.rules.caps": "MaxOrders MinAmount",
    "mechanisms.batch.held_prices": "HeldPrices",
    "mechanisms.batch.protocols.whole_units": "WholeUnits",
    "parts.objectives.volume": "MostVolume MostValue",
    "mechanisms.batch.protocols.most_score": "MostScore",
    "parts.objectives.welfare": "MostWelfare MarketOrdersFirst",
    "parts.objectives.surplus": "LeastSurplus",
    "parts.objectives.premium": "MostPremium",
    "parts.objectives.nearest_prices": "NearestPrices",
    "mechanisms.options.profit": "MostProfit",
    "parts.pricings.own_limit": "OwnLimit PayAsBid",
    "parts.pricings.marginal": "Marginal",
    "parts.pricings.vcg": "VCG",
    "parts.pricings.uniform": "Uniform",
    "mechanisms.auction.cuts": "ValueCut NoClash",
    "mechanisms.welfare.duality": "Duality",
    "mechanisms.batch.ladder": "Ladder",
    "parts.searches.pooling": "Pooling",
    "mechanisms.auction.price_cells": "PriceCells",
    "mechanisms.auction.boxes": "Boxes Equilibrium",
    "mechanisms.batch.searches": "Annealing FirstClearing",
    "mechanisms.batch.ratio_cells": "RatioCells",
    "mechanisms.batch.contenders": "Contenders",
    "mechanisms.options.screening": "Screening",
    "mechanisms.options.few_sellers": "FewSellers",
}
_HOMES = {
    "util.errors": "OptdslError InputError InfeasibleError SolverError AuditError",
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
    "model.blocks.orders": "OrderBlock order_blocks",
    "model.blocks.instruments": "instrument_blocks",
    "model.blocks.conditions": "condition_blocks",
    "model.blocks.replications": "replication_blocks",
    "model.blocks.model": "Model IncompleteModelWarning",
    "model.blocks.rules": "RuleBlock",
    "model.words.mechanism": "Mechanism",
    "model.words.rule": "Rule Cut rule_block",
    "model.words.objective": "Objective Stage",
    "model.words.pricing": "Pricing Solved",
    "model.words.search": "Search",
    "model.words.run": "Run Found",
    "model.words.part": "Part",
    **_WORDS,
    "mechanisms.options.mechanism": "OptionsMatch",
    "mechanisms.auction.mechanism": "StagedAuction",
    "mechanisms.batch.mechanism": "BatchAuction",
    "mechanisms.welfare.mechanism": "Welfare",
    "plugins.registry": "load_plugin",
    "api.result": "Result",
    "model.builder.export": "write_lp",
    "model.builder.inspection": "inspect",
    "io.reader": "read read_book",
    "io.books.writer": "write_book",
    "io.results": "write_result",
    "mechanisms.batch.protocols.solutions": "write_solution",
    "backends.status": "installed_solvers",
    "backends.osqp_plugin": "OSQP",
    "report.pictures.plots": "plot",
    "api.one_market": "build solve clear quote",
    "api.check": "check",
    "api.many_markets": "clear_all",
    "api.comparison": "compare",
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
