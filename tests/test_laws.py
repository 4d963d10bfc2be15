"""Changes that are no change, under each built-in mechanism and each of welfare's pricings."""

import copy
import itertools
import json
import os
import random

import pytest
from books import near

import optdsl as od

SEEDS = range(int(os.environ.get("OPTDSL_EXAMPLES", "25")) // 20)


def curve(seed):
    draw = random.Random(seed)
    book = od.Book()
    book.declare("X", bounds=(0, 30), previous=draw.randint(8, 14))
    for k in range(6):
        conditions = [od.AllOrNone()] if k == 5 else []
        place = book.buy if k % 2 else book.sell
        place("X", limit=draw.uniform(8, 14), quantity=draw.randint(1, 9), account=f"a{k}", conditions=conditions)
    return book


def chain(seed):
    draw = random.Random(seed)
    book = od.Book()
    for strike in (90, 100, 110):
        for kind, worth in ((od.Call, 60 - strike / 2), (od.Put, strike / 2 - 40)):
            option = kind("X", strike)
            book.buy(option, limit=worth + draw.uniform(-2, 1), quantity=draw.randint(1, 9))
            book.sell(option, limit=worth + draw.uniform(-1, 2), quantity=draw.randint(1, 9))
    return book


CASES = {
    "options": (od.OptionsMatch(), chain),
    "baskets": (od.OptionsMatch(), lambda seed: od.generate.basket_book(2, 12, seed=seed)),
    "auction": (od.StagedAuction(), lambda seed: od.generate.auction_book(3, 12, seed=seed)),
    "batch": (od.BatchAuction(), lambda seed: od.generate.batch_book(3, 10, seed=seed)),
    "marginal": (od.Welfare().plus(od.Marginal()), curve),
    "uniform": (od.Welfare().plus(od.Uniform()), curve),
    "vcg": (od.Welfare().plus(od.VCG()), curve),
}
every_case = pytest.mark.parametrize(("case", "seed"), list(itertools.product(CASES, SEEDS)))


def rebuilt(mechanism, change):
    """The mechanism from its parts alone, each of them changed."""
    parts = [change(part) for part in mechanism.declared()]

    def every(kind):
        return [part for part in parts if isinstance(part, kind)]

    (pricing,) = every(od.Pricing)
    return od.Mechanism(
        "twin",
        rules=every(od.Rule),
        stages=every(od.Objective),
        pricing=pricing,
        cuts=every(od.Cut),
        searches=every(od.Search),
        replications=mechanism.replications,
    )


def as_empty_subclass(part):
    base = type(part)
    subclass = type(f"My{base.__name__}", (base,), {})
    twin = copy.copy(part)
    object.__setattr__(twin, "__class__", subclass)  # parts are frozen
    return twin


def renamed(part):
    return part.named(f"my_{part.name}")


def assert_alike(result, other):
    assert result.status == other.status == "optimal"
    assert [stage.value for stage in result.stages] == near([stage.value for stage in other.stages])
    assert result.fills == near(other.fills)
    assert result.prices == near(other.prices)
    for key in ("payments", "uplift"):
        assert result.details.get(key, {}) == near(other.details.get(key, {}))


@every_case
@pytest.mark.parametrize("change", [as_empty_subclass, renamed])
def test_a_twin_of_every_part_gives_the_same(case, seed, change):
    mechanism, make = CASES[case]
    result = od.clear(make(seed), mechanism)
    twins_result = od.clear(make(seed), rebuilt(mechanism, change))
    assert_alike(result, twins_result)


@every_case
def test_a_condition_that_cannot_bind_changes_nothing(case, seed):
    mechanism, make = CASES[case]
    book = make(seed)
    first = next(iter(book.orders))
    book.amend(first, account="wide")
    limited = book.copy()
    limited.require(od.PositionLimit("wide", 1e6))
    assert od.clear(limited, mechanism).objective == near(od.clear(book, mechanism).objective)


@every_case
def test_a_saved_result_of_renamed_parts_passes_by_itself(case, seed):
    mechanism, make = CASES[case]
    book = make(seed)
    book.mechanism = None
    result = od.clear(book, rebuilt(mechanism, renamed))
    saved = json.loads(json.dumps(result.to_dict()))
    assert od.check(book, saved) == []


@every_case
def test_nobody_pays_past_their_limits(case, seed):
    mechanism, make = CASES[case]
    result = od.clear(make(seed), mechanism)
    gains = dict(result.details.get("uplift", {}))
    for trade in result.trades:
        order = result.book.orders[trade.id]
        price = trade.price or 0
        gain = order.sign * (order.limit - price) * trade.fill
        gains[order.owner] = gains.get(order.owner, 0) + gain
    if case == "vcg":
        gains = {account: gain - result.payments[account] for account, gain in gains.items()}
    assert min(gains.values(), default=0) > -1e-5


@every_case
def test_an_order_that_is_not_full_is_explained(case, seed):
    mechanism, make = CASES[case]
    result = od.clear(make(seed), mechanism)
    not_full = [id for id, order in result.book.orders.items() if result.fills[id] < order.size]
    assert result.explain(not_full[0]).cause not in ("unknown", "filled")
