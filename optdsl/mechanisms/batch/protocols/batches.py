"""Token batches of Gnosis Protocol v1 and CoW Protocol, as books."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, field, replace
from fractions import Fraction

from optdsl.market.book import Book, Origin
from optdsl.market.conditions import AllOrNone
from optdsl.market.instruments import Asset
from optdsl.market.orders import Order, Side
from optdsl.mechanisms.batch.protocols.gnosis import FEE_TOKEN_PRICE, LEAST, MOST_ORDERS
from optdsl.mechanisms.batch.protocols.settlement import whole_number
from optdsl.mechanisms.batch.protocols.tokens import denominations, hint_of, native_prices, stated, token_name
from optdsl.util.errors import InputError, naming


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
    partial: bool
    entry: Mapping[str, object] = field(compare=False)


def layout_of(document: Mapping[str, object]) -> str:
    """`gnosis`, `cow`, or `cow-legacy`."""
    orders = document.get("orders")
    if isinstance(orders, Mapping):
        return "cow-legacy"
    first = orders[0] if isinstance(orders, list) and orders and isinstance(orders[0], Mapping) else {}
    if "accounts" in document or "accountID" in first:
        return "gnosis"
    return "cow"


def rows_of(document: Mapping[str, object]) -> Iterator[Row]:
    layout = layout_of(document)
    orders = document["orders"]
    seen = Counter[str]()
    if not isinstance(orders, list | Mapping):
        raise InputError("'orders' must be a list")
    for number, (key, entry) in enumerate(orders.items() if isinstance(orders, Mapping) else enumerate(orders), 1):
        try:
            if not isinstance(entry, Mapping):
                raise InputError("it is not an object")
            row = _row(layout, key, entry)
        except (InputError, KeyError) as error:
            problem = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"order number {number}: {problem}") from None
        seen[row.id] += 1
        if seen[row.id] > 1 and layout != "gnosis":
            raise InputError(f"order number {number}: its uid {row.id} is repeated")
        yield row if seen[row.id] == 1 else replace(row, id=f"{row.id}#{seen[row.id]}")


def _row(layout: str, key: object, entry: Mapping[str, object]) -> Row:
    keys = ("sellToken", "buyToken", "sellAmount", "buyAmount")
    if layout == "cow-legacy":
        keys = ("sell_token", "buy_token", "sell_amount", "buy_amount")
    sells, buys = (token_name(entry[k]) for k in keys[:2])
    sell_amount, buy_amount = (whole_number(entry[k], k) for k in keys[2:])
    trade = sells, buys, sell_amount, buy_amount

    def flag(name: str, default: bool | None = None) -> bool:
        value = entry[name] if default is None else entry.get(name, default)
        if not isinstance(value, bool):
            raise InputError(f"{name} must be true or false, not {value!r}")
        return value

    if layout == "gnosis":
        account = token_name(entry["accountID"])
        return Row(f"{account}:{entry.get('orderID', entry.get('ID', key))}", account, *trade, True, True, entry)
    if layout == "cow-legacy":
        return Row(str(key), None, *trade, flag("is_sell_order"), flag("allow_partial_fill", False), entry)
    kind = str(entry["kind"]).lower()
    if kind not in ("sell", "buy"):
        raise InputError(f"its kind must be sell or buy, not {entry['kind']!r}")
    return Row(str(entry.get("uid", key)), None, *trade, kind == "sell", flag("partiallyFillable", False), entry)


def read_batch(document: Mapping[str, object], source: str) -> Book:
    with naming(source):
        return _book(document)


def _book(document: Mapping[str, object]) -> Book:
    gnosis = layout_of(document) == "gnosis"
    skipped = Counter[str]()
    notes = []
    rows = []
    native = {} if gnosis else native_prices(document)
    for row in rows_of(document):
        if row.sells == row.buys:
            skipped["orders with the same token on both sides"] += 1
        elif not row.sell_amount or not (row.caps_sale or row.buy_amount):
            skipped["orders of zero size"] += 1
        elif native and row.buys not in native:
            skipped["orders that cannot be scored, as what they buy has no reference price"] += 1
        else:
            rows.append(row)
    hints = _hints(document)
    if gnosis:
        fee = _object(document, "fee")
        reference = token_name(fee.get("token", document.get("refToken")))
        ratio = fee.get("ratio", 0)
        if isinstance(ratio, str):
            ratio = hint_of(ratio) or 0
        book = Book("batch", protocol="gnosis", reference=reference, fee=ratio)
        book = book.copy(max_orders=MOST_ORDERS, min_amount=LEAST, min_price=LEAST / FEE_TOKEN_PRICE)
        balances = _balances(document)
        funded = _funded(rows, balances)
        if len(funded) < len(rows):
            skipped["orders with no funds"] = len(rows) - len(funded)
        rows = funded
    else:
        counts = Counter(token for row in rows for token in (row.sells, row.buys))
        reference = max(sorted(counts), key=lambda token: (token in hints, counts[token]), default="none")
        book = Book("batch", protocol="cow", reference=reference)
        if not native:
            notes.append("No token has a reference price, so the protocol could not score a solution.")
        pools = document.get("liquidity") or document.get("amms")
        if isinstance(pools, Sized) and pools:
            notes.append(f"{len(pools)} liquidity pools are outside this mechanism, and were ignored.")
    assets = {token: Asset(token) for token in (reference, *sorted({t for row in rows for t in (row.sells, row.buys)}))}
    for token, asset in assets.items():
        known = token in hints and reference in hints and token != reference
        book.declare(asset, previous=hints[token] / hints[reference] if known else None)
    for row in rows:
        mine, other = (row.sells, row.buys) if row.caps_sale else (row.buys, row.sells)
        size, price = (row.sell_amount, row.buy_amount) if row.caps_sale else (row.buy_amount, row.sell_amount)
        side: Side = "sell" if row.caps_sale else "buy"
        conditions = () if row.partial else (AllOrNone(),)
        legs = ((assets[mine], 1),)
        against = ((assets[other], 1),)
        book.add(Order(row.id, side, legs, size, Fraction(price, size), against, False, row.account, conditions))
    if gnosis:
        accounts = {row.account for row in rows}
        book.balances = {
            a: {t: n for t, n in held.items() if t in assets} for a, held in balances.items() if a in accounts
        }
    book.origin = Origin(
        skipped=dict(skipped), notes=tuple(notes), document=document, denominations=denominations(document)
    )
    return book


def _object(document: Mapping[str, object], key: str) -> Mapping[str, object]:
    value = document.get(key) or {}
    if not isinstance(value, Mapping):
        raise InputError(f"{key!r} must be an object")
    return value


def _hints(document: Mapping[str, object]) -> dict[str, float]:
    """Prices for a unit of each token, on any one scale."""
    own = stated(document, "externalPrice", "referencePrice", "external_price")
    sources = [
        {token_name(t): h for t, x in source.items() if (h := hint_of(x))}
        for source in (own, _object(document, "pricesPrev"))
    ]
    if layout_of(document) != "gnosis":
        return sources[0]
    reference = token_name(_object(document, "fee").get("token", document.get("refToken")))
    scaled = [{token: hint / source.get(reference, 1e18) for token, hint in source.items()} for source in sources]
    return {**scaled[1], **scaled[0], reference: 1.0}


def _balances(document: Mapping[str, object]) -> dict[str, dict[str, int]]:
    accounts = _object(document, "accounts")
    return {
        token_name(account): {
            token_name(token): whole_number(units, f"what {account} holds of {token}")
            for token, units in _object(accounts, account).items()
        }
        for account in accounts
    }


def _funded(rows: list[Row], balances: Mapping[str, Mapping[str, int]]) -> list[Row]:
    """An order has funds if its account holds what it sells, or can buy that with another funded order."""
    leads_to = defaultdict(set)
    for row in rows:
        leads_to[row.account, row.sells].add((row.account, row.buys))
    queue: list[tuple[str | None, str]] = [
        (account, token) for account, held in balances.items() for token, units in held.items() if units
    ]
    reached = set(queue)
    for purse in queue:
        queue += leads_to[purse] - reached
        reached |= leads_to[purse]
    return [row for row in rows if (row.account, row.sells) in reached]
