"""Book files and order sheets."""
