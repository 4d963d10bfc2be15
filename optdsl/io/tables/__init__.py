"""Grids of cells as people save them: text, spreadsheets, numbers and dates."""
