"""optdsl: a modelling language for clearing markets, on Pyomo."""

import importlib
import sys
from typing import Any

__version__ = "0.1.0"

# Each name is imported when it is first used, so that `optdsl --help` does not wait for Pyomo.
# Type checkers and editors read the same names from __init__.pyi.
_HOMES = {
    "base.errors": "OptdslError InputError InfeasibleError SolverError AuditError",
    "market.instruments": "Instrument Asset Cash Call Put Forward BinaryCall BinaryPut Basket Package price_of",
    "market.piecewise": "PiecewiseLinear",
    "market.replication": "Replication",
    "market.conditions": "Condition AllOrNone LeastFill WholeLots OneCancelsOther PositionLimit",
    "market.orders": "Order",
    "market.clearing": "Failure",
    "market.book": "Book",
    "market.markets": "combine",
    "blocks.orders": "order_blocks",
    "blocks.instruments": "instrument_blocks",
    "blocks.conditions": "condition_blocks",
    "blocks.replications": "replication_blocks",
    "blocks.rules": "Rule Balance LimitPrice rule_block",
    "builder.recipe": "Mechanism Stage",
    "builder.result": "Result",
    "builder.solving": "solve",
    "builder.export": "write_lp",
    "builder.inspection": "inspect",
    "mechanisms.options.recipe": "OptionsMatch",
    "mechanisms.options.no_loss": "NoLoss",
    "mechanisms.auction.recipe": "StagedAuction",
    "mechanisms.auction.arbitrage": "ArbitrageFree",
    "mechanisms.batch.recipe": "BatchAuction",
    "formats.reading": "read read_book",
    "formats.books.writing": "write_book",
    "formats.results": "write_result",
    "protocols.solutions": "write_solution",
    "solvers.status": "installed_solvers",
    "solvers.osqp_plugin": "OSQP",
    "report.plots": "plot",
    "runs.single": "build clear quote",
    "runs.checking": "check",
    "runs.many": "clear_all",
    "runs.comparing": "compare",
}
_HOME_OF = {name: f"optdsl.{module}" for module, names in _HOMES.items() for name in names.split()}
_MODULES = {"products": "optdsl.market.products", "generate": "optdsl.runs.generate"}

__all__ = sorted([*_HOME_OF, *_MODULES])


def __getattr__(name: str) -> Any:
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
