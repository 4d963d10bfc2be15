"""The welfare auction, with its cut."""
