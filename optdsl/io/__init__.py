"""Files in and out: books, option chains, order sheets, token batches and results."""
