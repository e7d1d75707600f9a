"""An import as a few plain lines."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from .text import section

if TYPE_CHECKING:
    from ..models import ImportResult


def imported(result: ImportResult) -> Iterator[str]:
    from ..models.errors import listed

    yield f"{result.name}: imported, with parts left to fill in"
    sections = {
        "found": result.found,
        "assumed": result.assumed,
        "unused": [listed(list(result.unused))] if result.unused else [],
        "fill in": [f"{key}: {meaning}" for key, meaning in result.to_fill.items()],
        "model": [str(result.model)],
    }
    for label, notes in sections.items():
        yield from section(label, notes)
