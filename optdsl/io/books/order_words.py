"""The words in the cells of an order sheet, as `key` spells them."""

from __future__ import annotations

from collections.abc import Mapping

from optdsl.market.orders import Duration, Side

_BUY = (
    "buy b bid bids buyer buys buytoopen buytoclose buytocover bought long purchase demand kauf kaufen geld achat "
    "acheter compra comprar demanda "
    "acquisto acquista denaro koop kopen aankoop köp köpa покупка купить купля 买 买入 買 買入 買進 買い 매수"
)
_SELL = (
    "sell s ask asks selltoopen selltoclose offer offers seller sells sold short sellshort shortsell sale supply "
    "verkauf verkaufen brief "
    "vente "
    "vendre venta vender venda oferta vendita vendi lettera verkoop verkopen sälj sälja продажа продать 卖 卖出 賣 "
    "賣出 "
    "売 売り 매도"
)
SIDES: Mapping[str, Side] = {**dict.fromkeys(_BUY.split(), "buy"), **dict.fromkeys(_SELL.split(), "sell")}

SIDE_CODES: tuple[Mapping[str, Side], ...] = (
    {"1": "buy", "2": "sell", "5": "sell"},  # FIX; 5 is a short sale
    {"1": "buy", "+1": "buy", "-1": "sell"},
    {"k": "buy", "v": "sell"},
    {"c": "buy", "v": "sell"},
    {"a": "buy", "v": "sell"},
)
"""Codes that mean a side only if the whole column is in one of these sets."""

AT_MARKET = frozenset(
    ["market", "mkt", "marketorder", "atmarket", "markt", "bestens", "billigst", "marché", "aumarché", "mercado"]
) | {"amercado", "mercato", "marknad", "рыночная", "рыночный", "市价", "市價", "成行", "시장가"}
AT_LIMIT = frozenset(
    ["limit", "lmt", "lim", "limitorder", "limite", "límite", "limitada", "limiet", "лимитная", "лимитный"]
) | {"限价", "限價", "指値", "지정가"}
FIX_ORDER_TYPES = {"1": "market", "2": "limit"}

FILL_OR_KILL = frozenset(["fok", "fillorkill"])
ALL_OR_NONE = FILL_OR_KILL | {"aon", "allornone"}
DURATIONS: Mapping[str, Duration] = {
    **dict.fromkeys(("goodtillcancel", "goodtillcancelled", "gtc", "day", "gfd", "gtd", "aon"), "good_till_cancel"),
    **dict.fromkeys(("oneauction", "ioc", "immediateorcancel", "fak", "opg", *FILL_OR_KILL), "one_auction"),
}
FIX_DURATIONS = {"0": "day", "1": "gtc", "2": "opg", "3": "ioc", "4": "fok", "6": "gtd"}

_OPEN = (
    "open new active live working pending submitted accepted resting valid unfilled offen aktiv ouvert actif abierta "
    "abierto activa activo aberta aperto actief öppen активна 未成交 已报 有効 미체결"
)
_CLOSED = (
    "closed cancelled canceled cancel cxl filled fullyfilled executed complete completed done matched rejected expired "
    "deleted withdrawn inactive replaced void storniert gelöscht ausgeführt annulé annulée exécuté cancelada cancelado "
    "anulada ejecutada executada annullato eseguito geannuleerd makulerad отменена снята исполнена 已撤 已撤销 "
    "已撤单 已取消 "
    "已成 已成交 取消 約定 취소 체결"
)
STATUSES = {
    **dict.fromkeys(_OPEN.split(), "open"),
    **dict.fromkeys(("partial", "partiallyfilled", "partfilled", "partlyfilled", "partialfill"), "partly filled"),
    **dict.fromkeys(_CLOSED.split(), "closed"),
}
FIX_STATUSES = {"0": "new", "1": "partial", "2": "filled", "4": "cancelled", "8": "rejected", "c": "expired"}

TRUTH = {
    **dict.fromkeys(("true", "yes", "y", "t", "1", "x"), True),
    **dict.fromkeys(("false", "no", "n", "f", "0"), False),
}

TOTALS = frozenset(
    ["total", "totals", "sum", "subtotal", "grandtotal", "summe", "gesamt", "totale", "totaal", "итого"]
) | {"合计", "合計", "합계"}
