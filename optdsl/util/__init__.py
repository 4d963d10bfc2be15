"""What every layer needs: errors, and reading and writing text."""
