"""Naming the figures in a result that no check has worked out again."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from optdsl.audit.common import is_number
from optdsl.market.clearing import Clearing


class Faults(list[str]):
    """A sentence for each way in which a result breaks its rules. It is empty if the result is valid."""

    unchecked: list[str]
    """The keys of the figures that the audit cannot confirm, such as `bound`, or `stages[prices].value`."""

    def __init__(self, faults: Iterable[str] = (), unchecked: Iterable[str] = ()) -> None:
        super().__init__(faults)
        self.unchecked = list(dict.fromkeys(unchecked))


def unchecked_in(result: Clearing, audited: Collection[str]) -> list[str]:
    """The keys of a result that hold a number, less those that are `audited`."""
    figures: dict[str, object] = {"objective": result.objective, "bound": result.bound, **result.details}
    figures["trades[].price"] = [trade.price for trade in result.trades]
    figures["trades[].cash"] = [trade.cash for trade in result.trades]
    for stage in result.stages:
        figures[f"stages[{stage.name}].value"] = stage.value
    figures["stages[].bound"] = [stage.bound for stage in result.stages]
    unchecked = [key for key, value in figures.items() if key not in audited and _holds_a_number(value)]

    if "prices" not in audited:
        if result.prices:
            return [*unchecked, "prices"]
        return unchecked
    # Many prices would do for an instrument that does not trade.
    traded = {name for id, fill in result.fills.items() if fill for name in result.book.orders[id].instruments}
    return [*unchecked, *(f"prices[{name}]" for name in result.prices if name not in traded)]


def _holds_a_number(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_a_number, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_holds_a_number, value))
    return is_number(value)
