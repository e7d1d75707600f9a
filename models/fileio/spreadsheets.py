"""Cells that a spreadsheet shows as they are."""

from typing import Any


def inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts as a formula does, unless an apostrophe comes first."""
    if not isinstance(cell, str):
        return cell
    text = "".join(c if c.isprintable() else " " for c in cell)
    # Where semicolons part the columns, a cell starts after each.
    parts = text.split(";")
    return ";".join(f"'{p}" if p.lstrip(' "')[:1] in tuple("=+-@") else p for p in parts)
