"""The limit rule, and its rows for each kind of order block."""
