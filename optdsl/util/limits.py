"""How large an input may be. What is within these limits can be read in 2.5 GB of memory."""

import os

_SETTING = os.environ.get("OPTDSL_SIZE_FACTOR", "")
_FACTOR = int(_SETTING) if _SETTING.isdecimal() and int(_SETTING) > 0 else 1
"""For a machine with more memory."""

MAX_BYTES = _FACTOR * 128 * 2**20
MAX_YAML_BYTES = _FACTOR * 32 * 2**20
MAX_NESTING = 100
MAX_ALIAS_VALUES = 1_000_000
"""How many values YAML aliases may add to a document once they are written out."""
MAX_UNPACKED_BYTES = _FACTOR * 512 * 2**20
"""The size of a spreadsheet after it is unzipped."""
MAX_CELLS = _FACTOR * 10_000_000
"""Rows times columns of a table, counting the empty cells among them; or the values in a JSON document."""
MAX_CONTAINERS = _FACTOR * 2_000_000
"""The objects and lists of a JSON document."""
MAX_ROWS = _FACTOR * 500_000
"""The rows of a table, and the options of a chain."""


def megabytes(size: int) -> str:
    return f"{size / 2**20:,.0f} MB"
