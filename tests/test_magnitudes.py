"""Small books whose sizes and prices lie many powers of ten apart, against enumeration in fractions.

Hypothesis takes its seed from a test's source, so any edit to the body of a test gives it other books.
"""

import statistics
from fractions import Fraction

import exact
from exact import Bid
from hypothesis import assume, given
from hypothesis import strategies as st

import optdsl as od

TEN = Fraction(10)


@st.composite
def sizes(draw, count):
    """From 1e-3 to 1e12, in a few tiers, so that large orders meet each other as well as small ones."""
    powers = draw(st.lists(st.integers(-3, 11), min_size=1, max_size=3))
    digits = st.sampled_from([1, 1, 2, 3, 5, 10, Fraction(37, 10)])
    drawn = []
    for _ in range(count):
        digit = draw(digits)
        power = draw(st.sampled_from(powers))
        drawn.append(digit * TEN**power)
    return drawn


@st.composite
def limits(draw, sign, fair, unit):
    """Mostly within a few cents of the fair price; sometimes a stub, or an order that takes almost any price."""
    kind = draw(st.integers(0, 11))
    if kind > 9:
        generous = kind == 11
        buys = sign > 0
        if generous != buys:
            return unit / 100
        highest_power = 9 if generous else 14
        return unit * TEN ** draw(st.integers(3, highest_power))
    step = draw(st.sampled_from([Fraction(1, 100), 1]))
    return fair + sign * unit * step * draw(st.integers(-3, 6))


@st.composite
def markets(draw, most=7):
    """Orders on one or two assets, whose prices are of any size, and perhaps on the spread between them."""
    units = {"A": TEN ** draw(st.integers(-5, 4))}
    if draw(st.booleans()):
        alike = draw(st.booleans())
        power = 0 if alike else draw(st.integers(-2, 2))
        units["B"] = TEN**power * units["A"]
    shapes = [{asset: 1} for asset in units]
    if units.get("B") == units["A"]:
        shapes.append({"A": 1, "B": -1})

    count = draw(st.integers(2, most))
    bids = []
    for k, size in enumerate(draw(sizes(count))):
        legs = draw(st.sampled_from(shapes))
        sign = (-1) ** k
        fair = 100 * sum(weight * units[asset] for asset, weight in legs.items())
        limit = draw(limits(sign, fair, units[min(legs)]))
        whole = draw(st.integers(0, 3)) == 3
        bids.append(Bid(f"o{k}", sign, legs, limit, size, whole))
    return bids, units


def place(book, bids):
    in_range(bids)
    for bid in bids:
        conditions = [od.AllOrNone()] if bid.whole else []
        side = "buy" if bid.sign > 0 else "sell"
        book.place(side, bid.legs, limit=float(bid.limit), quantity=float(bid.size), id=bid.id, conditions=conditions)
    return book


def in_range(bids):
    """Skip a book whose limits are past the range that the manual states."""
    magnitudes = [abs(bid.limit) for bid in bids if bid.limit]
    usual = statistics.median_high(magnitudes or [1])
    for bid in bids:
        power = 9 if bid.sign * bid.limit > 0 else 15
        assume(abs(bid.limit) <= usual * 10**power)


def assert_fills_are_best(result, bids, optimum):
    """Each fill is one of a best clearing, to a millionth of its own size, and to the last place of the largest."""
    assert result.status == "optimal"
    last_place = Fraction(max(result.fills.values())) / 2**51
    smallest = min(bid.size for bid in bids)
    for k, bid in enumerate(bids):
        low, high = optimum.fill_range(k)
        room = min(bid.size, max(high, smallest)) / 10**6 + last_place
        assert low - room <= result.fills[bid.id] <= high + room, (bid.id, float(low), float(high), result.fills)


@given(markets(), st.sampled_from(["marginal", "pay_as_bid"]))
def test_welfare(market, pricing):
    bids, _ = market
    assert_fills_are_best(od.clear(place(od.Book("welfare", pricing=pricing), bids)), bids, exact.welfare(bids))


@given(markets(), st.integers(-3, 3))
def test_welfare_in_lots(market, power):
    lot = TEN**power
    bids = [bid._replace(whole=False) for bid in market[0] if list(bid.legs) == ["A"]]
    result = od.clear(place(od.Book("welfare", lot=float(lot), pricing="pay_as_bid"), bids))
    # On one asset, an LP's fills are whole lots if the sizes are.
    floored = [bid._replace(size=bid.size // lot * lot) for bid in bids]
    assume(floored and all(bid.size for bid in floored))
    assert_fills_are_best(result, floored, exact.welfare(floored))


@given(markets(most=5))
def test_vcg_payments(market):
    bids, _ = market
    result = od.clear(place(od.Book("welfare", pricing="vcg"), bids))
    most = exact.welfare(bids).values[0]
    dearest = max(abs(bid.limit) for bid in bids if result.fills[bid.id]) if result.trades else 0
    for bid in bids:
        added = most - exact.welfare([other for other in bids if other is not bid]).values[0]
        fill = Fraction(result.fills[bid.id])
        room = (fill / 10**6 + Fraction(max(result.fills.values())) / 2**50) * dearest
        assert abs(result.payments.get(bid.id, 0) - (bid.sign * bid.limit * fill - added)) <= room, bid.id


@given(markets(most=6), st.sampled_from(["default", "default", "paper"]), st.integers(90, 110))
def test_auction(market, formulation, previous):
    bids, units = market
    epsilon = min(units.values()) / 1000
    highest = {asset: 1000 * unit for asset, unit in units.items()}
    optimum = exact.auction(bids, highest, epsilon)
    assume(optimum)
    book = od.Book("auction", epsilon=float(epsilon))
    for asset, unit in units.items():
        book.declare(asset, bounds=(0, float(highest[asset])), previous=float(previous * unit))
    result = od.clear(place(book, bids), formulation=formulation)
    assert not result.relaxed
    assert_fills_are_best(result, bids, optimum)

    if all(len(bid.legs) == 1 for bid in bids):
        for k, asset in enumerate(sorted(units)):
            aim = previous * units[asset]
            ranges = [prices.range_of(exact.unit(len(units), k)) for _, prices in optimum.faces]
            nearest = min(abs(min(max(aim, low), high) - aim) for low, high in ranges)
            assert abs(abs(result.prices[asset] - aim) - nearest) <= epsilon / 100, asset


@given(markets(most=6), st.sampled_from([{}, {"tick": Fraction(1, 100)}]), st.booleans())
def test_auction_without_bounds(market, terms, has_epsilon):
    """The price can go as high as the keenest bid. With limits on a grid, no fill depends on a finer epsilon."""
    unit = market[1]["A"]
    bids = [bid for bid in market[0] if list(bid.legs) == ["A"]]
    assume(bids)
    epsilon = unit / 1000
    optimum = exact.auction(bids, {"A": 2 * max(bid.limit for bid in bids)}, epsilon * (10 if terms else 1))
    assume(optimum and (has_epsilon or not any(bid.whole for bid in bids)))
    book = od.Book("auction", **{name: float(share * unit) for name, share in terms.items()})
    result = od.clear(place(book.copy(epsilon=float(epsilon)) if has_epsilon else book, bids))
    assume(not result.relaxed or optimum.values[0])
    assert_fills_are_best(result, bids, optimum)


@st.composite
def chains(draw, stocks):
    """Calls and puts near their value at a few prices, with strikes of any size."""
    unit = TEN ** draw(st.integers(-4, 4))
    count = draw(st.integers(2, 6))
    first, *others = stocks
    book = od.Book("options")
    bids = []
    for k, size in enumerate(draw(sizes(count))):
        weights = {}
        for stock in others:
            weight = draw(st.integers(0, 2))
            if weight:
                weights[stock] = weight
        weights[first] = 1
        total = sum(weights.values())

        direction = draw(st.sampled_from([1, -1]))
        sign = (-1) ** k
        strike = total * 10 * draw(st.integers(8, 12))
        payoffs = [max(direction * (total * price - strike), 0) for price in (70, 90, 110, 130)]
        fair = Fraction(sum(payoffs), len(payoffs))
        limit = draw(limits(sign, fair * unit, unit))

        hinge = {stock: direction * weight for stock, weight in weights.items()}
        hinge[None] = -direction * strike * unit
        bid = Bid(f"o{k}", sign, hinge, max(limit, 0), size)
        bids.append(bid)
        kind = od.Call if direction > 0 else od.Put
        option = kind(weights, float(strike * unit))
        place(book, [bid._replace(legs=option)])
    in_range(bids)
    return book, bids, stocks


@given(st.one_of(chains(["X"]), chains(["X", "Y"])), st.sampled_from(["default", "default", "paper"]))
def test_options(chain, formulation):
    book, bids, stocks = chain
    assert_fills_are_best(od.clear(book, formulation=formulation), bids, exact.options(bids, stocks))


@st.composite
def batches(draw):
    """Orders among three assets whose prices are of any size. Their values lie as far apart as sizes may."""
    prices = {"USD": Fraction(1)}
    bounds = {"USD": (1, 1)}
    for asset in ("A", "B"):
        price = TEN ** draw(st.integers(-9, 6))
        prices[asset] = price
        bounds[asset] = (price / 2, price * 2)

    count = draw(st.integers(2, 5))
    bids = []
    for k, value in enumerate(draw(sizes(count))):
        asset, against, _ = draw(st.permutations(sorted(prices)))
        sign = draw(st.sampled_from([1, -1]))
        margin = Fraction(draw(st.integers(-5, 30)), 100)
        limit = prices[asset] / prices[against] * (1 + sign * margin)
        whole = draw(st.integers(0, 5)) == 5
        bids.append(Bid(f"o{k}", sign, (asset, against), limit, value / prices[asset], whole))
    return bids, bounds


@given(batches(), st.sampled_from(["default", "default", "paper"]))
def test_batch(batch, formulation):
    bids, bounds = batch
    book = od.Book("batch", reference="USD")
    for name, (low, high) in bounds.items():
        book.declare(name, bounds=(float(low), float(high)))
    for bid in bids:
        details = {"limit": float(bid.limit), "quantity": float(bid.size), "id": bid.id, "against": bid.legs[1]}
        book.place("buy" if bid.sign > 0 else "sell", bid.legs[0], conditions=[od.AllOrNone()] * bid.whole, **details)
    most = exact.batch(bids, bounds)
    result = od.clear(book, formulation=formulation)
    smallest = min(bid.size * bounds[bid.legs[0]][0] for bid in bids)
    assert result.status == "optimal"
    assert abs(Fraction(result.objective) - most) <= smallest / 10**4 + most / 10**11
