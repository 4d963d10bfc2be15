"""Whole jobs, from a book to a result: where a mechanism is picked by name, and many markets are run."""
