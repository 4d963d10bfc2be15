"""Every tolerance, by what it is for. Each is relative to the size of the terms that it is compared with."""

WIDE = 1e6
"""How many times the smallest amount that it decides a number may be, for one solve to be trusted with both."""
NEGLIGIBLE = 1e-5
"""A share of the value too small for rounding to whole units to answer for."""
AUDIT = 1e-6
"""How far a result may be from a rule before the audit refuses it."""
AUDIT_FINE = 1e-7
"""The same, for a figure that follows from others by arithmetic alone."""
TIE = 1e-6
"""Two optima this close are the same optimum."""
FEASIBLE = 1e-7
"""How far a solver may leave a row that it was given."""
TIGHT = 1e-8
"""A limit this close to the price is at the price."""
DUST = 1e-9
"""An amount this small beside the others is a solver's leftover."""
NOISE = 1e-11
"""What a long sum of floats may be off by."""
ROUNDING = 1e-12
"""What a short sum of floats may be off by."""
EXACT = 1e-13
"""Terms that cancel to this are taken to cancel exactly."""
EDGE = 1e-14
"""A coordinate on the unit simplex that is this small is 0."""
FLOAT = 2.0**-52
"""The last place of a float."""
SINGULAR = 1e-30
"""A matrix with a determinant this small is not inverted."""
TINY = 1e-300
"""Stands in for 0 in a divisor."""
