"""From a model to a checked clearing. Each step takes what it needs and returns what it found."""
