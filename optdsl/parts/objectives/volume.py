"""How much trades."""

from __future__ import annotations

from collections.abc import Iterable

from optdsl.audit.flows import is_settled, values
from optdsl.market.clearing import Clearing
from optdsl.market.roles import Need
from optdsl.model.blocks.expressions import Expression, linear
from optdsl.model.blocks.model import Model
from optdsl.model.words.objective import Figure


class MostVolume(Figure):
    """The most units, counted as they were declared and on both sides: a put is 1, and a spread 2."""

    poolable = True
    declares_terms = True
    formula = r"\max \sum_{o \in O} v_o\, x_o"
    name = "volume"
    needs = (Need.UNITS,)

    def objective(self, model: Model) -> Expression:
        return linear((own.order.volume, own.fill) for own in model.orders.values())

    def terms(self, result: Clearing) -> Iterable[float]:
        return [result.book.orders[id].volume * fill for id, fill in result.fills.items() if fill]


class MostValue(Figure):
    """The most value in the reference asset, with each order of a batch counted once."""

    declares_terms = True
    formula = r"\max \sum_{o \in O} x_o"
    name = "value"
    needs = (Need.VALUES,)

    def objective(self, model: Model) -> Expression:
        return linear((1.0, own.traded) for own in model.orders.values())

    def unit(self, model: Model) -> float:
        return model.orders.value_unit

    def terms(self, result: Clearing) -> Iterable[float]:
        return values(result).values()

    def _is_stage_value(self, result: Clearing) -> bool:
        return not is_settled(result)  # whole units come after the stage
