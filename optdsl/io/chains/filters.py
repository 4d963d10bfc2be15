"""The markets of a chain that the user asks for. A filter supplies the day, underlying or expiry that a file lacks."""

from collections.abc import Iterable

from optdsl.io.chains.quotes import Chain, Market
from optdsl.io.tables.sheets import Sheet
from optdsl.util.errors import InputError
from optdsl.util.tables import some

_SHOWN_VALUES = 40


def filtered(sheet: Sheet, markets: Chain) -> Chain:
    """Apply --quote-date, --underlying and --expiry."""
    markets = _on_quote_date(sheet, markets)
    markets = _on_underlyings(sheet, markets)
    return _on_expiries(sheet, markets)


def _on_quote_date(sheet: Sheet, markets: Chain) -> Chain:
    day = sheet.choices.quote_date
    if day is None:
        return markets
    days = {market.quote_date for market in markets}
    if not any(days):
        return {market._replace(quote_date=day): quotes for market, quotes in markets.items()}
    if day not in days:
        raise InputError(f"{sheet.source}: no quotes are of {day}; it has {_listed(days)}")
    kept = {market for market in markets if market.quote_date == day}
    return _keep(sheet, markets, kept, "quotes of another day")


def _on_underlyings(sheet: Sheet, markets: Chain) -> Chain:
    underlyings = sheet.choices.underlyings
    if not underlyings:
        return markets
    roots = {market.root for market in markets}
    if len(underlyings) == 1 and roots == {None}:
        return {market._replace(root=underlyings[0]): quotes for market, quotes in markets.items()}
    kept: set[Market] = set()
    for name in underlyings:
        matches = _markets_on(name, markets)
        if not matches:
            raise InputError(f"{sheet.source}: no options on {name!r}; it has {_listed(roots)}")
        kept.update(matches)
    return _keep(sheet, markets, kept, "options on another underlying")


def _markets_on(name: str, markets: Chain) -> list[Market]:
    """The markets with this root, or failing that with this ticker."""
    wanted = _bare_name(name)
    by_root = [market for market in markets if _bare_name(market.root) == wanted]
    if by_root:
        return by_root
    return [market for market, quotes in markets.items() if _bare_name(quotes[0].ticker) == wanted]


def _bare_name(name: str | None) -> str:
    """Vendors mark an index as ^SPX, $SPX or _SPX."""
    return (name or "").upper().lstrip("^$_")


def _on_expiries(sheet: Sheet, markets: Chain) -> Chain:
    expiries = sheet.choices.expiries
    if not expiries:
        return markets
    days = {market.expiry for market in markets}
    if len(expiries) == 1 and not any(days):
        return {market._replace(expiry=expiries[0]): quotes for market, quotes in markets.items()}
    for expiry in expiries:
        if expiry not in days:
            raise InputError(f"{sheet.source}: no options expire on {expiry}; it has {_listed(days)}")
    kept = {market for market in markets if market.expiry in expiries}
    return _keep(sheet, markets, kept, "options with another expiry")


def _keep(sheet: Sheet, markets: Chain, kept: set[Market], reason: str) -> Chain:
    left_out = sum(len(quotes) for market, quotes in markets.items() if market not in kept)
    if left_out:
        sheet.skipped[reason] += left_out
    return {market: quotes for market, quotes in markets.items() if market in kept}


def _listed(values: Iterable[object]) -> str:
    names = sorted(str(value) for value in values if value)
    return some(names, _SHOWN_VALUES) or "none named"
