"""Searches that several mechanisms use. None changes an answer."""
