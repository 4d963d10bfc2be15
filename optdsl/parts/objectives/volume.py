"""How much trades."""

from __future__ import annotations

from collections.abc import Iterable

from optdsl.audit.flows import is_settled, traded_values
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Figure


class MostVolume(Figure):
    """The most units, counted as they were declared and on both sides: a put is 1, and a spread 2.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    poolable = True
    declares_terms = True
    formula = r"\max \sum_{o \in O} v_o\, x_o"
    name = "volume"
    money = False
    needs = (Need.UNITS,)

    def objective(self, model: Model) -> Expression:
        return linear((block.order.volume, block.fill) for block in model.orders.values())

    def terms(self, result: Clearing) -> Iterable[float]:
        return [result.book.orders[id].volume * fill for id, fill in result.fills.items() if fill]


class MostValue(Figure):
    """The most value in the reference asset, with each order of a batch counted once.

    Args:
        solver: An entry of solvers.yaml for this stage alone.
    """

    declares_terms = True
    formula = r"\max \sum_{o \in O} x_o"
    name = "value"
    money = False
    needs = (Need.VALUES,)

    def objective(self, model: Model) -> Expression:
        return linear((1.0, block.traded) for block in model.orders.values())

    def unit(self, model: Model) -> float:
        return model.orders.value_unit

    def terms(self, result: Clearing) -> Iterable[float]:
        return traded_values(result).values()

    def _is_stage_value(self, result: Clearing) -> bool:
        return not is_settled(result)  # whole units come after the stage
