"""The no-loss rule, and its rows on one stock and on baskets."""
