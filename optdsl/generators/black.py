"""Black's formula at no interest, which gives generated books believable prices."""

import math
from statistics import NormalDist


def call_value(forward: float, strike: float, deviation: float) -> float:
    """`deviation` is the volatility times the square root of the years to expiry."""
    d1 = math.log(forward / strike) / deviation + deviation / 2
    d2 = d1 - deviation
    normal = NormalDist()
    return forward * normal.cdf(d1) - strike * normal.cdf(d2)
