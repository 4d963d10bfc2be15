"""Steps far from the price are pooled or left out. The whole model must give the same answer."""

import os
import random

import pytest
from books import near

import optdsl as od
from optdsl.parts.searches import pooling

SEEDS = range(int(os.environ.get("OPTDSL_EXAMPLES", "25")) // 2)


@pytest.fixture
def shortlists(watch, monkeypatch):
    monkeypatch.setattr(pooling, "_FEWEST", 0)
    return watch(od.Pooling, "_shortlist")


def curves(seed):
    """Two zones of steps, with some of: bounds, a tick, a line, blocks, price-taking load and coarse limits."""
    draw = random.Random(seed)

    def sometimes():
        return draw.random() < 0.35

    book = od.Book(tick=0.5 if sometimes() else None)
    digits = draw.choice([0, 2])
    for zone in ("north", "south"):
        bounds = (5, 110) if sometimes() else None
        book.declare(zone, bounds=bounds, previous=draw.uniform(20, 80) if sometimes() else None)
        for k in range(40):
            place = draw.choice([book.buy, book.sell])
            limit = round(draw.uniform(0, 120), digits)
            place(zone, limit=limit, quantity=draw.randint(1, 9), account=f"trader {k % 7}")
        if sometimes():
            book.buy(zone, limit=None, quantity=draw.randint(5, 40))
    if sometimes():
        book.sell({"south": 1, "north": -0.98}, limit=1, quantity=draw.randint(3, 12))
    for _ in range(2 if sometimes() else 0):
        place = draw.choice([book.buy, book.sell])
        limit = round(draw.uniform(90, 150), 2)
        place({"north": 1, "south": 1}, limit=limit, quantity=draw.randint(3, 9), conditions=[od.AllOrNone()])
    return book


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("mechanism", [od.Welfare("marginal"), od.Welfare("uniform"), od.StagedAuction()], ids=repr)
def test_the_whole_model_gives_the_same(mechanism, seed, shortlists):
    book = curves(seed)
    short = od.clear(book, mechanism)
    assert len(shortlists[0].ids) < 0.9 * len(book.orders)
    whole = od.clear(book, mechanism.without(od.Pooling))
    assert short.status == whole.status == "optimal"
    assert [stage.value for stage in short.stages] == near([stage.value for stage in whole.stages])
    assert short.prices == near(whole.prices)
    assert short.fills == near(whole.fills)
    assert short.payments == near(whole.payments) and short.uplift == near(whole.uplift)
    assert (short.notes, short.warnings) == (whole.notes, whole.warnings)


def test_a_plain_hour_needs_only_the_steps_near_its_price(shortlists):
    book = od.Book("welfare")
    for k in range(1, 101):
        book.buy("power", limit=k, id=f"buy {k}")
        book.sell("power", limit=k + 0.5, id=f"sell {k}")
    result = od.clear(book)
    assert len(shortlists[0].ids) <= 10
    # The buyers from 51 up meet the sellers from 1.5 to 50.5.
    assert result.objective == sum(range(51, 101)) - sum(k + 0.5 for k in range(1, 51))
    assert [trade.limit for trade in result.trades if trade.id == "buy 99"] == [99]


@pytest.mark.parametrize(
    "mechanism",
    [
        od.Welfare("pay_as_bid"),
        od.Welfare().without(od.MostWelfare).plus(od.Uniform(), od.LimitPrice()),
        od.StagedAuction().without(od.Priority),
    ],
    ids=["own limits", "volume first", "no priority"],
)
def test_no_step_is_left_out_where_the_merit_order_need_not_decide(mechanism, shortlists):
    book = od.Book()
    for k in range(1, 21):
        book.buy("power", limit=k)
        book.sell("power", limit=k + 0.5)
    od.clear(book, mechanism)
    assert shortlists == [None]


def test_the_whole_book_is_modelled_if_priority_gives_way(shortlists):
    book = od.Book("auction", tick=50)
    for k in range(1, 201):
        book.buy("power", limit=k + 0.25)
        book.sell("power", limit=k + 0.5, quantity=2)
    result = od.clear(book)
    assert shortlists[0].limits and result.relaxed == ["filled_in_full"]
    assert result.fills == od.clear(book, od.StagedAuction().without(od.Pooling)).fills


def test_separate_periods_clear_with_no_time_at_all():
    book = od.generate.power_day(hours=6, steps=60)
    assert od.clear(book, "auction", time_limit=0).volume > 0


@pytest.mark.parametrize("pricing", ["marginal", "uniform"])
def test_orders_past_a_bound_are_each_named(pricing, shortlists):
    book = od.Book("welfare", pricing=pricing)
    book.declare("power", bounds=(0, 100))
    for k in range(60):
        book.buy("power", limit=80 + k)
        book.buy("power", limit=50)
    for id in "abc":
        book.buy("gas", limit=None, id=id)
    short = od.clear(book)
    whole = od.clear(book, od.Welfare().without(od.Pooling))
    assert shortlists[0] and len(short.left_out) == 39
    assert (short.left_out, short.notes, short.warnings) == (whole.left_out, whole.notes, whole.warnings)
