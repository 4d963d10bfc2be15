"""The built-in mechanisms, a page each, in the public vocabulary."""
