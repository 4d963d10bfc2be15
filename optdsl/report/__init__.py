"""Pictures of results, and the figures by which they are compared."""
