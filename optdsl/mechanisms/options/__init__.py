"""The options match, with its objective, searches and quotes."""
