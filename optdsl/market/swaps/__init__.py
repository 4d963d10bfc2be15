"""Orders that swap one asset for another. Any mechanism can clear them, so they are not the batch auction's own."""
