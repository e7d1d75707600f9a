"""Measured rates in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..models.stats.rates import Rate


def interval(rate: Rate | None, digits: int = 3) -> str:
    if rate is None:
        return "-"
    return f"{rate.value:.{digits}f} [{rate.low:.{digits}f}, {rate.high:.{digits}f}]"


def wins(pairs: Mapping[str, tuple[Rate | None, Rate | None]]) -> list[str]:
    """The measures on which the first of a pair, the baseline, is ahead."""
    return [
        name if theirs.low > ours.high else f"{name} (the intervals overlap)"
        for name, (theirs, ours) in pairs.items()
        if theirs and ours and round(theirs.value, 3) > round(ours.value, 3)
    ]
