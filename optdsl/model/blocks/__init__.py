"""Pyomo blocks for instruments, orders, conditions and rules, and the typed model."""
