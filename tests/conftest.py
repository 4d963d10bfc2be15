"""Settings for every test."""

import os

import pytest
from hypothesis import HealthCheck, settings

from optdsl.api import one_market
from optdsl.optimiser import driver

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("OPTDSL_EXAMPLES", "25")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def no_safety_net(request, monkeypatch):
    """A test fails if it needs the plain model after a cut or a search went wrong, unless it is marked `safety_net`."""

    def fail(error):
        pytest.fail(f"only the safety net would have saved this: {error}")

    if not request.node.get_closest_marker("safety_net"):
        monkeypatch.setattr(driver, "fallback_note", fail)
        monkeypatch.setattr(one_market, "fallback_note", fail)


@pytest.fixture
def watch(monkeypatch):
    """`watch(owner, name)` gives a list that gathers what each call of that function returns."""

    def start(owner, name):
        function = getattr(owner, name)
        answers = []

        def watched(*arguments, **options):
            answers.append(function(*arguments, **options))
            return answers[-1]

        monkeypatch.setattr(owner, name, watched)
        return answers

    return start
