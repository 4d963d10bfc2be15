"""The symbols in the built-in words' formulas."""

import re
from collections.abc import Iterable

SYMBOLS = {
    "O": "the orders; those of account k have the index k",
    "A": "the instruments, or the atoms if instruments are replicated",
    "I": "the intervals: orders with the same weights and limit, from the best limit down",
    "K": "the accounts",
    "S": "the states: prices at expiry",
    "x_o": "what an order trades: units, or in a batch value",
    "z_o": "1 if an order may trade",
    "q_o": "an order's size",
    "v_o": "the volume that one unit of an order counts for",
    r"\sigma_o": "1 for a buyer, and -1 for a seller",
    r"\ell_o": "an order's limit",
    "w_{o": "what an order's owner gets of an instrument, for each unit traded",
    "f_": "a payoff in a state",
    "p_a": "a price",
    r"\bar p_a": "a previous price",
    "u_a": "the flow that stands for one unit: 1, or in a batch the price",
    "h_{ka}": "the units that an account holds",
    "a_0": "the reference asset",
    "b_i": "1 if an interval is in the money",
    "y_i": "what an interval trades",
    "Q_i": "an interval's size",
    "V_i": "an interval's volume",
    "w_i": "an interval's weights, scaled so that their sizes add up to 1",
    "l_i": "an interval's limit, on that scale",
    "C_k": "an account's collateral",
    "W": "the welfare; with the index -k, that without account k",
    "L": "the offset: the most that the exchange may owe at expiry",
    r"\pi_s": "the price of 1 in a state",
    r"\varepsilon": "the term epsilon",
    r"\tau": "the tick",
    r"\lambda": "the lot",
    r"\phi": "the term min_fill",
    "N": "the term max_orders",
    r"\mu": "the term min_amount",
    r"\rho T": "the rate, times the years to expiry",
}
_SHOWN = {"w_{o": "w_{oa}", "f_": "f(s)"}
"""Two symbols are looked for by how they begin, and shown whole."""


def symbols_in(formulas: Iterable[str]) -> dict[str, str]:
    """The symbols that these formulas use, each with its meaning."""
    text = " ".join(formulas)
    used = {}
    for symbol, meaning in SYMBOLS.items():
        not_inside_a_word = r"(?<![A-Za-z\\])" + re.escape(symbol) + r"(?![A-Z])"
        if re.search(not_inside_a_word, text):
            used[_SHOWN.get(symbol, symbol)] = meaning
    return used
