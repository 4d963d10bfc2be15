"""Token batches of Gnosis Protocol v1 and CoW Protocol, as books."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sized
from fractions import Fraction

from optdsl.market.book import Book
from optdsl.market.conditions import AllOrNone
from optdsl.market.instruments import Asset
from optdsl.market.listings import Origin
from optdsl.market.orders import Order, Side
from optdsl.mechanisms.batch.protocols.gnosis import FEE_TOKEN_PRICE, LEAST, MOST_ORDERS
from optdsl.mechanisms.batch.protocols.rows import Row, layout_of, rows_of
from optdsl.mechanisms.batch.protocols.settlement import whole_number
from optdsl.mechanisms.batch.protocols.tokens import (
    Document,
    denominations,
    hint_of,
    hints_in,
    native_prices,
    stated,
    token_name,
)
from optdsl.util.errors import InputError, naming
from optdsl.util.numbers import Number

_Balances = Mapping[str, Mapping[str, int]]
"""What each account holds of each token."""
_NOTHING: tuple[object, ...] = (None, False, "0", "", [], {})
_UNHONOURED = {
    ("feePolicies", "protocolFees"): "no protocol fee is taken, so a trade may miss its limit once it is",
    ("feeAmount",): "no fee is taken",
    ("executedSellAmount", "executedBuyAmount"): "each order is read at its whole size",
    ("preInteractions", "postInteractions"): "the settlement has no hooks",
    ("flashloanHint", "wrapper", "wrappers"): "the settlement has no flash loan or wrapper",
    ("mandatory",): "such an order may be left out",
}


def read_batch(document: Document, source: str) -> Book:
    """The book of a batch in any of the layouts. Errors name it by its `source`."""
    with naming(source):
        if layout_of(document) == "gnosis":
            return _gnosis_book(document)
        return _cow_book(document)


def _gnosis_book(document: Document) -> Book:
    rows, skipped = _usable_rows(document, priced=())
    current, previous = _hints(document)
    fee = _object(document, "fee")
    reference = token_name(fee.get("token", document.get("refToken")))
    hints = {**_relative(previous, reference), **_relative(current, reference), reference: 1.0}

    ratio = fee.get("ratio", 0)
    if isinstance(ratio, str):
        ratio = hint_of(ratio) or 0
    book = Book("batch", protocol="gnosis", reference=reference, fee=ratio)
    book = book.copy(max_orders=MOST_ORDERS, min_amount=LEAST, min_price=LEAST / FEE_TOKEN_PRICE)

    balances = _balances(document)
    funded = _funded(rows, balances)
    if len(funded) < len(rows):
        skipped["orders with no funds"] = len(rows) - len(funded)
    assets = _declare_tokens(book, funded, reference, hints)
    _add_orders(book, funded, assets)
    accounts = {row.account for row in funded}
    book.balances = {account: _only(assets, held) for account, held in balances.items() if account in accounts}
    book.origin = Origin(skipped=skipped, document=document, denominations=denominations(document))
    return book


def _cow_book(document: Document) -> Book:
    native = native_prices(document)
    rows, skipped = _usable_rows(document, priced=native)
    hints, _ = _hints(document)
    reference = _most_traded(rows, hints)
    book = Book("batch", protocol="cow", reference=reference)
    _add_orders(book, rows, _declare_tokens(book, rows, reference, hints))

    notes = []
    if not native:
        notes.append("No token has a reference price, so the protocol could not score a solution.")
    pools = document.get("liquidity") or document.get("amms")
    if isinstance(pools, Sized) and pools:
        notes.append(f"{len(pools)} liquidity pools are outside this mechanism, and were ignored.")
    book.origin = Origin(
        skipped=skipped,
        notes=tuple(notes),
        document=document,
        denominations=denominations(document),
        warnings=tuple(_unhonoured(rows)),
    )
    return book


def _unhonoured(rows: list[Row]) -> Iterator[str]:
    """A warning for each key of an order that would change the settlement, and is not read."""
    for keys, consequence in _UNHONOURED.items():
        stating = [row for row in rows if any(row.entry.get(key) not in _NOTHING for key in keys)]
        if stating:
            key = next(key for key in keys if stating[0].entry.get(key) not in _NOTHING)
            yield f"`{key}` is set on {len(stating)} of the {len(rows)} orders, and is not honoured: {consequence}."


def _usable_rows(document: Document, priced: Collection[str]) -> tuple[list[Row], dict[str, int]]:
    """The orders that can trade, and how many cannot for each reason. If any token is `priced`, each must buy one."""
    rows = []
    skipped = Counter[str]()
    for row in rows_of(document):
        if row.sells == row.buys:
            skipped["orders with the same token on both sides"] += 1
        elif not row.sell_amount or not (row.caps_sale or row.buy_amount):
            skipped["orders of zero size"] += 1
        elif priced and row.buys not in priced:
            skipped["orders that cannot be scored, as what they buy has no reference price"] += 1
        else:
            rows.append(row)
    return rows, dict(skipped)


def _most_traded(rows: list[Row], hints: Mapping[str, float]) -> str:
    """The token that is in the most orders, among those with a hint if there are any. Of equals, the first by name."""
    counts = Counter(row.sells for row in rows)
    counts.update(row.buys for row in rows)
    return max(sorted(counts), key=lambda token: (token in hints, counts[token]), default="none")


def _declare_tokens(book: Book, rows: list[Row], reference: str, hints: Mapping[str, float]) -> dict[str, Asset]:
    """Declare the reference token, and then the others by name. A hint becomes a previous price."""
    traded = {row.sells for row in rows} | {row.buys for row in rows}
    assets = {token: Asset(token) for token in (reference, *sorted(traded))}
    for token, asset in assets.items():
        previous = None
        if token != reference and token in hints and reference in hints:
            previous = hints[token] / hints[reference]
        book.declare(asset, previous=previous)
    return assets


def _add_orders(book: Book, rows: list[Row], assets: Mapping[str, Asset]) -> None:
    """An order's instrument is the token whose amount it caps."""
    legs = {token: ((asset, 1),) for token, asset in assets.items()}
    for row in rows:
        if row.caps_sale:
            side: Side = "sell"
            instrument = row.sells
            against = row.buys
            quantity = row.sell_amount
            limit = Fraction(row.buy_amount, quantity)
        else:
            side = "buy"
            instrument = row.buys
            against = row.sells
            quantity = row.buy_amount
            limit = Fraction(row.sell_amount, quantity)
        conditions = () if row.partial else (AllOrNone(),)
        book.add(Order(row.id, side, legs[instrument], quantity, limit, legs[against], False, row.account, conditions))


def _object(document: Document, key: str) -> Mapping[str, object]:
    value = document.get(key) or {}
    if not isinstance(value, Mapping):
        raise InputError(f"{key!r} must be an object")
    return value


def _hints(document: Document) -> tuple[dict[str, float], dict[str, float]]:
    """Prices for a unit of each token: the batch's own, and those of the batch before. Each set has its own scale."""
    current = stated(document, "externalPrice", "referencePrice", "external_price")
    previous = _object(document, "pricesPrev")
    return hints_in(current), hints_in(previous)


def _relative(hints: Mapping[str, float], fee_token: str) -> dict[str, float]:
    """Gnosis's hints in the fee token. If they leave that out, they are on the contract's scale."""
    scale = hints.get(fee_token, float(FEE_TOKEN_PRICE))
    return {token: hint / scale for token, hint in hints.items()}


def _balances(document: Document) -> _Balances:
    accounts = _object(document, "accounts")
    balances = {}
    for account in accounts:
        name = token_name(account)
        balances[name] = {
            token_name(token): whole_number(units, f"what {account} holds of {token}")
            for token, units in _object(accounts, account).items()
        }
    return balances


def _only(tokens: Collection[str], held: Mapping[str, int]) -> dict[str, Number]:
    return {token: units for token, units in held.items() if token in tokens}


def _funded(rows: list[Row], balances: _Balances) -> list[Row]:
    """An order has funds if its account holds what it sells, or can buy that with another funded order."""
    leads_to = defaultdict(set)
    for row in rows:
        leads_to[row.account, row.sells].add((row.account, row.buys))

    # A purse is an account and a token.
    queue: list[tuple[str | None, str]] = []
    for account, held in balances.items():
        queue += [(account, token) for token, units in held.items() if units]
    reached = set(queue)
    for purse in queue:  # it grows on the way
        queue += leads_to[purse] - reached
        reached |= leads_to[purse]
    return [row for row in rows if (row.account, row.sells) in reached]
