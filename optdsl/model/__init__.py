"""The blocks, the five kinds of part, and the builder that composes them. Nothing here knows a built-in part."""
