"""Nobody loses by taking part: neither a trader nor the exchange."""

from __future__ import annotations

import math
from collections import defaultdict

from optdsl.counterexamples.trial import Trial, noise
from optdsl.market.clearing import Clearing
from optdsl.report.gains import gains
from optdsl.util.tables import cell
from optdsl.util.tolerances import AUDIT


def individually_rational(trial: Trial) -> str | None:
    """No account is worse off than if it had not traded."""
    for account, gain in trial.gains().items():
        if gain < -noise(trial.result, account=account):
            return f"At its own limits, {account} is {cell(-gain)} worse off than if it had not traded."
    return None


def no_deficit(trial: Trial) -> str | None:
    """The exchange pays out no more than it takes."""
    result = trial.result
    if result.by_value:
        return _asset_deficit(result)
    kept = gains(result).figures["exchange"]
    if kept < -noise(result):
        return f"The exchange pays out {cell(-kept)} more than it takes."
    return None


def _asset_deficit(result: Clearing) -> str | None:
    """In a batch nobody pays money, so each asset is counted by itself."""
    flows = defaultdict(list)
    for received in result.outcome().received.values():
        for asset, units in received.items():
            flows[asset].append(units)
    for asset, amounts in flows.items():
        short = math.fsum(amounts)
        if short > 2 * AUDIT * sum(map(abs, amounts)):
            return f"The exchange pays out {cell(short)} more {asset} than it takes."
    return None
