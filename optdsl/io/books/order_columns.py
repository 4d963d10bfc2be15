"""Which column of an order sheet holds what."""

from __future__ import annotations

from collections.abc import Mapping
from difflib import get_close_matches
from functools import lru_cache

from optdsl.io.books.data_columns import DATA_PREFIX
from optdsl.io.books.order_words import SIDES
from optdsl.io.tables.cells import Cell, trim
from optdsl.io.tables.derived import in_usual_words
from optdsl.io.tables.grids import Row
from optdsl.io.tables.headers import Mapped, describe_columns, key, named_fields, ranks, words
from optdsl.io.tables.layouts import Unclear
from optdsl.io.tables.sheets import Sheet

Columns = dict[str, int]
"""The column of each field."""

# The best spelling comes first.
_VOCABULARY = {
    "id": "id orderid order orderno ordernumber orderref ref clordid",
    "side": "side buysell bs direction action buyorsell",
    "instrument": "instrument symbol contract contractsymbol asset product security ticker token",
    "legs": "legs",
    "type": "type optiontype instrumenttype callput putcall cp right kind",
    "underlying": "underlying underlyingsymbol root",
    "strike": "strike strikeprice",
    "expiry": "expiry expiration expirydate expirationdate maturity",
    "quantity": "quantity qty orderqty shares contracts units size volume amount",
    "limit": "limit limitprice price premium px",
    "against": "against quoteasset",
    "value": "value",
    "account": "account accountid trader",
    "all_or_none": "allornone aon fillorkill fok",
    "min_fill": "minfill",
    "lot": "lot lotsize",
    "duration": "duration tif timeinforce",
    "conditions": "conditions",
}
_SIZES = ("qty", "quantity", "size", "volume", "vol", "amount", "shares", "orders")
_REMAINING = (
    "leavesqty remaining remainingqty remainingquantity remainingsize openqty openquantity unfilled unfilledqty"
)
# People also keep fields of their own under these, so such a column stays in the orders' data too.
_FURTHER = {
    "side": "orderside bidask tradeside cv richtung kaufverkauf seite sens achatvente sentido lado compraventa "
    "compravenda "
    "segno verso richting koopverkoop sida köpsälj направление операция 方向 买卖 买卖方向 買賣 買賣別 売買 売買区分 "
    "매매구분",
    "instrument": "stock isin securityid instrumentid instrumentname scrip item good commodity pair "
    "produkt "
    "wertpapier produit titre instrumento producto valor símbolo activo ativo produto strumento titolo prodotto "
    "инструмент тикер 代码 证券代码 合约 代號 商品 銘柄 銘柄コード 종목 종목코드",
    "quantity": "vol orderquantity ordersize ordervolume lots energy mwh mw kwh kw capacity menge anzahl stück "
    "stückzahl "
    "volumen quantité cantidad quantidade qtd qtde quantità aantal hoeveelheid antal volym количество колво объем "
    "объём "
    "数量 委托数量 數量 株数 注文数量 수량 주문수량",
    "limit": "orderprice lmtprice unitprice bidprice buyprice preis kurs limitpreis prix cours courslimite limite "
    "precio límite preço "
    "prezzo "
    "prijs koers limiet pris цена 价格 委托价格 價格 価格 値段 注文価格 가격 주문가격",
    "account": "participant bidder owner client customer member firm agent user userid traderid konto teilnehmer "
    "compte "
    "cuenta participante agente conta conto rekening счет счёт участник 账户 帳戶 口座 계좌",
    "order_type": "ordertype ordtype pricetype ordertyp orderart typedordre tipodeorden tipodeordem tipoordine "
    "типзаявки "
    "订单类型 注文種別 주문유형",
    "status": "status orderstatus ordstatus state statut état estado situação stato статус состояние 状态 狀態 状態 "
    "상태",
    "period": "",
    "expiry": "exp expdate",
    "sell_limit": "askprice offerprice sellprice",
    "buy_quantity": " ".join(side + size for side in ("buy", "bid") for size in _SIZES)
    + " buy buys bids demand quantitydemanded 买量 買量",
    "sell_quantity": " ".join(side + size for side in ("sell", "ask", "offer") for size in _SIZES)
    + " sell sells asks offers supply quantitysupplied 卖量 賣量",
}
FIELDS = tuple({**_VOCABULARY, **_FURTHER})
_OWN_SPELLINGS = ranks(_VOCABULARY)
_SPELLINGS = {field: f"{_VOCABULARY.get(field, '')} {_FURTHER.get(field, '')}" for field in FIELDS}
# What is left of an order counts before its first size, and `amount` last, since it may be money.
_SPELLINGS["quantity"] = f"{_REMAINING} {_SPELLINGS['quantity']} amount"
# Beside this, `product` is a kind of account.
_SPELLINGS["instrument"] = f"tradingsymbol {_SPELLINGS['instrument']}"
_RANKS = ranks(_SPELLINGS)
_LADDER = ("buy_quantity", "sell_quantity")

CURRENCIES = frozenset(["eur", "euro", "euros", "usd", "gbp", "chf", "jpy", "inr", "cny", "rmb", "aud", "cad", "sek"])
_UNITS = CURRENCIES | {"ct", "cent", "cents", "mw", "mwh", "kw", "kwh", "gw", "gwh", "kg", "t", "tonnes", "pcs"}
_UNITS |= {"shares", "share", "units", "unit", "lots", "btc", "eth", "usdt", "per", "in", "m", "k", "wh", "w"}
_MISSPELT = 0.82
"""A header that is this much like a field's name is taken for a misspelling of it."""


@lru_cache(maxsize=4096)
def spelling_of(header: Cell) -> str:
    """A header's key. That of a size or a price may end in a unit, as `price_eur_mwh` does."""
    parts = list(words(header))
    while len(parts) > 1 and "".join(parts) not in _RANKS and parts[-1] in _UNITS:
        parts.pop()
    bare = "".join(parts)
    if _RANKS.get(bare, {}).keys() & {"quantity", "limit", "sell_limit", *_LADDER}:
        return bare
    return key(header)


def fields_in(row: Row, mapped: Mapped) -> set[str]:
    """The fields that this row would give as a header."""
    found = named_fields(row, mapped)
    for cell in row:
        if isinstance(cell, str):
            found.update(_RANKS.get(spelling_of(cell), ()))
    return found


def missing(fields: set[str]) -> list[str]:
    """What a table with these fields lacks to be an order sheet."""
    needed = ["limit"] if fields.issuperset(_LADDER) else ["side", "limit"]
    return [field for field in needed if field not in fields]


def best_headers(header: Row) -> dict[str, str]:
    """The header that each field would take."""
    found: dict[str, str] = {}
    for column, field in candidates(header):
        if trim(header[column]) not in found.values():
            found.setdefault(field, trim(header[column]))
    return found


def columns_of(sheet: Sheet) -> Columns:
    """The column of each field: the one that the user names, or else the one with its best spelling."""
    columns = {field: named[0] for field, named in sheet.named.items()}
    for column, field in candidates(sheet.written_header):
        if column in columns.values() or column in sheet.ignored or field in sheet.named:
            continue
        first = columns.setdefault(field, column)
        same_header = key(sheet.header[first]) == key(sheet.header[column])
        if same_header and sheet.columns[first] != sheet.columns[column]:
            raise Unclear(
                f"{sheet.source}: columns {first + 1} and {column + 1} could each be the {field}. "
                f"Choose one, as in --column {field}={column + 1}"
            )

    if "side" not in columns and not columns.keys() >= set(_LADDER):
        _find_side(sheet, columns)
    if "side" in columns:  # so it is no ladder
        columns = {field: column for field, column in columns.items() if field not in _LADDER}
    if "sell_limit" not in sheet.named and not _has_a_price_for_buying(sheet, columns):
        columns.pop("sell_limit", None)
    _refuse_misspellings(sheet, columns)
    for field in missing(set(columns)):
        raise Unclear(
            f"{sheet.source}: the order sheet has no {field} column; {describe_columns(sheet.written_header)}. "
            f"Name it with --column {field}=HEADER"
        )
    return columns


def has_remainder(sheet: Sheet, columns: Columns) -> bool:
    """Whether the quantity is what is left of each order."""
    return "quantity" in columns and spelling_of(sheet.header[columns["quantity"]]) in _REMAINING.split()


def is_also_data(sheet: Sheet, field: str, column: int) -> bool:
    """Whether a column that gives a field stays in the orders' data too."""
    return field not in sheet.named and key(sheet.header[column]) not in _OWN_SPELLINGS


def candidates(header: Row) -> list[tuple[int, str]]:
    """Each column with each field that it may be, the best spellings first."""
    ranked = []
    for column, name in enumerate(header):
        if DATA_PREFIX.match(trim(name)):
            continue
        for field, rank in _RANKS.get(spelling_of(name), {}).items():
            ranked.append((rank, column, field))
    return [(column, field) for _, column, field in sorted(ranked)]


def _has_a_price_for_buying(sheet: Sheet, columns: Columns) -> bool:
    return "limit" in columns and key(sheet.header[columns["limit"]]).startswith(("bid", "buy"))


def _find_side(sheet: Sheet, columns: Columns) -> None:
    """A column of nothing but buys and sells is the side, under any header. `Type` often is."""
    named = {column for named_columns in sheet.named.values() for column in named_columns}
    for column in range(len(sheet.written_header)):
        sample = in_usual_words(sheet, "side", sheet.sample(column))
        if column not in named | sheet.ignored and sample and all(key(cell) in SIDES for cell in sample):
            for field in [field for field, its_column in columns.items() if its_column == column]:
                del columns[field]
            columns["side"] = column
            return


def _refuse_misspellings(sheet: Sheet, columns: Mapping[str, int]) -> None:
    """A header that is nearly a field is an error, as a misspelt key is in a book."""
    absent = {key(field): field for field in _VOCABULARY if field not in columns}
    for column, header in enumerate(sheet.written_header):
        if column in columns.values() or column in sheet.ignored or key(header) in _RANKS or DATA_PREFIX.match(header):
            continue
        close = get_close_matches(key(header), absent, n=1, cutoff=_MISSPELT)
        if close and sheet.sample(column):
            field = absent[close[0]]
            raise Unclear(
                f"{sheet.source}: unknown column {header!r}. If it is the {field}, give --column {field}={header}. "
                f"If it is your own, call it data.{header}"
            )
