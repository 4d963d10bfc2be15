"""Black's formula at no interest, which gives generated books believable prices."""

import math
from statistics import NormalDist


def call_value(forward: float, strike: float, deviation: float) -> float:
    """`deviation` is the volatility times the square root of the years to expiry."""
    upper = math.log(forward / strike) / deviation + deviation / 2
    return forward * NormalDist().cdf(upper) - strike * NormalDist().cdf(upper - deviation)
