"""Book and mechanism in, model out. Nothing here knows a mechanism by name."""
