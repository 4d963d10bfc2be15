"""Pictures of results. Only this folder needs matplotlib."""
