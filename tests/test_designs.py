"""The market designs in models/ give the figures that are known from a paper or by hand."""

import itertools
import random
import runpy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest
from pytest import approx

import optdsl as od

MODELS = Path(__file__).parents[1] / "models"


def script(name):
    return SimpleNamespace(**runpy.run_path(str(MODELS / f"{name}.py"), run_name="__main__"))


def test_day_ahead():
    made = script("day_ahead")
    result = made.result
    # In hour 2 the direct line is full, and carries two thirds of what hydro sends and a third of what gas does. So
    # the east's price lies halfway between hydro's and oil's, and gas is held by its ramp.
    prices = {"north 1": 10, "east 1": 10, "south 1": 10, "north 2": 10, "east 2": 65, "south 2": 120}
    assert result.prices == approx(prices)
    assert [result.fills[id] for id in ("hydro 2", "gas 2", "coal 1", "turbine")] == approx([90, 60, 15, 10])
    assert result.payments["grid"] == approx(-(80 * 110 + 10 * 55 + 70 * 55))
    assert result.uplift == {}
    for (start, end), hour in itertools.product(made.LINES, made.HOURS):
        assert not (result.fills[f"{start}>{end} {hour}"] and result.fills[f"{end}>{start} {hour}"])

    # At 350 the block would lose 2200, which is more than its child's 2100.
    made.book.orders["turbine"] = replace(made.book.orders["turbine"], limit=350)
    dearer = od.clear(made.book, made.day_ahead)
    assert [dearer.fills[id] for id in ("turbine", "second unit")] == [0, 0]
    assert "second unit" in dearer.left_out


def test_flow_trading():
    result = script("flow_trading").result
    # Demand meets supply where 90 − 2a + x = 0 and 50 − 2b − x = 0, with x = 24 − (a − b) in the pair.
    assert result.prices == approx({"A": 46, "B": 24}, abs=1e-5)
    assert result.fills == approx({"buy A": 4, "sell A": 6, "buy B": 6, "sell B": 4, "pair": 2}, abs=1e-5)
    assert result.stages[0].solver == "osqp"


def test_vcg_packages():
    made = script("vcg_packages")
    assert (made.result.welfare, made.result.payments) == (4, {"east": 0, "west": 0, "seller": 0})
    # Each winner pays the 10 that the pair would fetch, less the other winner's bid.
    other = made.auction({"global": {"AB": 10}, "east": {"A": 8}, "west": {"B": 6}})
    assert other.payments == approx({"east": 4, "west": 2, "seller": -6})


def test_time_priority():
    shared, queued = (results[0].fills for results in script("time_priority").comparison.results.values())
    assert shared == approx({"buyer": 20, "first": 4, "second": 10, "third": 6})
    assert queued == approx({"buyer": 20, "first": 10, "second": 10, "third": 0})


@pytest.mark.parametrize("name", ["day_ahead", "flow_trading", "vcg_packages"])
def test_a_design_is_drawn_as_supply_and_demand(name):
    pytest.importorskip("matplotlib")
    assert od.plot(script(name).result).get_suptitle().startswith("Supply and demand")


def test_trade_reduction():
    made = script("trade_reduction")
    statuses = {name: finding.status for name, finding in made.report.items()}
    assert statuses["truthful"] == statuses["no_deficit"] == statuses["individually_rational"] == "none found"
    assert (made.report["truthful"].books, statuses["efficient"]) == (100, "broken")

    def payments(bids, asks):
        book = od.Book()
        for side, limits in (("buy", bids), ("sell", asks)):
            for limit in limits:
                book.place(side, "X", limit=limit, id=f"{side} {limit}")
        return od.clear(book, made.mcafee).payments

    # The next bid and ask are 4 and 7, and their mean suits the two pairs. With 13 for 7 it does not.
    assert payments([9, 8, 4], [1, 3, 7]) == {"buy 9": 5.5, "buy 8": 5.5, "sell 1": -5.5, "sell 3": -5.5}
    assert payments([9, 8, 4], [1, 3, 13]) == {"buy 9": 8, "sell 1": -3}


def test_core_selecting():
    made = script("core_selecting")
    # VCG asks 4 and 2, but the pair would fetch 10. Each pays half of what is missing.
    assert made.result.payments == approx({"east": 6, "west": 4, "seller": -10})
    # The example of Day and Cramton, in which VCG asks 14 and 12.
    bids = {"1": ("A", 28), "2": ("B", 20), "3": ("AB", 32), "4": ("A", 14), "5": ("B", 12)}
    assert made.auction(bids).payments == approx({"1": 17, "2": 15, "seller": -32})
    assert made.auction({"p": ("DC", 17), "q": ("B", 5)}).payments == {"p": 0, "q": 0, "seller": 0}
    # The middle winner is in both losing packages, so the least revenue is to charge it alone.
    bids = {"a": ("A", 10), "b": ("B", 10), "c": ("C", 10), "ab": ("AB", 8), "bc": ("BC", 8)}
    assert made.auction(bids).payments == approx({"a": 0, "b": 8, "c": 0, "seller": -8}, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_convex_hull(seed):
    made = script("convex_hull")
    # Gas costs 40 + 2000 / 100 a unit at full output. It runs at half of that, and so is 1000 short.
    assert (made.result.prices, made.result.uplift) == ({"power": 60}, {"gas": 1000})

    draw = random.Random(seed)
    plants = {name: (20, draw.randint(1, 40), 20 * draw.randint(0, 30), draw.choice((0.25, 0.5))) for name in "abc"}
    load = draw.randint(10, 55)
    result = made.hour(load, plants)

    def lost_opportunities(price):
        profits = [max((price - cost) * size - start_up, 0) for size, cost, start_up, _ in plants.values()]
        return (1000 - price) * load + sum(profits) - result.welfare

    least = min(map(lost_opportunities, range(100)))
    assert lost_opportunities(result.prices["power"]) == approx(least)
    assert sum(result.uplift.values()) == approx(least)


def test_treasury():
    result = script("treasury").result
    # 840 is left for competition. The fund is capped at 350, the bank takes 250, and 240 is shared 200 to 400.
    awards = {"non-competitive": 160, "fund at 99.2": 300, "fund at 99.1": 50, "bank at 99.15": 250}
    awards |= {"bank at 99.0": 80, "dealer at 99.0": 160, "dealer at 98.9": 0, "treasury": 1000}
    assert (result.fills, result.prices) == (approx(awards), {"bill": 99})
