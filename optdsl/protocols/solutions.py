"""A settlement in the layout of the batch that it came from."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import TypedDict, TypeGuard

from optdsl.base.errors import InputError
from optdsl.base.output import PathLike, write_whole
from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.protocols.batches import layout_of, rows_of, token_name
from optdsl.protocols.settlement import Execution, Settlement, tokens_of, whole_number


class Solution(TypedDict, total=False):
    """What a solution should hold, in any of the layouts. `read_solution` refuses one that does not."""

    solutions: list[Solution]
    prices: Mapping[str, object]
    trades: list[Mapping[str, object]]
    interactions: object


def write_solution(result: Clearing, path: PathLike) -> None:
    """Write the result of a Gnosis or CoW batch as that protocol's solution, in whole units."""
    batch = result.book.origin.document
    if batch is None or "settlement" not in result.details:
        raise InputError("a solution is written only for a book that was read from a Gnosis or CoW batch")
    settlement, layout = Settlement.from_dict(result.settlement), layout_of(batch)
    prices = {token: str(price) for token, price in settlement.prices.items()}
    done = [(row, settlement.executions.get(row.id, Execution(0, 0))) for row in rows_of(batch)]
    document: dict[str, object]
    if layout == "gnosis":
        entries = [{**row.entry, "execSellAmount": str(e.sold), "execBuyAmount": str(e.bought)} for row, e in done]
        document = {**batch, "prices": prices, "orders": entries}
    elif layout == "cow-legacy":
        orders = {
            row.id: {**row.entry, "exec_sell_amount": str(sold), "exec_buy_amount": str(bought)}
            for row, (sold, bought) in done
            if sold
        }
        document = {"prices": prices, "orders": orders, "amms": {}}
    else:
        trades = [
            {
                "kind": "fulfillment",
                "order": row.id,
                "executedAmount": str(sold if row.caps_sale else bought),
                "fee": "0",
            }
            | {"executedSellAmount": str(sold), "executedBuyAmount": str(bought)}
            for row, (sold, bought) in done
            if sold
        ]
        document = {"solutions": [{"id": 0, "prices": prices, "trades": trades, "interactions": []}] if trades else []}
    write_whole(path, json.dumps(document, indent=1) + "\n")


def is_solution(document: object) -> TypeGuard[Solution]:
    return isinstance(document, Mapping) and ("solutions" in document or {"prices", "orders"} <= document.keys())


def read_solution(document: Solution, book: Book, source: str) -> Settlement:
    try:
        if "solutions" not in document:
            return Settlement(_prices(document), _executions(document, book))
        if len(solutions := document["solutions"]) > 1:
            raise InputError(f"it holds {len(solutions)} solutions; check one at a time")
        return _engine(solutions[0], book) if solutions else Settlement({}, {})
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: this is not a whole solution ({type(error).__name__}: {error})") from None


def _prices(solution: Solution) -> dict[str, int]:
    return {token_name(t): whole_number(p, f"the price of {t}") for t, p in solution["prices"].items() if p is not None}


def _executions(document: Solution, book: Book) -> dict[str, Execution]:
    """A Gnosis order may have no id, so each is found in the batch by its content. One that is not keeps a label."""
    legacy = layout_of(document) == "cow-legacy"
    keys = ("exec_sell_amount", "exec_buy_amount") if legacy else ("execSellAmount", "execBuyAmount")
    twins = defaultdict(list)
    for row in rows_of(book.origin.document or document):
        twins[row if legacy else replace(row, id="")].append(row.id)
    executions = {}
    for row in rows_of(document):
        ids = twins[row if legacy else replace(row, id="")]
        id = ids.pop(ids.index(row.id) if row.id in ids else 0) if ids else f"{row.id} (as the solution states it)"
        executions[id] = Execution(*(whole_number(row.entry.get(key, 0), f"{key} of order {id}") for key in keys))
    return executions


def _engine(solution: Solution, book: Book) -> Settlement:
    if solution.get("interactions"):
        raise InputError("it trades with liquidity pools, which are outside this mechanism")
    prices, executions = _prices(solution), {}
    for trade in solution["trades"]:
        id, amount = str(trade["order"]), whole_number(trade["executedAmount"], "executedAmount")
        if id in executions:
            raise InputError(f"it executes the order {id} twice")
        executions[id] = Execution(amount, amount)
        if order := book.orders.get(id):
            sell_price, buy_price = (prices.get(token) or 1 for token in tokens_of(order))
            if order.side == "sell":
                bought = trade.get("executedBuyAmount", amount * sell_price // buy_price)
                executions[id] = Execution(amount, whole_number(bought, "executedBuyAmount"))
            else:
                sold = trade.get("executedSellAmount", -(-amount * buy_price // sell_price))
                executions[id] = Execution(whole_number(sold, "executedSellAmount"), amount)
    return Settlement(prices, executions)
