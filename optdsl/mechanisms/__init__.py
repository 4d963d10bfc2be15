"""The built-in mechanisms. Each folder has a page in the public words, `mechanism.py`, and the parts of its own."""
