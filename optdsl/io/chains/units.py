"""Putting the strikes and premiums of one root in the same money, as far as the file or the user says how."""

from collections.abc import Mapping
from statistics import median

from optdsl.io.chains.rows import Market, Quote
from optdsl.io.chains.sense import Survey, box_cost, is_flat
from optdsl.io.chains.symbols import CRYPTO
from optdsl.io.chains.vendors import Vendor, vendor_of
from optdsl.io.tables.sheets import Sheet
from optdsl.util.errors import InputError

Chain = Mapping[Market, list[Quote]]


def in_one_money(sheet: Sheet, markets: Chain) -> Chain:
    vendor = vendor_of(tuple(sheet.header))
    scale = sheet.choices.strike_scale or _strike_scale(sheet, vendor, markets)
    if scale != 1:
        sheet.notes.append(f"The strikes are divided by {scale:g}. --strike-scale 1 reads them as written.")
        markets = {market: [q._replace(strike=q.strike / scale) for q in rows] for market, rows in markets.items()}
    roots: dict[str | None, dict[Market, list[Quote]]] = {}
    for market, rows in markets.items():
        roots.setdefault(market.root, {})[market] = rows
    return {market: rows for own in roots.values() for market, rows in _in_cash(sheet, vendor, own).items()}


def doubt(sheet: Sheet, fault: str) -> None:
    """Refuse the file, unless the user vouches for it."""
    if not sheet.choices.trust_quotes:
        raise InputError(f"{sheet.source}: {fault}. --trust-quotes reads the quotes as they are")
    sheet.notes.append(f"The quotes are taken on trust, though {fault}.")


def _cost(markets: Chain) -> float | None:
    return box_cost([box for rows in markets.values() for box in Survey(rows).boxes()])


def _strike_scale(sheet: Sheet, vendor: Vendor, markets: Chain) -> int:
    quotes = [quote for rows in markets.values() for quote in rows]
    # No listed strike has a tenth of a cent or is under 25 cents.
    if not any(q.strike % 1 or 0 < q.strike < 250 for q in quotes):
        if all(q.symbol and round(q.symbol.strike * 1000) == q.strike for q in quotes):
            return 1000
        ratios = [q.strike / q.spot for q in quotes if q.spot]
        if ratios and 300 < median(ratios) < 3000:
            return 1000
        if vendor.thousandths:
            # No put is worth more than its strike.
            dear = [q.prices[0] > q.strike / 1000 for q in quotes if q.kind == "put" and q.prices[0]]
            if 2 * sum(dear) <= len(dear) and _cost(markets) != 1:
                return 1000
    if vendor.thousandths:
        sheet.notes.append(f"The strikes are read as written: they are too small to be {vendor.name}'s times 1000.")
    return 1


def _in_coin(vendor: Vendor, markets: Chain) -> bool:
    """The numbers decide where they can, and else the names."""
    quotes = [quote for rows in markets.values() for quote in rows]
    # A call is worth at most one coin.
    bids = [q.prices[0] or q.prices[1] for q in quotes if q.kind == "call" and any(q.prices[:2])]
    if 10 * sum(bid > 1 for bid in bids if bid) > len(bids):
        return False
    strike = median(q.strike for q in quotes)
    cost = _cost(markets)
    if cost == 1:
        return False
    # In coin a box costs its width over the coin's price, and that is near the strikes.
    if cost and 0.2 < cost * strike < 5:
        return True
    # Without boxes, the options deep in the money tell: in cash they cost what exercise would pay.
    asks = ((q.prices[1], q.spot, q.strike, q.kind) for q in quotes)
    payoffs = ((ask, spot, spot - k if kind == "call" else k - spot) for ask, spot, k, kind in asks if ask and spot)
    deep = [ask < payoff / 10 and ask * spot > payoff / 2 for ask, spot, payoff in payoffs if payoff > spot / 20]
    if deep:
        return 2 * sum(deep) > len(deep)
    first = quotes[0]
    premiums = [(price, q) for q in quotes if (price := q.prices[1] or q.prices[0])]
    # Roots like SOL_USDC are settled in a stablecoin.
    if not premiums or not first.symbol or first.symbol.exchange != CRYPTO or "_" in first.symbol.root:
        return False
    if any(price > max(1, 2 * q.strike / (q.spot or strike / 10 or 1)) for price, q in premiums):
        return False
    if vendor.coin is None:
        return strike > 20
    return vendor.coin


def _in_cash(sheet: Sheet, vendor: Vendor, markets: Chain) -> Chain:
    given = sheet.choices.coin_price
    name = next(iter(markets)).root or "the underlying"
    if not given and not _in_coin(vendor, markets):
        if all(is_flat(rows) for rows in markets.values()):
            sheet.notes.append(
                f"Premiums on {name} hardly change with the strike. Unless all are far out of the money, the units "
                "differ and the profit is false: see --coin-price and --strike-scale."
            )
        return markets
    cost = _cost(markets)
    implied = f" (the quotes imply about {1 / cost:,.0f})" if cost and 0 < cost < 1 else ""
    if not given and not any(quote.spot for rows in markets.values() for quote in rows):
        doubt(
            sheet,
            f"the premiums on {name} seem to be in coin, and the strikes in dollars. Give the coin's price{implied} "
            "with --coin-price, or name its column with --column underlying_price=HEADER",
        )
        return markets
    at = f"{given:g}{implied}" if given else "each row's underlying price"
    sheet.notes.append(f"Premiums on {name} are in coin, and are converted at {at}.")
    converted: dict[Market, list[Quote]] = {}
    for market, rows in markets.items():
        for quote in rows:
            spot = given or quote.spot
            if spot:
                bid, ask, bid_size, ask_size = quote.prices
                prices = (bid and bid * spot, ask and ask * spot, bid_size, ask_size)
                converted.setdefault(market, []).append(quote._replace(prices=prices))
            else:
                sheet.skip("a price in coin with no underlying price", quote.line)
    return converted
