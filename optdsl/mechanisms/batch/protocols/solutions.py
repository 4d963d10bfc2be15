"""A settlement in the layout of the batch that it came from."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import TypedDict, TypeGuard

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.mechanisms.batch.protocols.batches import Row, layout_of, rows_of
from optdsl.mechanisms.batch.protocols.cow import executed
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, whole_number
from optdsl.mechanisms.batch.protocols.tokens import token_name
from optdsl.util.errors import InputError
from optdsl.util.output import PathLike, write_whole


class Solution(TypedDict, total=False):
    """What a solution should hold, in any of the layouts. `read_solution` refuses one that does not."""

    solutions: list[Solution]
    prices: Mapping[str, object]
    trades: list[Mapping[str, object]]
    interactions: object
    amms: object


def write_solution(result: Clearing, path: PathLike) -> None:
    """Write the result of a Gnosis or CoW batch as that protocol's solution, in whole units.

    Args:
        result: The result of a token batch.
        path: The JSON file to write.

    Raises:
        InputError: The result is not of a token batch.
    """
    batch = result.book.origin.document
    if batch is None or "settlement" not in result.details:
        raise InputError("a solution is written only for a book that was read from a Gnosis or CoW batch")
    settlement = Settlement.from_dict(result.settlement)
    layout = layout_of(batch)
    prices = {token: str(price) for token, price in settlement.prices.items()}
    done = [(row, settlement.executions.get(row.id, Execution(0, 0))) for row in rows_of(batch)]
    fees = settlement.fees or {}
    document: dict[str, object]
    if layout == "gnosis":
        entries = [{**row.entry, "execSellAmount": str(e.sold), "execBuyAmount": str(e.bought)} for row, e in done]
        document = {**batch, "prices": prices, "orders": entries}
    elif layout == "cow-legacy":
        orders = {
            row.id: {
                **row.entry,
                "exec_sell_amount": str(sold - settlement.fee(row.id)),
                "exec_buy_amount": str(bought),
            }
            | ({"exec_fee_amount": str(fees[row.id])} if fees.get(row.id) else {})
            for row, (sold, bought) in done
            if sold
        }
        document = {"prices": prices, "orders": orders, "amms": {}}
    else:
        trades = [
            {
                "kind": "fulfillment",
                "order": row.id,
                "executedAmount": str(sold - settlement.fee(row.id) if row.caps_sale else bought),
                **({"fee": str(fees[row.id])} if row.id in fees else {}),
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
            if layout_of(document) == "cow-legacy":
                return _legacy(document, book)
            return _gnosis(document, book)
        solutions = document["solutions"]
        if len(solutions) > 1:
            raise InputError(f"it holds {len(solutions)} solutions; check one at a time")
        if solutions:
            return _engine(solutions[0], book)
        return Settlement({}, {})
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: this is not a whole solution ({type(error).__name__}: {error})") from None


def _prices(solution: Solution) -> dict[str, int]:
    return {token_name(t): whole_number(p, f"the price of {t}") for t, p in solution["prices"].items() if p is not None}


def _known_rows(document: Solution, book: Book) -> Iterator[tuple[str, Row]]:
    """A Gnosis order may have no id, so each is found in the batch by its content. One that is not keeps a label."""
    legacy = layout_of(document) == "cow-legacy"
    twins = defaultdict(list)
    for row in rows_of(book.origin.document or document):
        twins[row if legacy else replace(row, id="")].append(row.id)
    for row in rows_of(document):
        ids = twins[row if legacy else replace(row, id="")]
        yield (
            ids.pop(ids.index(row.id) if row.id in ids else 0) if ids else f"{row.id} (as the solution states it)",
            row,
        )


def _gnosis(document: Solution, book: Book) -> Settlement:
    keys = ("execSellAmount", "execBuyAmount")
    executions = {}
    for id, row in _known_rows(document, book):
        done = Execution(*(whole_number(row.entry.get(key, 0), f"{key} of order {id}") for key in keys))
        if any(done):
            executions[id] = done
    return Settlement(_prices(document), executions)


def _legacy(document: Solution, book: Book) -> Settlement:
    trades = (
        (
            id,
            row.entry.get("exec_sell_amount" if row.caps_sale else "exec_buy_amount"),
            row.entry.get("exec_fee_amount"),
        )
        for id, row in _known_rows(document, book)
    )
    return _cow(document, book, (trade for trade in trades if trade[1] not in (None, 0, "0")))


def _engine(solution: Solution, book: Book) -> Settlement:
    ids = {token_name(id): id for id in book.orders}
    trades = ((token_name(trade["order"]), trade["executedAmount"], trade.get("fee")) for trade in solution["trades"])
    return _cow(solution, book, ((ids.get(uid, uid), amount, fee) for uid, amount, fee in trades))


def _cow(solution: Solution, book: Book, trades: Iterable[tuple[str, object, object]]) -> Settlement:
    """The contract is given one amount and a fee for each trade. Whatever else a solution states is not used."""
    if solution.get("interactions") or solution.get("amms"):
        raise InputError("it trades with liquidity pools, which are outside this mechanism")
    prices = _prices(solution)
    executions = {}
    fees = {}
    for id, stated, fee in trades:
        if id in executions:
            raise InputError(f"it executes the order {id} twice")
        if fee is not None:
            fees[id] = whole_number(fee, f"the fee of order {id}")
        amount = whole_number(stated, f"the executed amount of order {id}")
        order = book.orders.get(id)
        executions[id] = executed(order, amount, fees.get(id, 0), prices) if order else Execution(amount, amount)
    return Settlement(prices, executions, fees)
