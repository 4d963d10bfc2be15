"""Configuration, solver interfaces and LP files. Nothing here knows about markets."""
