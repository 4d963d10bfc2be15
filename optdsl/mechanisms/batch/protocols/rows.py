"""The orders of a batch or a solution, in any of the protocols' layouts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from optdsl.mechanisms.batch.protocols.settlement import whole_number
from optdsl.mechanisms.batch.protocols.tokens import Document, token_name
from optdsl.util.errors import InputError

_KEYS = ("sellToken", "buyToken", "sellAmount", "buyAmount")
_LEGACY_KEYS = ("sell_token", "buy_token", "sell_amount", "buy_amount")


@dataclass(frozen=True)
class Row:
    """One order as either protocol writes it."""

    id: str
    account: str | None
    sells: str
    buys: str
    sell_amount: int
    buy_amount: int
    caps_sale: bool
    """Whether its size is the amount that it sells, or the amount that it buys."""
    partial: bool
    """Whether it may fill in part."""
    entry: Mapping[str, object] = field(compare=False)


def layout_of(document: Document) -> str:
    """`gnosis`, `cow`, or `cow-legacy`."""
    orders = document.get("orders")
    if isinstance(orders, Mapping):
        return "cow-legacy"
    if "accounts" in document:
        return "gnosis"
    if isinstance(orders, list) and orders and isinstance(orders[0], Mapping) and "accountID" in orders[0]:
        return "gnosis"
    return "cow"


def rows_of(document: Document) -> Iterator[Row]:
    """Each order, with an id of its own. Gnosis may repeat one, and the second is then `id#2`."""
    layout = layout_of(document)
    seen = Counter[str]()
    for number, (key, entry) in enumerate(_entries(document), 1):
        try:
            row = _row(layout, key, entry)
        except KeyError as error:
            raise InputError(f"order number {number}: it has no {error}") from None
        except InputError as error:
            raise InputError(f"order number {number}: {error}") from None

        seen[row.id] += 1
        if seen[row.id] == 1:
            yield row
        elif layout == "gnosis":
            yield replace(row, id=f"{row.id}#{seen[row.id]}")
        else:
            raise InputError(f"order number {number}: its uid {row.id} is repeated")


def _entries(document: Document) -> Iterable[tuple[object, object]]:
    """Each order as it is written, after its key or its place in the list."""
    orders = document["orders"]
    if isinstance(orders, Mapping):
        return orders.items()
    if isinstance(orders, list):
        return enumerate(orders)
    raise InputError("'orders' must be a list")


def _row(layout: str, key: object, entry: object) -> Row:
    if not isinstance(entry, Mapping):
        raise InputError("it is not an object")
    keys = _LEGACY_KEYS if layout == "cow-legacy" else _KEYS
    sells_key, buys_key, sell_amount_key, buy_amount_key = keys
    sells = token_name(entry[sells_key])
    buys = token_name(entry[buys_key])
    sell_amount = whole_number(entry[sell_amount_key], sell_amount_key)
    buy_amount = whole_number(entry[buy_amount_key], buy_amount_key)

    account = None
    if layout == "gnosis":
        account = token_name(entry["accountID"])
        number = entry.get("orderID", entry.get("ID", key))
        id = f"{account}:{number}"
        caps_sale = True
        partial = True
    elif layout == "cow-legacy":
        id = str(key)
        caps_sale = _flag(entry["is_sell_order"], "is_sell_order")
        partial = _flag(entry.get("allow_partial_fill", False), "allow_partial_fill")
    else:
        kind = str(entry["kind"]).lower()
        if kind not in ("sell", "buy"):
            raise InputError(f"its kind must be sell or buy, not {entry['kind']!r}")
        id = str(entry.get("uid", key))
        caps_sale = kind == "sell"
        partial = _flag(entry.get("partiallyFillable", False), "partiallyFillable")
    row = Row(id, account, sells, buys, sell_amount, buy_amount, caps_sale, partial, entry)
    if layout == "cow" and entry.get("executed") is not None:
        return _what_is_left(row, whole_number(entry["executed"], "executed"))
    return row


def _what_is_left(row: Row, executed: int) -> Row:
    """CoW's driver gets whole orders, and hands on the rest of each: its sale rounded down, and its purchase up."""
    size = row.sell_amount if row.caps_sale else row.buy_amount
    if not executed or not size:
        return row
    left = max(size - executed, 0) if row.partial else 0
    return replace(row, sell_amount=row.sell_amount * left // size, buy_amount=-(-row.buy_amount * left // size))


def _flag(value: object, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value
