"""Option chains, as exchanges and brokers serve them."""
