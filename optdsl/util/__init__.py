"""What every layer needs: errors, the clock, tolerances, and reading and writing text."""
