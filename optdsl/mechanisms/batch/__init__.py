"""The batch auction, with its own rule, cuts and searches, and the token protocols."""
