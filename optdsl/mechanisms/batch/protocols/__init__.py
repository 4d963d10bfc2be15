"""All that belongs to Gnosis Protocol v1 or CoW Protocol: reading, rounding, checking and writing."""
