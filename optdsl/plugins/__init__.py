"""The names by which flags and files refer to mechanisms, parts, conditions and instruments."""
