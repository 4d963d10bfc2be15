"""The market designs in models/ give the figures that are known from a paper or by hand."""

import itertools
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
