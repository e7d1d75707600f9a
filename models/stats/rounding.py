"""The grid to which a logged signal was rounded."""

import numpy as np

from ..linalg import Array

_MOST_VALUES = 20_000
_FINEST = 1e-9
"""As a share of the largest value. A finer grid cannot be told from none."""
_LEAST_LEVELS = 6
"""Fewer levels may be evenly spaced by chance, or by design, as in a step test."""


def resolution(column: Array) -> float:
    """The step of the grid on which the values lie, or 0 for none or for a constant.

    It is the last decimal that they use; or a converter's coarser step, such as 0.3223, if they
    are whole numbers of it apart to within that decimal.
    """
    column = column[:: max(1, len(column) // _MOST_VALUES)]
    levels = np.unique(column[np.isfinite(column)])
    if len(levels) < 2:
        return 0.0
    decimal = _last_decimal(levels)
    spaces = np.diff(levels)
    if len(levels) < _LEAST_LEVELS:
        return min(decimal, 1.0)
    if spaces.min() < 4 * decimal or len(levels) > len(column) / 2:
        return decimal
    step = float(spaces[spaces < 1.5 * spaces.min()].mean())
    counts = np.round(spaces / step)
    off = abs(spaces - counts * step) > np.maximum(2 * decimal, 0.05 * step) * np.sqrt(counts)
    return step if off.mean() < 0.1 and (counts == 1).mean() > 0.5 else decimal


def _last_decimal(levels: Array) -> float:
    """With a fixed number of digits, the large values have fewer decimals: most values decide."""
    size = float(abs(levels).max())
    for exponent in range(int(np.ceil(np.log10(np.ptp(levels)))), -300, -1):
        step = float(f"1e{exponent}")
        if step < _FINEST * size:
            break
        units = levels / step
        on_grid = abs(units - np.round(units)) < 1e-5
        if on_grid.mean() > 0.7 and np.diff(levels[on_grid]).min() > step / 2:
            return step
    return 0.0
