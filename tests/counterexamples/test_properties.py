"""The search finds each flaw that is planted, in its smallest book, and none in a design that theory says is sound."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

import optdsl as od

SOUND = od.Mechanism("sound", rules=[od.Balance(), od.ProRataTies()], stages=[od.MostWelfare(), od.MostVolume()])
VCG = SOUND.plus(od.VCG())


def found(mechanism, name, books=None, **options):
    report = od.properties(mechanism, books, only=[name], time_limit=None, **options)
    assert not report.failed
    return report[name]


def rows(book):
    return sorted((order.side, order.quantity, order.limit) for order in book.orders.values())


class FeeOnLargeOrders(od.OwnLimit):
    def price(self, order, result):
        return order.limit + order.sign * (order.size >= 100)

    def faults(self, result):
        return ()


class RebateInACrowd(od.OwnLimit):
    def uplift(self, result):
        traders = [result.book.orders[id].owner for id, fill in result.fills.items() if fill]
        return {traders[0]: 1000} if len(traders) >= 5 else {}


class AtMostSeven(od.Rule):
    def build(self, block, model):
        for id, order in model.orders.items():
            block.rows[id] = order.fill <= 7


class SurchargeOnSize(od.VCG):
    def payments(self, solved):
        payments = super().payments(solved)
        for order in solved.result.book.orders.values():
            if order.size > 10 and order.owner in payments:
                payments[order.owner] += 1
        return payments

    def faults(self, result):
        return ()


def by_place(model):
    return sum(place * order.fill for place, order in enumerate(model.orders.values()))


def by_name(model):
    return sum(place * model.orders[id].fill for place, id in enumerate(sorted(model.orders)))


def by_size(model):
    return sum(order.order.size * order.fill for order in model.orders.values())


def test_a_fee_that_only_large_orders_pay():
    mechanism = SOUND.plus(FeeOnLargeOrders())
    finding = found(mechanism, "individually_rational")
    assert sorted(order.quantity for order in finding.counterexample.orders.values()) == [1, 100]
    assert "is 1 worse off" in finding.sentence
    assert od.clear(finding.counterexample, mechanism).budget == 1


def test_a_rebate_that_takes_five_traders():
    mechanism = SOUND.plus(RebateInACrowd())
    finding = found(mechanism, "no_deficit")
    assert len(finding.counterexample.orders) == 5
    assert od.clear(finding.counterexample, mechanism).budget == -1000


def test_a_cap_that_costs_welfare():
    finding = found(SOUND.plus(AtMostSeven()), "efficient")
    assert rows(finding.counterexample) == [("buy", 8, 2), ("sell", 8, 1)]
    assert "welfare is 7" in finding.sentence and "would give 8" in finding.sentence


def test_a_surcharge_that_a_smaller_size_escapes():
    finding = found(SOUND.plus(SurchargeOnSize()), "truthful", od.generate.small_books("sizes"))
    assert len(finding.counterexample.orders) == 2
    assert "gains 1 more" in finding.sentence


@pytest.mark.parametrize(("tie_break", "words"), [(by_place, "listed in reverse"), (by_name, "names swapped")])
def test_a_tie_that_goes_by_place_or_by_name(tie_break, words):
    mechanism = SOUND.without(od.ProRataTies).plus(od.Stage("favour", tie_break))
    finding = found(mechanism, "anonymous", od.generate.small_books("units"))
    assert [row[1:] for row in rows(finding.counterexample)] == [(1, 1)] * 3
    assert words in finding.sentence


def test_size_before_price():
    rules = [od.Balance(), od.LimitPrice()]
    mechanism = od.Mechanism(rules=rules, stages=[od.MostVolume(), od.Stage("large", by_size), od.MostWelfare()])
    book = found(mechanism, "price_priority").counterexample
    fills = od.clear(book, mechanism).fills
    assert len(book.orders) == 3
    pairs = [(a, b) for a, b in itertools.permutations(book.orders.values(), 2) if a.side == b.side]
    assert any(a.sign * a.limit > b.sign * b.limit and fills[a.id] < a.size and fills[b.id] for a, b in pairs)


def test_vcg_is_as_theory_says():
    report = od.properties(VCG, count=28, time_limit=None)
    for name in ("individually_rational", "efficient", "truthful", "price_priority"):
        assert (report[name].counterexample, report[name].books) == (None, 28)
    assert rows(report["no_deficit"].counterexample) == [("buy", 1, 2), ("sell", 1, 1)]
    assert "none found in 28 books" in str(report) and "not a proof" in str(report)


def test_a_lie_is_told_and_valued_at_the_true_limit():
    book = od.Book()
    book.buy("X", limit=2, id="buyer")
    book.sell("X", limit=1, id="seller")
    lies = {
        "By stating a limit of 1 in place of 2, buyer gains 1 more: 1 and not 0.",
        "By stating a limit of 2 in place of 1, seller gains 1 more: 1 and not 0.",
    }
    assert found("welfare:pay_as_bid", "truthful", book).sentence in lies


def test_part_of_an_all_or_none_order_is_no_gain():
    book = od.Book()
    book.buy("X", limit=9, quantity=4, conditions=[od.AllOrNone()])
    book.sell("X", limit=1, quantity=3)
    assert found(VCG, "truthful", book).status == "none found"


def test_a_users_large_book_is_shrunk_and_left_as_it_was(tmp_path):
    book = od.generate.auction_book(3, 60, seed=1)
    before = dict(book.orders)
    small = found(od.Welfare("vcg"), "no_deficit", book).counterexample
    assert len(small.orders) <= 3 and book.orders == before
    od.write_book(small, tmp_path / "book.yaml")
    assert od.clear(od.read_book(tmp_path / "book.yaml")).budget < 0


def test_books_suit_the_mechanism():
    in_lots = od.properties(od.Welfare(lot=1000), count=10, only=["efficient"])
    swaps = od.properties(od.BatchAuction(reference="EUR"), count=10, only=["efficient", "no_deficit"])
    options = od.properties("options", count=10, only=["efficient"])
    for report in (in_lots, swaps, options):
        assert report.traded >= 3 and not report.refused and not report.failed
    assert (swaps["efficient"].status, swaps["no_deficit"].status) == ("no meaning", "none found")
    assert in_lots["efficient"].status == options["efficient"].status == "none found"


def test_an_exchange_that_sells_its_own_stock_is_judged_on_the_same_stock():
    class Stock(od.Rule):
        def build(self, block, model):
            block.rows["X"] = sum(order.order.sign * order.fill for order in model.orders.values()) <= 3

    mechanism = od.Mechanism(rules=[Stock()], stages=[od.MostWelfare()])
    assert found(mechanism, "efficient", od.generate.small_books(count=10)).status == "none found"


def test_refusals_and_failures_are_counted_and_never_pass_for_a_test():
    class Picky(od.OwnLimit):
        def prepared(self, book):
            if len(book.orders) == 2:
                raise od.InputError("too few")
            raise KeyError("oops")

    books = od.generate.small_books(count=12)
    report = od.properties(SOUND.plus(Picky()), books)
    assert len(report.refused) == sum(len(book.orders) == 2 for book in books) == 12 - len(report.failed)
    assert {finding.status for finding in report.values()} == {"not tested"}
    assert "too few" in str(report) and "KeyError" in str(report) and "none found" not in str(report)


def test_a_users_properties():
    calls = itertools.count()

    def no_profit(trial):
        if trial.result.budget > 2:
            return f"It keeps {trial.result.budget:g}."

    def fickle(trial):
        return f"Call {next(calls)}."

    def careless(trial):
        return trial.result.prices["X"]

    report = od.properties(SOUND, count=10, only=[], also=[no_profit, fickle, careless])
    assert report["no_profit"].sentence == "It keeps 3."
    assert report["fickle"].status == report["careless"].status == "not tested"
    assert "did not repeat" in str(report) and "raised KeyError" in str(report)


def test_processes_and_threads_give_the_same_report():
    options = {"count": 12, "time_limit": None, "only": ["truthful", "efficient"]}
    serial = str(od.properties("welfare", **options))
    assert str(od.properties("welfare", jobs=2, **options)) == serial
    with ThreadPoolExecutor(2) as pool:
        assert str(od.properties("welfare", executor=pool, **options)) == serial


def test_a_search_with_no_time_claims_nothing():
    endless = itertools.cycle(od.generate.small_books(count=2))
    report = od.properties("welfare", endless, time_limit=0)
    assert report.stopped and {finding.status for finding in report.values()} == {"not tested"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"only": ["fair"]}, "no property 'fair'"),
        ({"only": []}, "no properties"),
        ({"books": []}, "no books"),
        ({"books": "book.yaml"}, "takes books"),
        ({"also": [3]}, "is a function"),
        ({"also": [lambda trial: None], "jobs": 2}, "cannot send"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(od.InputError, match=message):
        od.properties("welfare", **options)


def pair(buy=4, sell=2, size=1):
    book = od.Book()
    book.buy("X", limit=buy, quantity=size, id="b")
    book.sell("X", limit=sell, quantity=size, id="s")
    return book


def test_a_mechanism_that_changes_the_book_is_judged_on_the_true_one():
    class Reserve(od.Rule):
        def prepared(self, book):
            book = book.copy()
            book.cancel(*[id for id, order in book.orders.items() if order.side == "buy" and order.limit < 5])
            return book

    report = od.properties(SOUND.plus(Reserve()), pair())
    assert report["efficient"].status == "broken"
    assert not any(finding.passed_over for finding in report.values())


def test_a_books_pricing_does_not_replace_the_one_under_test():
    assert found(VCG, "no_deficit", pair().copy(pricing="pay_as_bid")).status == "broken"


def test_a_large_trade_hides_no_loss_in_another_good():
    class NoX(od.Rule):
        def build(self, block, model):
            block.rows["b"] = sum(order.fill for order in model.orders.values() if order.order.what == "X") <= 0

    book = pair()
    book.buy("Y", limit=9, quantity=1e9)
    book.sell("Y", limit=8, quantity=1e9)
    assert found(SOUND.plus(NoX()), "efficient", book).status == "broken"


def test_what_a_condition_leaves_over_is_no_breach_of_priority():
    book = od.Book()
    for limit in (9, 8):
        book.buy("X", limit=limit, quantity=4, conditions=[od.WholeLots(3)])
    book.sell("X", limit=1, quantity=20)
    assert found(SOUND, "price_priority", book).status == "none found"


def test_an_honest_account_does_not_lie():
    assert found(SOUND, "truthful", pair(), honest=["b", "s"]).status == "none found"
    assert "b gains" in found(SOUND, "truthful", pair(), honest="s").sentence
