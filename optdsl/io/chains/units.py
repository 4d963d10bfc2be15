"""Putting the strikes and premiums of one root in the same money, as far as the file or the user says how.

Some vendors write strikes times 1000. Exchanges for crypto quote premiums in the coin, and strikes in dollars.
"""

from collections import defaultdict
from statistics import median

from optdsl.io.chains.quotes import Chain, Market, Quote, all_quotes
from optdsl.io.chains.sense import BidAndAsk, Survey, box_cost, is_flat, refuse_unless_trusted
from optdsl.io.chains.symbols import CRYPTO
from optdsl.io.tables.layouts import Layout
from optdsl.io.tables.sheets import Sheet

_CHEAP_COIN = 20
"""At strikes up to this, a premium under 1 may as well be in dollars."""


def in_one_money(sheet: Sheet, markets: Chain) -> Chain:
    vendor = sheet.layout
    scale = sheet.choices.strike_scale or _strike_scale(sheet, vendor, markets)
    if scale != 1:
        sheet.notes.append(f"The strikes are divided by {scale:g}. --strike-scale 1 reads them as written.")
        markets = {market: _with_strikes_divided(quotes, scale) for market, quotes in markets.items()}

    by_root: dict[str | None, dict[Market, list[Quote]]] = defaultdict(dict)
    for market, quotes in markets.items():
        by_root[market.root][market] = quotes
    converted: dict[Market, list[Quote]] = {}
    for root, root_markets in by_root.items():
        converted.update(_in_cash(sheet, vendor, root or "the underlying", root_markets))
    return converted


def _with_strikes_divided(quotes: list[Quote], scale: float) -> list[Quote]:
    return [quote._replace(strike=quote.strike / scale) for quote in quotes]


def _box_cost(markets: Chain) -> float | None:
    boxes: list[BidAndAsk] = []
    for quotes in markets.values():
        boxes += Survey(quotes).boxes()
    return box_cost(boxes)


def _strike_scale(sheet: Sheet, vendor: Layout, markets: Chain) -> float:
    if sheet.has_own_layout and "strike" in vendor.scales:
        return vendor.scales["strike"]
    if _strikes_are_thousandths(vendor, markets):
        return 1000
    if "strike" in vendor.scales:
        sheet.notes.append(f"The strikes are read as written: they are too small to be {vendor.name}'s times 1000.")
    return 1


def _strikes_are_thousandths(vendor: Layout, markets: Chain) -> bool:
    quotes = all_quotes(markets)
    # No listed strike has a fraction of a tenth of a cent, or is under 25 cents.
    if any(quote.strike % 1 or 0 < quote.strike < 250 for quote in quotes):
        return False
    if _symbols_show_thousandths(quotes) or _spots_show_thousandths(quotes):
        return True
    return "strike" in vendor.scales and _puts_allow_thousandths(quotes) and _box_cost(markets) != 1


def _symbols_show_thousandths(quotes: list[Quote]) -> bool:
    return all(quote.symbol and round(quote.symbol.strike * 1000) == quote.strike for quote in quotes)


def _spots_show_thousandths(quotes: list[Quote]) -> bool:
    """The middle strike is within a factor of about 3 of the underlying's price."""
    ratios = [quote.strike / quote.spot for quote in quotes if quote.spot]
    return bool(ratios) and 300 < median(ratios) < 3000


def _puts_allow_thousandths(quotes: list[Quote]) -> bool:
    """No put is worth more than its strike."""
    too_dear = [quote.bid > quote.strike / 1000 for quote in quotes if quote.kind == "put" and quote.bid]
    return not _mostly(too_dear)


def _mostly(tests: list[bool]) -> bool:
    return 2 * sum(tests) > len(tests)


def _premiums_are_in_coin(vendor: Layout, markets: Chain) -> bool:
    """The numbers decide where they can, and else the names."""
    quotes = all_quotes(markets)
    if _calls_cost_over_a_coin(quotes):
        return False
    middle_strike = median(quote.strike for quote in quotes)
    cost = _box_cost(markets)
    if cost == 1:
        return False
    # In coin a box costs its width over the coin's price, and that is near the strikes.
    if cost and 0.2 < cost * middle_strike < 5:
        return True
    deep_in_coin = _deep_options_are_in_coin(quotes)
    if deep_in_coin:
        return _mostly(deep_in_coin)
    if not _may_be_in_coin(quotes, middle_strike):
        return False
    if vendor.coin is None:
        return middle_strike > _CHEAP_COIN
    return vendor.coin


def _calls_cost_over_a_coin(quotes: list[Quote]) -> bool:
    """A call is worth at most one coin. A tenth of the quotes may be stray."""
    calls = (quote.bid or quote.ask for quote in quotes if quote.kind == "call")
    over_one = [premium > 1 for premium in calls if premium]
    return 10 * sum(over_one) > len(over_one)


def _deep_options_are_in_coin(quotes: list[Quote]) -> list[bool]:
    """For each option deep in the money, whether its ask is in coin. In cash it costs what exercise would pay."""
    in_coin = []
    for quote in quotes:
        if not quote.ask or not quote.spot:
            continue
        payoff = quote.spot - quote.strike
        if quote.kind == "put":
            payoff = -payoff
        if payoff > quote.spot / 20:
            too_cheap_in_cash = quote.ask < payoff / 10
            in_coin.append(too_cheap_in_cash and quote.ask * quote.spot > payoff / 2)
    return in_coin


def _may_be_in_coin(quotes: list[Quote], middle_strike: float) -> bool:
    """Whether the symbols are those of a coin, and no premium is too large to be in it."""
    symbol = quotes[0].symbol
    # Roots like SOL_USDC are settled in a stablecoin.
    if not symbol or symbol.exchange != CRYPTO or "_" in symbol.root:
        return False
    least_spot = middle_strike / 10 or 1  # for the rows that give no spot
    has_premiums = False
    for quote in quotes:
        premium = quote.ask or quote.bid
        if not premium:
            continue
        has_premiums = True
        # A call is worth at most a coin, and a put its strike. Twice that leaves room for a wide ask.
        most = max(1, 2 * quote.strike / (quote.spot or least_spot))
        if premium > most:
            return False
    return has_premiums


def _in_cash(sheet: Sheet, vendor: Layout, root: str, markets: Chain) -> Chain:
    """The markets of one root, with any premiums in coin converted."""
    coin_price = sheet.choices.coin_price
    is_in_coin = vendor.coin if sheet.has_own_layout else None
    if is_in_coin is None and not coin_price:
        is_in_coin = _premiums_are_in_coin(vendor, markets)
    if coin_price:
        rate = f"{coin_price:g}{_implied_price(markets)}"
    elif not is_in_coin:
        if all(map(is_flat, markets.values())):
            sheet.notes.append(
                f"Premiums on {root} hardly change with the strike. Unless all are far out of the money, the units "
                "differ and the profit is false: see --coin-price and --strike-scale."
            )
        return markets
    elif any(quote.spot for quote in all_quotes(markets)):
        rate = "each row's underlying price"
    else:
        refuse_unless_trusted(
            sheet,
            f"the premiums on {root} seem to be in coin, and the strikes in dollars. Give the coin's price"
            f"{_implied_price(markets)} with --coin-price, or name its column with --column underlying_price=HEADER",
        )
        return markets
    sheet.notes.append(f"Premiums on {root} are in coin, and are converted at {rate}.")
    return _converted(sheet, markets, coin_price)


def _implied_price(markets: Chain) -> str:
    """An aside on the coin's price, if the boxes tell it."""
    cost = _box_cost(markets)
    if cost and 0 < cost < 1:
        return f" (the quotes imply about {1 / cost:,.0f})"
    return ""


def _converted(sheet: Sheet, markets: Chain, coin_price: float | None) -> Chain:
    converted: dict[Market, list[Quote]] = {}
    for market, quotes in markets.items():
        for quote in quotes:
            price = coin_price or quote.spot
            if not price:
                sheet.skip("a price in coin with no underlying price", quote.line)
                continue
            bid = quote.bid and quote.bid * price
            ask = quote.ask and quote.ask * price
            converted.setdefault(market, []).append(quote._replace(bid=bid, ask=ask))
    return converted
