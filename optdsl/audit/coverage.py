"""Naming the figures in a result that no check has worked out again."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from optdsl.audit.common import filled_orders, is_number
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
    unchecked = [key for key, value in _figures(result).items() if key not in audited and _holds_a_number(value)]
    if "prices" in audited:
        unchecked += [f"prices[{name}]" for name in _priced_but_not_traded(result)]
    elif result.prices:
        unchecked.append("prices")
    return unchecked


def _figures(result: Clearing) -> dict[str, object]:
    figures: dict[str, object] = {"objective": result.objective, "bound": result.bound, **result.details}
    figures["trades[].price"] = [trade.price for trade in result.trades]
    figures["trades[].cash"] = [trade.cash for trade in result.trades]
    for stage in result.stages:
        figures[f"stages[{stage.name}].value"] = stage.value
    figures["stages[].bound"] = [stage.bound for stage in result.stages]
    return figures


def _priced_but_not_traded(result: Clearing) -> list[str]:
    """Many prices would do for such an instrument, so the audit confirms none of them."""
    traded: set[str] = set()
    for order, _ in filled_orders(result):
        traded.update(order.instruments)
    return [name for name in result.prices if name not in traded]


def _holds_a_number(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_a_number, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_holds_a_number, value))
    return is_number(value)
