"""The last guard on `optimal`, and the plain model behind the cuts and searches. Each fault here is planted."""

from dataclasses import replace

import pytest
from books import near, parity

import optdsl as od
from optdsl.backends.engine import Engine
from optdsl.mechanisms.auction.boxes import Boxes
from optdsl.parts.searches.pooling import Pooling

NOTE = "The cuts and searches led to a failure"
pytestmark = pytest.mark.safety_net


def plant(monkeypatch, owner, name, spoil):
    honest = getattr(owner, name)

    def spoilt(*arguments, **options):
        return spoil(honest(*arguments, **options))

    monkeypatch.setattr(owner, name, spoilt)


def give_up(_):
    raise od.SolverError("it gave up")


def overfill(solution):
    return replace(solution, x=solution.x * 1.5)


def raise_bound(solution):
    if solution.bound:
        return replace(solution, bound=solution.value + 3)
    return solution


def lower_bound(solution):
    if solution.bound:
        return replace(solution, bound=solution.value - 3)
    return solution


def test_an_honest_run_has_no_note():
    assert not any(NOTE in note for note in od.clear(parity()).notes)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(give_up, "it gave up"), (overfill, ""), (raise_bound, "the bound 33"), (lower_bound, "the bound 27")],
)
def test_a_search_that_goes_wrong_leaves_the_plain_models_answer(spoil, cause, monkeypatch):
    plant(monkeypatch, Boxes, "_solve", spoil)
    result = od.clear(parity(), stages=["volume"])
    assert (result.status, result.volume, result.bound) == ("optimal", 30, 30)
    assert any(NOTE in note and cause in note for note in result.notes)


def test_a_shortlist_that_fails_its_audit_leaves_the_whole_books_answer(monkeypatch):
    plant(monkeypatch, Pooling, "_shortlist", lambda short: short._replace(sizes=dict.fromkeys(short.sizes, 1000)))
    book = od.Book("auction")
    for _ in range(200):
        book.buy("X", limit=11, quantity=1)
    book.sell("X", limit=9, quantity=50)
    result = od.clear(book)
    assert (result.status, result.volume) == ("optimal", near(100))
    assert any(NOTE in note for note in result.notes)


@pytest.mark.parametrize(("spoil", "bound"), [(raise_bound, 33), (lower_bound, 30)])
def test_a_value_that_misses_its_bound_is_not_optimal(spoil, bound, monkeypatch):
    plant(monkeypatch, Engine, "solve", spoil)
    result = od.clear(parity(), formulation="paper", stages=["volume"])
    assert (result.status, result.volume, result.bound) == ("feasible", 30, bound)
    assert any("not proved" in warning for warning in result.warnings)


def test_a_failure_of_the_plain_model_too_is_an_error(monkeypatch):
    plant(monkeypatch, Engine, "solve", give_up)
    with pytest.raises(od.SolverError, match="it gave up"):
        od.clear(parity())
