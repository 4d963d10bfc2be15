"""How large an input may be. Each is far above real use, and stops a damaged file from exhausting the machine."""

MAX_BYTES = 256 * 2**20
MAX_YAML_BYTES = 32 * 2**20
MAX_NESTING = 100
MAX_ALIAS_VALUES = 1_000_000
"""How many values YAML aliases may add to a document once they are written out."""
MAX_UNPACKED_BYTES = 1024 * 2**20
"""The size of a spreadsheet after it is unzipped."""
MAX_CELLS = 30_000_000
"""Rows times columns of a sheet, counting the empty cells among them."""


def megabytes(size: int) -> str:
    return f"{size / 2**20:,.0f} MB"
