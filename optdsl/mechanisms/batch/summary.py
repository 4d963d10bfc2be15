"""What a batch's clearing means: its trades, its rings, and what it rests on."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from optdsl.base.numbers import tidy
from optdsl.base.tables import Table, cell
from optdsl.builder.result import Result
from optdsl.builder.run import Run
from optdsl.market.clearing import Trade
from optdsl.mechanisms.batch.layout import Layout


def conclude(run: Run, result: Result) -> Result:
    layout: Layout = run.model.layout
    book, details, notes = result.book, dict(result.details), []
    result = result.but(stages=[_in_real_units(stage, layout) for stage in result.stages])
    proved, bound = result.status == "optimal", result.stages[0].bound if result.measure == "value" else None
    values = _values(result)
    if book.terms.protocol:
        from optdsl.protocols.settling import settle

        settlement, before = settle(run), sum(values.values())
        result = result.but(fills=settlement.fills(book), prices=settlement.relative_prices(book, result.prices))
        values, details["settlement"] = _values(result), settlement.to_dict()
        if (lost := 1 - sum(values.values()) / before if before else 0) > 1e-5:
            proved = False
            notes.append(
                f"Whole units are not linear, so a safe restriction settles them. It cost {lost:.3%} of the value."
            )
        else:
            notes.append("Whole units are not linear, so a safe restriction settles them, within 0.001% of the value.")
    if layout.merged:
        proved, bound = False, None
        notes.append(f"{layout.merged} limits were merged into stricter ones nearby, so a better clearing may exist.")
    value, prices, trades = tidy(math.fsum(values.values())), result.prices, []
    for id in values:
        order, kept = book.orders[id], 1 - (book.terms.fee or 0)
        rate = None if order.by_value else prices[order.legs[0][0].label] / prices[order.against[0][0].label]
        trades.append(Trade.at(order, result.fills[id], rate and tidy(rate / kept**order.sign)))
    found = rings(layout, values)
    details.update(
        reference=book.terms.reference,
        rings=found,
        bounds={name: list(bounds) for name, bounds in layout.bounds.items()},
        derived_bounds=layout.derived,
        unlinked=layout.unlinked,
    )
    if book.terms.fee:
        details["fee"] = tidy(
            sum(v * (sum(s for _, s in layout.arcs[id].swap.sold)) for id, v in values.items()) * book.terms.fee
        )
    rows = [(" -> ".join([*ring["assets"], ring["assets"][0]]), ring["value"]) for ring in found]
    return result.but(
        status="optimal" if proved else "feasible",
        objective=value,
        bound=None if bound is None else value if bound - value <= 1e-10 * value else bound,
        measure="value",
        details=details,
        trades=trades,
        tables=[Table("Rings (each asset is sold for the next)", ("ring", "value"), rows)] if rows else [],
        notes=[*notes, *_notes(result, layout)],
    )


def _in_real_units(stage: Any, layout: Layout) -> Any:
    if stage.name != "value":
        return stage
    bound = None if stage.bound is None else tidy(stage.bound * layout.value_unit)
    return type(stage)(**{**vars(stage), "value": tidy(stage.value * layout.value_unit), "bound": bound})


def _values(result: Result) -> dict[str, float]:
    orders, prices = result.book.orders, result.prices
    traded = {id: fill for id, fill in result.fills.items() if fill}
    return {
        id: fill * (1 if orders[id].by_value else prices[orders[id].legs[0][0].label]) for id, fill in traded.items()
    }


def rings(layout: Layout, values: dict[str, float]) -> list[dict[str, Any]]:
    """The flow of value as cycles of assets, the shortest first."""
    flow: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for id, value in values.items():
        swap = layout.arcs[id].swap
        for sold, share in swap.sold:
            for bought, part in swap.bought:
                flow[sold][bought] += value * share * part / sum(s for _, s in swap.sold)
    dust, found = 1e-9 * max(values.values(), default=0), []
    for longest in range(2, len(flow) + 1):
        for start in sorted(flow):
            while cycle := _cycle(flow, start, longest, dust):
                value = min(flow[a][b] for a, b in pairwise([*cycle, start]))
                for a, b in pairwise([*cycle, start]):
                    flow[a][b] -= value
                found.append({"assets": cycle, "value": tidy(value)})
    return sorted(found, key=lambda ring: -ring["value"])


def _cycle(flow: dict[str, dict[str, float]], start: str, longest: int, dust: float) -> list[str] | None:
    paths, seen = [[start]], {start}
    for path in paths:
        for asset in sorted(name for name, value in flow.get(path[-1], {}).items() if value > dust):
            if asset == start:
                return path
            if asset not in seen and len(path) < longest:
                seen.add(asset)
                paths.append([*path, asset])
    return None


def _notes(result: Result, layout: Layout) -> Iterator[str]:
    def some(parts: list[str]) -> str:
        return ", ".join(parts[:8]) + (f" and {len(parts) - 8} more" if len(parts) > 8 else "")

    if layout.derived:
        spans = [f"{name} {cell(layout.bounds[name][0])} to {cell(layout.bounds[name][1])}" for name in layout.derived]
        yield f"These bounds were derived from the limits: {some(spans)}."
    if layout.unlinked:
        reference = result.book.terms.reference
        yield f"No order links {some(layout.unlinked)} to {reference}, so only their bounds set their scale."
