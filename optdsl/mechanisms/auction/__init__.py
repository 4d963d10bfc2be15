"""The staged auction, with its cuts and searches."""
