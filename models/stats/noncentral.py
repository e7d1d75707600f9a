"""Tails of |z + d|^2, for a Gaussian z of mean zero and a fixed offset d."""

import math

import numpy as np
from scipy.special import chdtrc

from ..linalg import Array

_STEP = 1 / 10
_NODES = (np.arange(90) + 0.5) * _STEP
# The tail is 0 or 1 in doubles once the offset and the level are this many deviations apart.
_DECIDED = 40
_BATCH = 20_000


def chi2_tail(freedom: int, shift: Array, level: Array) -> Array:
    """P(X >= level), for a chi-squared X with the non-centrality `shift`. The arrays broadcast."""
    shift, level = np.broadcast_arrays(shift, np.maximum(level, 0.0))
    if not shift.any():
        return np.asarray(chdtrc(freedom, level))
    from scipy.stats import ncx2  # Slow to import.

    gap = np.sqrt(shift) - np.sqrt(level)
    undecided = (abs(gap) < _DECIDED + math.sqrt(freedom)) & (gap < 9) & (level > 0)
    tail = np.array(gap >= 0, dtype=float)
    tail[undecided] = ncx2.sf(level[undecided], freedom, shift[undecided])
    return tail


def weighted_tail(variances: Array, squares: Array, level: float) -> Array:
    """P(sum of (z_i + d_i)^2 >= level), for independent z_i with these variances.

    `squares` holds the d_i^2, a row for each case. The method is that of `weighted_chi2`:
    inversion of the Laplace transform along a path through the saddle point.
    """
    unit = float(variances.max())
    variances, squares, level = np.maximum(variances / unit, 1e-14), squares / unit, level / unit
    if level < 1e-40:
        return np.ones(len(squares))
    gap = np.sqrt(squares.sum(axis=1)) - math.sqrt(level)
    tail = np.array(gap >= 0, dtype=float)
    undecided = np.flatnonzero(abs(gap) < _DECIDED + math.sqrt(len(variances)))
    size = max(1, _BATCH // len(variances))
    for start in range(0, len(undecided), size):
        rows = undecided[start : start + size]
        tail[rows] = _inverted(variances, squares[rows], level)
    return np.clip(tail, 0, 1)


def _inverted(variances: Array, squares: Array, level: float) -> Array:
    upper = level >= variances.sum() + squares.sum(axis=1)
    # Left of this, the slope of the log of the integrand is negative.
    far_left = -(len(variances) + 2 + (squares / variances).sum(axis=1) / 4) / level
    low, high = np.where(upper, 1e-16, -far_left), np.where(upper, 0.5, 1e-16)
    sign = np.where(upper, 1.0, -1.0)
    for _ in range(44):
        middle = np.sqrt(low * high)
        gain = 1 / (1 - 2 * np.outer(sign * middle, variances))
        falling = (variances * gain + squares * gain**2).sum(axis=1) - sign / middle < level
        low, high = np.where(falling, middle, low), np.where(falling, high, middle)
    saddle = sign * np.sqrt(low * high)
    gain = 1 / (1 - 2 * np.outer(saddle, variances))
    curvature = (2 * (variances * gain) ** 2 + 4 * variances * squares * gain**3).sum(axis=1)
    width = 1 / np.sqrt(curvature + saddle**-2)
    s = saddle[:, None] + np.outer(width, 1j * np.sinh(_NODES) + (np.cosh(_NODES) - 1) / 2)
    velocity = np.outer(width, 1j * np.cosh(_NODES) + np.sinh(_NODES) / 2)
    poles = 1 - 2 * s[:, :, None] * variances
    exponent = s * ((squares[:, None] / poles).sum(axis=2) - level) - np.log(poles).sum(axis=2) / 2
    integral = (np.exp(exponent) * velocity / s).imag.sum(axis=1) * _STEP / math.pi
    # A path left of the pole at 0 misses its residual, which is 1.
    return integral + ~upper
