"""A settlement in the layout of the batch that it came from."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple, TypedDict, TypeGuard

from optdsl.market.book import Book
from optdsl.market.clearing import Clearing
from optdsl.mechanisms.batch.protocols.cow import executed
from optdsl.mechanisms.batch.protocols.rows import Row, layout_of, rows_of
from optdsl.mechanisms.batch.protocols.settlement import Execution, Settlement, whole_number
from optdsl.mechanisms.batch.protocols.tokens import Document, token_name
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

    Example:
        ```python
        od.write_solution(od.clear(od.read_book("batch.json")), "solution.json")
        ```
    """
    batch = result.book.origin.document
    if batch is None or "settlement" not in result.details:
        raise InputError("a solution is written only for a book that was read from a Gnosis or CoW batch")
    settlement = Settlement.from_dict(result.settlement)
    layout = layout_of(batch)
    if layout == "gnosis":
        document = _gnosis_solution(batch, settlement)
    elif layout == "cow-legacy":
        document = _legacy_solution(batch, settlement)
    else:
        document = _engine_solution(batch, settlement)
    write_whole(path, json.dumps(document, indent=1) + "\n")


def _written_prices(settlement: Settlement) -> dict[str, str]:
    return {token: str(price) for token, price in settlement.prices.items()}


def _gnosis_solution(batch: Document, settlement: Settlement) -> Document:
    orders = []
    for row in rows_of(batch):
        sold, bought = settlement.executions.get(row.id, (0, 0))
        orders.append({**row.entry, "execSellAmount": str(sold), "execBuyAmount": str(bought)})
    return {**batch, "prices": _written_prices(settlement), "orders": orders}


def _legacy_solution(batch: Document, settlement: Settlement) -> Document:
    orders = {}
    for row in rows_of(batch):
        sold, bought = settlement.executions.get(row.id, (0, 0))
        if not sold:
            continue
        fee = settlement.fee(row.id)
        entry = {**row.entry, "exec_sell_amount": str(sold - fee), "exec_buy_amount": str(bought)}
        if fee:
            entry["exec_fee_amount"] = str(fee)
        orders[row.id] = entry
    return {"prices": _written_prices(settlement), "orders": orders, "amms": {}}


def _engine_solution(batch: Document, settlement: Settlement) -> Document:
    trades = []
    for row in rows_of(batch):
        sold, bought = settlement.executions.get(row.id, (0, 0))
        if not sold:
            continue
        fee = settlement.fee(row.id)
        amount = sold - fee if row.caps_sale else bought
        trade = {"kind": "fulfillment", "order": row.id, "executedAmount": str(amount)}
        if settlement.fees and row.id in settlement.fees:
            trade["fee"] = str(fee)
        trade["executedSellAmount"] = str(sold)
        trade["executedBuyAmount"] = str(bought)
        trades.append(trade)
    if not trades:
        return {"solutions": []}
    return {"solutions": [{"id": 0, "prices": _written_prices(settlement), "trades": trades, "interactions": []}]}


def is_solution(document: object) -> TypeGuard[Solution]:
    return isinstance(document, Mapping) and ("solutions" in document or {"prices", "orders"} <= document.keys())


def read_solution(document: Solution, book: Book, source: str) -> Settlement:
    """Anybody's solution of the book's batch, in any of the layouts. Errors name it by its `source`."""
    try:
        if "solutions" in document:
            return _read_engine(document["solutions"], book)
        if layout_of(document) == "cow-legacy":
            return _read_cow(document, book, _legacy_trades(document, book))
        return _read_gnosis(document, book)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{source}: this is not a whole solution ({type(error).__name__}: {error})") from None


def _read_prices(solution: Solution) -> dict[str, int]:
    return {
        token_name(token): whole_number(price, f"the price of {token}")
        for token, price in solution["prices"].items()
        if price is not None
    }


def _identified_rows(document: Solution, book: Book) -> Iterator[tuple[str, Row]]:
    """Each of a solution's orders, after its id in the batch. One that is not there gets a label that says so."""
    is_legacy = layout_of(document) == "cow-legacy"

    def content(row: Row) -> Row:
        """A Gnosis order may have no id of its own, so it is known by the rest."""
        if is_legacy:
            return row
        return replace(row, id="")

    unclaimed = defaultdict(list)
    for row in rows_of(book.origin.document or document):
        unclaimed[content(row)].append(row.id)
    for row in rows_of(document):
        ids = unclaimed[content(row)]
        if row.id in ids:
            ids.remove(row.id)
            yield row.id, row
        elif ids:
            yield ids.pop(0), row
        else:
            yield f"{row.id} (as the solution states it)", row


def _read_gnosis(document: Solution, book: Book) -> Settlement:
    executions = {}
    for id, row in _identified_rows(document, book):
        sold = whole_number(row.entry.get("execSellAmount", 0), f"execSellAmount of order {id}")
        bought = whole_number(row.entry.get("execBuyAmount", 0), f"execBuyAmount of order {id}")
        if sold or bought:
            executions[id] = Execution(sold, bought)
    return Settlement(_read_prices(document), executions)


class _StatedTrade(NamedTuple):
    """What CoW's contract is given for a trade. Whatever else a solution states is not used."""

    id: str
    amount: object
    fee: object


def _legacy_trades(document: Solution, book: Book) -> Iterator[_StatedTrade]:
    for id, row in _identified_rows(document, book):
        key = "exec_sell_amount" if row.caps_sale else "exec_buy_amount"
        amount = row.entry.get(key)
        if amount not in (None, 0, "0"):
            yield _StatedTrade(id, amount, row.entry.get("exec_fee_amount"))


def _read_engine(solutions: list[Solution], book: Book) -> Settlement:
    if len(solutions) > 1:
        raise InputError(f"it holds {len(solutions)} solutions; check one at a time")
    if not solutions:
        return Settlement({}, {})
    solution = solutions[0]
    ids = {token_name(id): id for id in book.orders}  # like addresses, uids compare without case

    def stated(trade: Mapping[str, object]) -> _StatedTrade:
        uid = token_name(trade["order"])
        return _StatedTrade(ids.get(uid, uid), trade["executedAmount"], trade.get("fee"))

    return _read_cow(solution, book, map(stated, solution["trades"]))


def _read_cow(solution: Solution, book: Book, trades: Iterable[_StatedTrade]) -> Settlement:
    if solution.get("interactions") or solution.get("amms"):
        raise InputError("it trades with liquidity pools, which are outside this mechanism")
    prices = _read_prices(solution)
    executions = {}
    fees = {}
    for id, stated_amount, stated_fee in trades:
        if id in executions:
            raise InputError(f"it executes the order {id} twice")
        if stated_fee is not None:
            fees[id] = whole_number(stated_fee, f"the fee of order {id}")
        amount = whole_number(stated_amount, f"the executed amount of order {id}")
        if id in book.orders:
            executions[id] = executed(book.orders[id], amount, fees.get(id, 0), prices)
        else:
            executions[id] = Execution(amount, amount)  # the audit reports it
    return Settlement(prices, executions, fees)
